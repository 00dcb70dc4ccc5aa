// From the coefficients of a polynomial to those in the basis that the additive FFT works on.
//
// That basis is the products of s_0, s_1, ..., where s_0(x) = x and s_(k+1) = s_k^2 + s_k. When k is a
// power of two, s_k is just x^(2^k) + x. So expand in powers of that, and then convert the digits and
// the powers each on their own. Every step adds one stretch of coefficients to another.
#pragma once
#include "words.hpp"

namespace {

// A sequence of additions is undone by running it backwards, and transposed by also swapping each.
enum class Way { kForward, kInverseTransposed, kTransposed };

// Bits `low` to `high` - 1 of a word's index number the coefficients; the bits below, their parts.
template <Way way, class Word>
class Basis {
 public:
  static void convert(Word* words, unsigned low, unsigned high) {
    if (high - low < 2) return;
    if (low == 0 && high == 4) return convert_sixteen(words);
    const unsigned digit = 1u << (31 - __builtin_clz(high - low - 1)), middle = low + digit;
    if (!kBackwards) expand(words, middle, high, digit);
    convert(words, middle, high);
    if (digit > 1)
      for (size_t start = 0; start < size_t(1) << high; start += size_t(1) << middle)
        convert(words + start, low, middle);
    if (kBackwards) expand(words, middle, high, digit);
  }

 private:
  static constexpr bool kBackwards = way == Way::kTransposed;

  static void add(Word* target, Word* source, size_t size) {
    Word* const to = way == Way::kForward ? target : source;
    const Word* const from = way == Way::kForward ? source : target;
    constexpr size_t kStep = sizeof(keymend::Four) / sizeof(Word);
    size_t at = 0;
    for (keymend::Four sum, term; at + kStep <= size; at += kStep) {
      std::memcpy(&sum, to + at, sizeof sum), std::memcpy(&term, from + at, sizeof term);
      sum ^= term;
      std::memcpy(to + at, &sum, sizeof sum);
    }
    for (size_t left = 0; left < size % kStep; ++left) to[at + left] ^= from[at + left];
  }

  // Divides 2 * half words by x^half + x^gap, which leaves the remainder and then the quotient.
  static void divide(Word* words, size_t half, size_t gap) {
    if (!kBackwards) add(words + half, words + 2 * half - gap, gap);
    add(words + gap, words + half, half - gap);
    if (kBackwards) add(words + half, words + 2 * half - gap, gap);
  }

  // In powers of x^(2^digit) + x, which leaves digits of 2^middle words.
  static void expand(Word* words, unsigned middle, unsigned high, unsigned digit) {
    const size_t half = size_t(1) << (high - 1);
    if (!kBackwards) divide(words, half, half >> digit);
    if (high - 1 > middle)
      expand(words, middle, high - 1, digit), expand(words + half, middle, high - 1, digit);
    if (kBackwards) divide(words, half, half >> digit);
  }

  // What `convert` does, as half, gap and start, for stretches too short to be worth a loop.
  __attribute__((flatten)) static void convert_sixteen(Word* words) {
    constexpr unsigned kSteps[8][3] = {{8, 2, 0}, {4, 1, 0}, {4, 1, 8}, {8, 4, 0},
                                       {2, 1, 0}, {2, 1, 4}, {2, 1, 8}, {2, 1, 12}};
#pragma GCC unroll 8
    for (unsigned step = 0; step < 8; ++step) {
      const auto [half, gap, start] = kSteps[kBackwards ? 7 - step : step];
      divide(words + start, half, gap);
    }
  }
};

}  // namespace
