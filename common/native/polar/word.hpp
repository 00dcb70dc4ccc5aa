// The last six steps of the polar transform, inside one word, and the order in which its lanes are told.
#pragma once
#include <cstdint>

#include "words.hpp"

namespace keymend::polar {
namespace {  // a kernel includes this, so nothing here may be shared between instruction sets

// Lane i becomes the parity of the lanes whose number has every bit that i has. It is its own inverse.
constexpr uint64_t fold_lanes(uint64_t word) {
  word ^= word >> 32;
  word ^= word >> 16 & 0x0000ffff0000ffff;
  word ^= word >> 8 & 0x00ff00ff00ff00ff;
  word ^= word >> 4 & 0x0f0f0f0f0f0f0f0f;
  word ^= word >> 2 & 0x3333333333333333;
  return word ^ (word >> 1 & 0x5555555555555555);
}

// Least reliable first: by polarisation weight (He et al., arXiv:1704.05709), 2^(j/4) for bit j.
// One order for all words makes a word's plan a single count, and its decoder one of 65.
struct FreezingOrder {
  uint8_t lane[kLanes] = {};
  uint64_t first[kLanes + 1] = {};  // masks of the first so many

  constexpr FreezingOrder() {
    for (unsigned each = 0; each < kLanes; ++each) {
      unsigned place = 0;
      for (unsigned other = 0; other < kLanes; ++other) place += weight(other) < weight(each);
      lane[place] = uint8_t(each);
    }
    for (unsigned count = 0; count < kLanes; ++count)
      first[count + 1] = first[count] | uint64_t(1) << lane[count];
  }

  static constexpr unsigned weight(unsigned lane) {
    constexpr unsigned kOfBit[] = {1000, 1189, 1414, 1682, 2000, 2378};
    unsigned sum = 0;
    for (unsigned bit = 0; bit < 6; ++bit) sum += (lane >> bit & 1) * kOfBit[bit];
    return sum;
  }
};

constexpr FreezingOrder kOrder;
static_assert(kOrder.first[kLanes] == ~uint64_t(0), "no two lanes weigh the same");

template <unsigned Size, class Word>
inline void fold_few(Word* words) {
  if constexpr (Size > 1) {
    for (unsigned i = 0; i < Size / 2; ++i) words[i] ^= words[Size / 2 + i];
    fold_few<Size / 2>(words);
    fold_few<Size / 2>(words + Size / 2);
  }
}

// The steps between words that lie from `step` to below `end` apart.
inline void fold_steps(uint64_t* words, size_t size, size_t step, size_t end) {
  for (; step < end && step < size; step *= 2)
    for (size_t start = 0; start + step < size; start += 2 * step) {
      uint64_t* __restrict const low = words + start;
      const uint64_t* __restrict const high = low + step;
      const size_t count = size - start < 2 * step ? size - start - step : step;
      for (size_t i = 0; i < count; ++i) low[i] ^= high[i];
    }
}

// Three steps in one pass over memory, from that between words `step` apart. With the first such
// pass come the two steps inside four words.
template <bool First>
inline void fold_thrice(uint64_t* words, size_t size, size_t step) {
  size_t start = 0;
  for (; start + 8 * step <= size; start += 8 * step)
    for (size_t at = start; at < start + step; at += 4) {
      Four fours[8];
#pragma GCC unroll 8
      for (unsigned i = 0; i < 8; ++i) {
        Four four;
        std::memcpy(&four, words + at + i * step, sizeof four);
        if constexpr (First) {
          four ^= Four{four[1], four[0], four[3], four[2]} & Four{~0ull, 0, ~0ull, 0};
          four ^= Four{four[2], four[3], four[0], four[1]} & Four{~0ull, ~0ull, 0, 0};
        }
        fours[i] = four;
      }
      fold_few<8>(fours);
#pragma GCC unroll 8
      for (unsigned i = 0; i < 8; ++i) {
        const Four four = fours[i];
        std::memcpy(words + at + i * step, &four, sizeof four);
      }
    }
  fold_steps(words + start, size - start, First ? 1 : step, 8 * step);
}

// The other steps, likewise between words. Words past the end count as zero, and stay so.
inline void fold_words(uint64_t* words, size_t size) {
  fold_thrice<true>(words, size, 4);
  for (size_t step = 32; step < size; step *= 8) fold_thrice<false>(words, size, step);
}

}  // namespace
}  // namespace keymend::polar
