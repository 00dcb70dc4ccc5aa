// What the hash asks of a kernel: a Hankel matrix times a vector, whose entries are polynomials over
// GF(2) of 32 bits. Both functions do sums[i] ^= the sum over j of matrix[i + j] vector[j].
#pragma once
#include <cstddef>
#include <cstdint>

namespace keymend::amplify {

struct Product {
  const uint32_t *matrix, *vector;
  uint64_t* sums;
  size_t rows, columns;
};

constexpr unsigned kFewestLevels = 8;

// Of the smallest transform with so many points.
static constexpr unsigned levels_for(size_t points) {
  return points <= size_t(1) << kFewestLevels ? kFewestLevels : 64 - __builtin_clzll(points - 1);
}

struct Kernel {
  const char* name;
  void (*directly)(const Product&);
  // For `levels_for(rows + columns - 1)`. Each workspace has 2^levels words, and is aligned to 64 bytes.
  void (*by_transform)(const Product&, unsigned levels, uint64_t* workspace, uint64_t* other_workspace);

  static const Kernel kernel_portable, kernel_avx2, kernel_avx512, kernel_neon;
};

}  // namespace keymend::amplify
