// Between a polynomial's bits and the field elements that the FFT starts from: the encoding of Chen, Cheng,
// Kuo, Li and Yang. It does the first six levels of a transform, of which only one branch is needed.
//
// The bits stand in 64 rows, and each column becomes one element, by a fixed linear map. That map works on
// whole rows, so that no address depends on the key.
#pragma once
#include "basis.hpp"
#include "field.hpp"

namespace {

struct Square {
  uint64_t rows[64] = {};
};

// Row j has the constant by which those six levels multiply row j of the bits.
constexpr Square weights() {
  Square square{{1}};
  for (unsigned j = 1; j < 64; ++j)
    square.rows[j] = times(square.rows[j & (j - 1)], kCantor[kCoset - __builtin_ctz(j)]);
  return square;
}

constexpr Square transposed(const Square& square) {
  Square other;
  for (unsigned i = 0; i < 64; ++i)
    for (unsigned j = 0; j < 64; ++j) other.rows[j] |= (square.rows[i] >> j & 1) << i;
  return other;
}

// From an element a to the top bit of a w, for each weight w. Under that pairing a product in the field is
// its own transpose, so the transposed FFT needs no other arithmetic.
constexpr Square paired(Square square) {
  for (uint64_t& row : square.rows) {
    uint64_t weight = row;
    row = 0;
    for (unsigned bit = 0; bit < 64; ++bit, weight = times_z(weight)) row |= weight >> 63 << bit;
  }
  return square;
}

// By Gauss and Jordan. It would not compile if the weights were not a basis.
constexpr Square inverse(Square square) {
  Square other;
  for (unsigned i = 0; i < 64; ++i) other.rows[i] = uint64_t(1) << i;
  for (unsigned i = 0; i < 64; ++i) {
    for (unsigned j = i + 1; !(square.rows[i] >> i & 1); ++j)
      square.rows[i] ^= square.rows[j], other.rows[i] ^= other.rows[j];
    for (unsigned j = 0; j < 64; ++j)
      if (j != i && square.rows[j] >> i & 1) square.rows[j] ^= square.rows[i], other.rows[j] ^= other.rows[i];
  }
  return other;
}

constexpr Square kWeights = weights(), kPaired = paired(kWeights);

// Multiplies 64 rows by a square, from the sums of each four of them: the method of the Four Russians.
class Mixer {
 public:
  constexpr Mixer(const Square& square) {
    for (unsigned row = 0; row < 64; ++row)
      for (unsigned four = 0; four < 16; ++four)
        offsets_[row][four] = uint16_t(8 * kWords * (16 * four + (square.rows[row] >> 4 * four & 15)));
  }

  void operator()(Words* rows) const {
    Words sums[16][16];
    for (unsigned four = 0; four < 16; ++four) {
      Words sum = sums[four][0] = Words{};
#pragma GCC unroll 15
      for (unsigned step = 1; step < 16; ++step)
        sums[four][step ^ step / 2] = sum ^= rows[4 * four + __builtin_ctz(step)];
    }
    for (unsigned row = 0; row < 64; ++row) {
      Words sum{};
#pragma GCC unroll 16
      for (const uint16_t offset : offsets_[row])
        sum ^= *reinterpret_cast<const Words*>(reinterpret_cast<const char*>(sums) + offset);
      rows[row] = sum;
    }
  }

 private:
  uint16_t offsets_[64][16] = {};  // in bytes, which saves a shift for each
};

template <Way way>
constexpr Mixer kMixer = way == Way::kForward      ? transposed(kWeights)
                         : way == Way::kTransposed ? kPaired
                                                   : inverse(kPaired);

// Three of the six steps that transpose 64 words of bits, in each place of the vectors.
template <unsigned stride>
inline void swap_corners(Words* rows) {
  Words eight[8];
#pragma GCC unroll 8
  for (unsigned at = 0; at < 8; ++at) eight[at] = rows[stride * at];
#pragma GCC unroll 12
  for (unsigned step = 0; step < 12; ++step) {
    const unsigned apart = 1 << step / 4, pair = step % 4, at = pair + (pair & -apart), span = stride * apart;
    const Words moved = (eight[at] >> span ^ eight[at + apart]) & ~uint64_t(0) / ((uint64_t(1) << span) + 1);
    eight[at] ^= moved << span, eight[at + apart] ^= moved;
  }
#pragma GCC unroll 8
  for (unsigned at = 0; at < 8; ++at) rows[stride * at] = eight[at];
}

inline void transpose_bits(Words* rows) {
  for (unsigned at = 0; at < 8; ++at) swap_corners<8>(rows + at);
  for (unsigned at = 0; at < 8; ++at) swap_corners<1>(rows + 8 * at);
}

// Each square of `count` words by `count` vectors.
template <unsigned count>
inline void transpose_words(Words* vectors) {
  if constexpr (count > 1) {
#pragma GCC unroll 4
    for (unsigned at = 0; at < count / 2; ++at) exchange<count / 2>(vectors[at], vectors[at + count / 2]);
    transpose_words<count / 2>(vectors), transpose_words<count / 2>(vectors + count / 2);
  }
}

// Reads `count` vectors, transposes them, and writes them; or if `back` does so the other way.
template <unsigned count, bool back, class From, class To>
inline void move_transposed(const From& from, const To& to) {
  Words vectors[count];
#pragma GCC unroll 8
  for (unsigned at = 0; at < count; ++at) vectors[at] = back ? *to(at) : *from(at);
  transpose_words<count>(vectors);
#pragma GCC unroll 8
  for (unsigned at = 0; at < count; ++at) *(back ? from(at) : to(at)) = vectors[at];
}

// From `bits` to `elements`, or for kTransposed back. Both have `size` vectors.
// A tile has a run of 256 columns in each place of its vectors.
template <Way way>
void encode(Words* bits, Words* elements, size_t size) {
  constexpr bool kBack = way == Way::kTransposed;
  constexpr unsigned kTile = 1 << kTileLevels;
  Words tile[kTile];
  for (size_t start = 0; start < size; start += kTile) {
    const auto move_bits = [&] {
      for (unsigned row = 0; row < 64; ++row)
        move_transposed<4, kBack>([&](unsigned at) { return bits + (row * size + start) / 64 + at; },
                                  [&](unsigned at) { return tile + 64 * at + row; });
    };
    const auto move_elements = [&] {
      for (unsigned column = 0; column < kTile; column += kWords)
        move_transposed<kWords, kBack>([&](unsigned at) { return tile + column + at; },
                                       [&](unsigned place) {
                                         const unsigned run = place % 4 * (kWords / 4) + place / 4;
                                         return elements + start + (kTile * run + column) / kWords;
                                       });
    };
    if (kBack) {
      move_elements();
      Basis<way>::convert_tile(tile);
      for (Words* rows = tile; rows < tile + kTile; rows += 64) transpose_bits(rows), kMixer<way>(rows);
      move_bits();
    } else {
      move_bits();
      for (Words* rows = tile; rows < tile + kTile; rows += 64) kMixer<way>(rows), transpose_bits(rows);
      Basis<way>::convert_tile(tile);
      move_elements();
    }
  }
}

}  // namespace
