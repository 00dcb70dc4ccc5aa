// A Hankel product by an additive FFT over GF(2^64), in the polynomial basis of Lin, Chung and Han.
//
// Each point stands for 64 bits, by the Frobenius partition of field.hpp. A Hankel product is the transpose
// of a polynomial product, so each step of that is transposed here. This takes rows + columns points, where
// the whole product of the matrix's entries and the vector would take more.
#include "kernel.hpp"

#include "encode.hpp"

namespace keymend::amplify {
namespace {

// One level of the vector's transform. With the halves swapped, it is one of the matrix's.
inline void split(Words& low, Words& high, const Words& factor) { low ^= times(high, factor), high ^= low; }
inline void join(Words& low, Words& high, const Words& factor) { high ^= low, low ^= times(high, factor); }

// Two levels of each: the outer, and then the left and the right half's. Products that are only added
// share a reduction, which costs more than they do.
inline void split(Words& a, Words& b, Words& c, Words& d, const Words& outer, const Words& left,
                  const Words& right) {
  split(b, d, outer);
  const Products shared = carryless(c, outer);
  c ^= a ^ reduced(shared ^ carryless(d, right)), d ^= c;
  a ^= reduced(shared ^ carryless(b, left)), b ^= a;
}

inline void join(Words& a, Words& b, Words& c, Words& d, const Words& outer, const Words& left,
                 const Words& right) {
  b ^= a, d ^= c;
  const Products shared = carryless(b, left);
  c ^= a ^ reduced(shared ^ carryless(d, right));
  a ^= reduced(shared ^ carryless(c, outer));
  join(b, d, outer);
}

template <unsigned span, size_t... at>
constexpr Words factors_by_place(std::index_sequence<at...>) {
  return Words{kCantor.factor(at / span)...};
}

// The levels within four vectors, whose blocks have 2 * span words. Exchanged, a block's halves are in two.
template <unsigned span>
__attribute__((always_inline)) inline void multiply_leaves(Words* m, Words* v, uint64_t first_block) {
  if constexpr (span == 0) {
    for (unsigned at = 0; at < 4; ++at) m[at] = times(m[at], v[at]);
  } else {
    constexpr Words kByPlace = factors_by_place<span>(kPlaces);
    const Words left = kByPlace ^ kCantor.factor(first_block), right = left ^ kCantor.factor(kWords / span);
    exchange<span>(v[0], v[1]), exchange<span>(v[2], v[3]);
    exchange<span>(m[0], m[1]), exchange<span>(m[2], m[3]);
    split(v[0], v[1], left), split(v[2], v[3], right), split(m[1], m[0], left), split(m[3], m[2], right);
    multiply_leaves<span / 2>(m, v, 2 * first_block);
    join(m[1], m[0], left), join(m[3], m[2], right);
    exchange<span>(m[0], m[1]), exchange<span>(m[2], m[3]);
  }
}

// Both transforms, the product and the way back, depth first so that most levels run in the cache.
// It takes two levels at a time where it can, which halves the passes over memory.
void multiply(Words* __restrict matrix, Words* __restrict vector, size_t size, uint64_t block) {
  const Words outer = each(kCantor.factor(block));
  if (__builtin_ctzll(size) % 2) {
    const size_t half = size / 2;
    for (size_t at = 0; at < half; ++at)
      split(vector[at], vector[half + at], outer), split(matrix[half + at], matrix[at], outer);
    for (size_t part = 0; part < 2; ++part)
      multiply(matrix + part * half, vector + part * half, half, 2 * block + part);
    for (size_t at = 0; at < half; ++at) join(matrix[half + at], matrix[at], outer);
    return;
  }
  const size_t quarter = size / 4;
  const Words left = each(kCantor.factor(2 * block)), right = left ^ kCantor[1];
  for (Words* v = vector; v < vector + quarter; ++v) {
    Words a = v[0], b = v[quarter], c = v[2 * quarter], d = v[3 * quarter];
    split(a, b, c, d, outer, left, right);
    v[0] = a, v[quarter] = b, v[2 * quarter] = c, v[3 * quarter] = d;
  }
  for (Words* m = matrix; m < matrix + quarter; ++m) {
    Words a = m[0], b = m[quarter], c = m[2 * quarter], d = m[3 * quarter];
    split(d, c, b, a, outer, right, left);
    m[0] = a, m[quarter] = b, m[2 * quarter] = c, m[3 * quarter] = d;
  }
  if (quarter == 1)
    multiply_leaves<kWords / 2>(matrix, vector, 4 * block);
  else
    for (size_t part = 0; part < 4; ++part)
      multiply(matrix + part * quarter, vector + part * quarter, quarter, 4 * block + part);
  for (Words* m = matrix; m < matrix + quarter; ++m) {
    Words a = m[0], b = m[quarter], c = m[2 * quarter], d = m[3 * quarter];
    join(d, c, b, a, outer, right, left);
    m[0] = a, m[quarter] = b, m[2 * quarter] = c, m[3 * quarter] = d;
  }
}

inline uint64_t mirrored(uint64_t word) {
  word = (word >> 1 & 0x5555555555555555) | (word & 0x5555555555555555) << 1;
  word = (word >> 2 & 0x3333333333333333) | (word & 0x3333333333333333) << 2;
  return __builtin_bswap64((word >> 4 & 0x0f0f0f0f0f0f0f0f) | (word & 0x0f0f0f0f0f0f0f0f) << 4);
}

// The change of basis keeps degrees, so a short vector needs only a short one.
template <Way way>
void change_basis(uint64_t* words, size_t count) {
  Basis<way>::convert_bits(words, levels_for(count) + 6);
}

void multiply_by_transform(const Product& product, unsigned levels, uint64_t* workspace) {
  const size_t words = size_t(1) << levels, size = words / kWords;
  Words *const bits = reinterpret_cast<Words*>(workspace), *const matrix = bits + size,
               *const vector = matrix + size;
  const auto [entries, factors, sums, rows, columns] = product;

  std::memcpy(workspace, entries, 8 * (rows + columns));
  std::memset(workspace + rows + columns, 0, 8 * (words - rows - columns));
  change_basis<Way::kInverseTransposed>(workspace, words);
  encode<Way::kInverseTransposed>(bits, matrix, size);

  for (size_t at = 0; at < columns; ++at) workspace[at] = mirrored(factors[at]);
  std::memset(workspace + columns, 0, 8 * (words - columns));
  change_basis<Way::kForward>(workspace, columns);
  encode<Way::kForward>(bits, vector, size);

  multiply(matrix, vector, size, uint64_t(1) << kCoset);
  encode<Way::kTransposed>(bits, matrix, size);
  change_basis<Way::kTransposed>(workspace, rows);
  for (size_t row = 0; row < rows; ++row) sums[row] ^= workspace[row];
}

inline Words load(const uint64_t* from, size_t count = kWords) {
  Words words{};
  std::memcpy(&words, from, 8 * count);
  return words;
}

// Of the 127 bits of a product of two words, the top 64 belong to one sum, and the rest to the one before.
void multiply_directly(const Product& product) {
  const auto [matrix, vector, sums, rows, columns] = product;
  const auto take = [sums = sums, rows = rows](size_t row, size_t step, const Products& sum) {
    const auto [low, high] = sum.halves();
    for (unsigned place = 0; place < kWords; ++place, row += step) {
      if (row < rows) sums[row] ^= low[place] >> 63 ^ high[place] << 1;
      if (row > 0) sums[row - 1] ^= low[place] << 1;
    }
  };
  size_t row = 0;
  for (; row + kWords <= rows + 1; row += kWords) {
    Products sum{};
    for (size_t at = 0; at < columns; ++at) sum = sum ^ carryless(load(matrix + row + at), each(vector[at]));
    take(row, 1, sum);
  }
  for (; row <= rows; ++row) {
    Products sum{};
    for (size_t at = 0; at < columns; at += kWords) {
      const size_t left = columns - at;
      const Products term = left < kWords ? carryless(load(matrix + row + at, left), load(vector + at, left))
                                          : carryless(load(matrix + row + at), load(vector + at));
      sum = sum ^ term;
    }
    take(row, 0, sum);
  }
}

}  // namespace

const Kernel Kernel::KEYMEND_KERNEL_SYMBOL = {KEYMEND_KERNEL_NAME, KEYMEND_MULTIPLIER_BITS, multiply_directly,
                                              multiply_by_transform};

}  // namespace keymend::amplify
