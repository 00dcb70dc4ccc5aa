// The modified Toeplitz hash. All strings are packed, most significant bit first.
//
// For an input x of n bits, a seed s of n - 1, an output y of m, and c = n - m:
//   y[i] = x[c + i] + the sum over j < c of s[(i - j) mod (n - 1)] x[j]
#pragma once
#include "kernel.hpp"

namespace keymend::amplify {

constexpr size_t kMostBits = size_t(1) << 28;

struct Hash {
  const uint8_t *input, *seed;
  size_t input_bits, output_bits;
};

// Writes bits `start` to `end` - 1 of the output, padded with zeros. `start` is a multiple of 64.
void hash(const Kernel& kernel, const Hash& hash, size_t start, size_t end, uint8_t* output);

}  // namespace keymend::amplify
