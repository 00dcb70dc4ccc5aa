// GF(2^64) modulo z^64 + z^4 + z^3 + z + 1, and the points at which the additive FFT evaluates.
#pragma once
#include "vector/carryless.hpp"

namespace {

// The modulus's low terms are (z + 1)(z^3 + 1).
template <class Word>
constexpr Word reduced(const Word& low, const Word& high) {
  const Word folded = high ^ high >> 60 ^ high >> 61, partial = folded ^ (folded + folded);
  return low ^ partial ^ partial << 3;
}

inline Words reduced(const Products& products) {
  const auto [low, high] = products.halves();
  return reduced(low, high);
}

inline Words times(const Words& a, const Words& b) { return reduced(carryless(a, b)); }

// These two are for constants.
constexpr uint64_t times_z(uint64_t value) { return reduced(value << 1, value >> 63); }

constexpr uint64_t times(uint64_t a, uint64_t b) {
  uint64_t product = 0;
  for (; b; b >>= 1, a = times_z(a)) product ^= a * (b & 1);
  return product;
}

// A Cantor basis has b_0 = 1 and b_i = b_(i+1)^2 + b_(i+1). Over it, block k of any level of the FFT has
// the same factor: the sum of b_(i+1) over the bits i of k.
class Cantor {
 public:
  constexpr Cantor() {
    basis_[63] = uint64_t(1) << 61;  // any element of trace 1 leads down to 1
    for (unsigned at = 63; at > 0; --at) basis_[at - 1] = times(basis_[at], basis_[at]) ^ basis_[at];
    for (unsigned byte = 0; byte < 3; ++byte)
      for (unsigned value = 1; value < 256; ++value)
        sums_[byte][value] = sums_[byte][value & (value - 1)] ^ basis_[8 * byte + __builtin_ctz(value) + 1];
  }

  constexpr uint64_t operator[](unsigned at) const { return basis_[at]; }

  // Past its lowest 24, `block` has one bit at most.
  constexpr uint64_t factor(uint64_t block) const {
    const uint64_t low = sums_[0][block & 255] ^ sums_[1][block >> 8 & 255] ^ sums_[2][block >> 16 & 255];
    return block >> 24 ? low ^ basis_[64 - __builtin_clzll(block)] : low;
  }

 private:
  uint64_t basis_[64] = {}, sums_[3][256] = {};
};

constexpr Cantor kCantor;
static_assert(kCantor[0] == 1, "not a Cantor basis");

// 2^l points, from b_(l+32) on. Squaring takes them to 63 other such sets, and a polynomial over GF(2)
// takes squares to squares. So its values on this one set determine 64 times as many coefficients.
constexpr unsigned kCoset = 32;

}  // namespace
