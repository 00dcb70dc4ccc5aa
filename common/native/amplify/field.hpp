// GF(2^64) modulo z^64 + z^4 + z^3 + z + 1, and the points at which the additive FFT evaluates.
#pragma once
#include "vector/carryless.hpp"

namespace {

// The modulus's low terms are (z + 1)(z^3 + 1).
template <class Words>
constexpr Words reduced(const Words& low, const Words& high) {
  const Words folded = high ^ high >> 60 ^ high >> 61, partial = folded ^ folded << 1;
  return low ^ partial ^ partial << 3;
}

inline Four times(const Four& a, const Four& b) {
  const Products products = carryless(a, b);
  return reduced(products.low, products.high);
}

constexpr uint64_t squared(uint64_t value) {
  uint64_t halves[2] = {};
  for (unsigned bit = 0; bit < 64; ++bit) halves[bit / 32] |= (value >> bit & 1) << 2 * bit % 64;
  return reduced(halves[0], halves[1]);
}

// Over a Cantor basis, where b_0 = 1 and b_i = b_(i+1)^2 + b_(i+1), block k of any level has the same
// factor: the sum of b_(i+1) over the bits i of k.
class Factors {
 public:
  constexpr Factors() {
    uint64_t basis[64] = {};
    basis[63] = uint64_t(1) << 61;  // any element of trace 1 leads down to 1
    for (unsigned at = 63; at > 0; --at) basis[at - 1] = squared(basis[at]) ^ basis[at];
    for (unsigned byte = 0; byte < 3; ++byte)
      for (unsigned value = 1; value < 256; ++value)
        sums_[byte][value] = sums_[byte][value & (value - 1)] ^ basis[8 * byte + __builtin_ctz(value) + 1];
  }

  constexpr uint64_t operator[](size_t block) const {
    return sums_[0][block & 255] ^ sums_[1][block >> 8 & 255] ^ sums_[2][block >> 16];
  }

 private:
  uint64_t sums_[3][256] = {};
};

constexpr Factors kFactors;
static_assert((squared(kFactors[1]) ^ kFactors[1]) == 1, "not a Cantor basis");

}  // namespace
