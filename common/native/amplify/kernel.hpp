// What the hash asks of a kernel: a Hankel matrix times a vector, over GF(2).
// Both functions do sums[i] ^= the sum over j of matrix[i + j] vector[j], on the bits of words.
#pragma once
#include <cstddef>
#include <cstdint>

namespace keymend::amplify {

// A word's first bit is its lowest, but in the vector its highest. The matrix has rows + columns words.
struct Product {
  const uint64_t *matrix, *vector;
  uint64_t* sums;
  size_t rows, columns;
};

constexpr unsigned kFewestLevels = 11;

// Of the smallest transform with so many points.
static constexpr unsigned levels_for(size_t points) {
  return points <= size_t(1) << kFewestLevels ? kFewestLevels : 64 - __builtin_clzll(points - 1);
}

struct Kernel {
  const char* name;
  unsigned multiplier_bits;  // of the vectors that one instruction multiplies; zero for plain integers
  void (*directly)(const Product&);
  // For `levels_for(rows + columns)`. The workspace has 3 * 2^levels words, and is aligned to 64 bytes.
  void (*by_transform)(const Product&, unsigned levels, uint64_t* workspace);

  static const Kernel kernel_portable, kernel_avx2, kernel_avx512, kernel_neon;
  static const Kernel kernel_avx2_wide, kernel_avx512_wide;  // with VPCLMULQDQ
};

}  // namespace keymend::amplify
