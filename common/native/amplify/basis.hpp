// From the coefficients of a polynomial to those in the basis that the additive FFT works on.
//
// That basis is the products of s_0, s_1, ..., where s_0(x) = x and s_(k+1) = s_k^2 + s_k. When k is a
// power of two, s_k is just x^(2^k) + x. So expand in powers of that, and then convert the digits and
// the powers each on their own. Every step adds one stretch of coefficients to another.
#pragma once
#include "vector/carryless.hpp"

namespace {

// A sequence of additions is undone by running it backwards, and transposed by also swapping each.
enum class Way { kForward, kInverseTransposed, kTransposed };

// A tile has 2^8 coefficients, each a whole vector. A polynomial's own are single bits, from the lowest up.
constexpr unsigned kTileLevels = 8;

template <Way way>
class Basis {
 public:
  // All but the steps within each 2^8 bits, which are left to a tile. There are 2^16 bits or more.
  static void convert_bits(uint64_t* words, unsigned levels) {
    constexpr unsigned kDigit = 2 * kTileLevels;
    if (!kBackwards) expand_bits(words, levels);
    convert(reinterpret_cast<Four*>(words), kTileLevels, levels - kTileLevels);
    for (uint64_t* digit = words; digit < words + (size_t(1) << levels) / 64; digit += (1 << kDigit) / 64) {
      if (!kBackwards) expand_digit(digit);
      convert_tile(reinterpret_cast<Four*>(digit));
      if (kBackwards) expand_digit(digit);
    }
    if (kBackwards) expand_bits(words, levels);
  }

  template <class Vector>
  __attribute__((noinline)) static void convert_tile(Vector* tile) {
    if (!kBackwards) expand(tile, 4, 8, 4);
    for (unsigned at = 0; at < 16; ++at) convert_sixteen<16>(tile + at);
    for (unsigned at = 0; at < 16; ++at) convert_sixteen<1>(tile + 16 * at);
    if (kBackwards) expand(tile, 4, 8, 4);
  }

 private:
  using Four = keymend::Four;
  static constexpr bool kBackwards = way == Way::kTransposed;

  // Bits `low` to `high` - 1 of an index number the coefficients; the bits below, their parts.
  __attribute__((noinline)) static void convert(Four* parts, unsigned low, unsigned high) {
    if (high - low < 2) return;
    const unsigned digit = 1u << (31 - __builtin_clz(high - low - 1)), middle = low + digit;
    if (!kBackwards) expand(parts, middle, high, digit);
    convert(parts, middle, high);
    for (size_t start = 0; start < size_t(1) << high; start += size_t(1) << middle)
      convert(parts + start, low, middle);
    if (kBackwards) expand(parts, middle, high, digit);
  }

  // In powers of x^(2^digit) + x, which leaves digits of 2^middle parts.
  template <class Vector>
  __attribute__((always_inline)) static void expand(Vector* parts, unsigned middle, unsigned high,
                                                    unsigned digit) {
    for (unsigned step = 0; step < high - middle; ++step) {
      const size_t half = size_t(1) << (kBackwards ? middle + step : high - 1 - step);
      for (size_t start = 0; start < size_t(1) << high; start += 2 * half)
        divide(parts + start, half, half >> digit);
    }
  }

  // The same for bits: in powers of x^(2^16) + x, depth first for the cache; and then of x^(2^8) + x.
  __attribute__((noinline)) static void expand_bits(uint64_t* words, unsigned high) {
    if (high <= 2 * kTileLevels) return;
    const size_t half = size_t(1) << (high - 1);
    if (!kBackwards) divide_bits(words, half, half >> 2 * kTileLevels);
    expand_bits(words, high - 1), expand_bits(words + half / 64, high - 1);
    if (kBackwards) divide_bits(words, half, half >> 2 * kTileLevels);
  }

  static void expand_digit(uint64_t* words) {
#pragma GCC unroll 8
    for (unsigned step = 0; step < kTileLevels; ++step) {
      const size_t gap = kBackwards ? 1 << step : 128 >> step, half = gap << kTileLevels;
      for (size_t start = 0; start < 1 << 2 * kTileLevels; start += 2 * half)
        divide_bits(words + start / 64, half, gap);
    }
  }

  template <class Part>
  __attribute__((always_inline)) static void add(Part* target, Part* source, size_t size) {
    for (size_t at = 0; at < size; ++at)
      way == Way::kForward ? target[at] ^= source[at] : source[at] ^= target[at];
  }

  // Divides 2 * half parts by x^half + x^gap, which leaves the remainder and then the quotient.
  template <class Part>
  __attribute__((always_inline)) static void divide(Part* parts, size_t half, size_t gap) {
    if (!kBackwards) add(parts + half, parts + 2 * half - gap, gap);
    add(parts + gap, parts + half, half - gap);
    if (kBackwards) add(parts + half, parts + 2 * half - gap, gap);
  }

  __attribute__((always_inline)) static void divide_bits(uint64_t* words, size_t half, size_t gap) {
    if (gap >= 64) return divide(words, half / 64, gap / 64);
    const size_t size = half / 256, rest = 64 - gap;
    Four *const low = reinterpret_cast<Four*>(words), *const high = low + size, last{};
    if (way == Way::kForward) {
      high[0] ^= pick<3, 4, 4, 4>(high[size - 1], last) >> rest;
      for (size_t at = 0; at < size; last = high[at++])
        low[at] ^= high[at] << gap | pick<3, 4, 5, 6>(last, high[at]) >> rest;
      return;
    }
    const auto wrap = [&] { high[size - 1] ^= pick<0, 0, 0, 4>(Four{}, high[0]) << rest; };
    if (!kBackwards) wrap();
    for (size_t at = size; at-- > 0; last = low[at])
      high[at] ^= low[at] >> gap | pick<1, 2, 3, 4>(low[at], last) << rest;
    if (kBackwards) wrap();
  }

  // What `convert` does to sixteen coefficients, as half, gap and start, and in registers.
  template <unsigned stride, class Vector>
  static void convert_sixteen(Vector* parts) {
    constexpr unsigned kSteps[8][3] = {{8, 2, 0}, {4, 1, 0}, {4, 1, 8}, {8, 4, 0},
                                       {2, 1, 0}, {2, 1, 4}, {2, 1, 8}, {2, 1, 12}};
    Vector held[16];
#pragma GCC unroll 16
    for (unsigned at = 0; at < 16; ++at) held[at] = parts[stride * at];
#pragma GCC unroll 8
    for (unsigned step = 0; step < 8; ++step) {
      const auto [half, gap, start] = kSteps[kBackwards ? 7 - step : step];
      divide(held + start, half, gap);
    }
#pragma GCC unroll 16
    for (unsigned at = 0; at < 16; ++at) parts[stride * at] = held[at];
  }
};

}  // namespace
