// A Hankel product by an additive FFT over GF(2^64), in the polynomial basis of Lin, Chung and Han.
//
// Entries have 32 bits, so their products fit the field and nothing is reduced in the result. A Hankel
// product is the transpose of a polynomial product, so each step of that is transposed here. This takes
// rows + columns points, where the whole product of the matrix's entries and the vector would take more.
#include "kernel.hpp"

#include "basis.hpp"
#include "field.hpp"

namespace keymend::amplify {
namespace {

inline Four each(uint64_t word) { return Four{word, word, word, word}; }

// One level of the vector's transform. With the halves swapped, it is one of the matrix's.
inline void split(Four& low, Four& high, const Four& factor) { low ^= times(high, factor), high ^= low; }
inline void join(Four& low, Four& high, const Four& factor) { high ^= low, low ^= times(high, factor); }

inline void transpose(Four (&rows)[4]) {
  const auto evens = [](const Four& a, const Four& b) { return Four{a[0], b[0], a[2], b[2]}; };
  const auto odds = [](const Four& a, const Four& b) { return Four{a[1], b[1], a[3], b[3]}; };
  const Four a = evens(rows[0], rows[1]), b = odds(rows[0], rows[1]);
  const Four c = evens(rows[2], rows[3]), d = odds(rows[2], rows[3]);
  rows[0] = Four{a[0], a[1], c[0], c[1]}, rows[2] = Four{a[2], a[3], c[2], c[3]};
  rows[1] = Four{b[0], b[1], d[0], d[1]}, rows[3] = Four{b[2], b[3], d[2], d[3]};
}

// The last two levels of four blocks of four words. Transposed, each block has a lane to itself.
inline void multiply_leaves(Four* matrix, const Four* vector, size_t first_block) {
  const Four outer = each(kFactors[first_block]) ^ Four { 0, kFactors[1], kFactors[2], kFactors[3] };
  const Four left = each(kFactors[2 * first_block]) ^ Four { 0, kFactors[2], kFactors[4], kFactors[6] };
  const Four right = left ^ kFactors[1];
  Four m[4] = {matrix[0], matrix[1], matrix[2], matrix[3]},
       v[4] = {vector[0], vector[1], vector[2], vector[3]};
  transpose(m), transpose(v);
  split(v[0], v[2], outer), split(v[1], v[3], outer), split(m[2], m[0], outer), split(m[3], m[1], outer);
  split(v[0], v[1], left), split(v[2], v[3], right), split(m[1], m[0], left), split(m[3], m[2], right);
  for (unsigned at = 0; at < 4; ++at) m[at] = times(m[at], v[at]);
  join(m[1], m[0], left), join(m[3], m[2], right), join(m[2], m[0], outer), join(m[3], m[1], outer);
  transpose(m);
  for (unsigned at = 0; at < 4; ++at) matrix[at] = m[at];
}

// Both transforms, the product and the way back, depth first so that most levels run in the cache.
// It takes two levels at a time where it can, which halves the passes over memory.
void multiply(Four* __restrict matrix, Four* __restrict vector, size_t size, size_t block) {
  const Four outer = each(kFactors[block]);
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
  const Four left = each(kFactors[2 * block]), right = left ^ kFactors[1];
  for (Four* v = vector; v < vector + quarter; ++v) {
    Four a = v[0], b = v[quarter], c = v[2 * quarter], d = v[3 * quarter];
    split(a, c, outer), split(b, d, outer), split(a, b, left), split(c, d, right);
    v[0] = a, v[quarter] = b, v[2 * quarter] = c, v[3 * quarter] = d;
  }
  for (Four* m = matrix; m < matrix + quarter; ++m) {
    Four a = m[0], b = m[quarter], c = m[2 * quarter], d = m[3 * quarter];
    split(c, a, outer), split(d, b, outer), split(b, a, left), split(d, c, right);
    m[0] = a, m[quarter] = b, m[2 * quarter] = c, m[3 * quarter] = d;
  }
  if (quarter == 1)
    multiply_leaves(matrix, vector, 4 * block);
  else
    for (size_t part = 0; part < 4; ++part)
      multiply(matrix + part * quarter, vector + part * quarter, quarter, 4 * block + part);
  for (Four* m = matrix; m < matrix + quarter; ++m) {
    Four a = m[0], b = m[quarter], c = m[2 * quarter], d = m[3 * quarter];
    join(b, a, left), join(d, c, right), join(c, a, outer), join(d, b, outer);
    m[0] = a, m[quarter] = b, m[2 * quarter] = c, m[3 * quarter] = d;
  }
}

// The change of basis keeps degrees, so a short vector needs only a short one.
template <Way way, class Word>
void change_basis(Word* words, size_t size) {
  Basis<way, Word>::convert(words, 0, levels_for(size));
}

// The basis is changed while the entries are still narrow, in the upper half of the workspace.
template <Way way>
void load(uint64_t* workspace, size_t size, const uint32_t* entries, size_t count) {
  auto* narrow = reinterpret_cast<uint32_t*>(workspace) + size;
  std::memcpy(narrow, entries, 4 * count);
  std::memset(narrow + count, 0, 4 * (size - count));
  change_basis<way>(narrow, count);
  for (size_t at = 0; at < size; at += 8) {
    uint32_t from[8];
    uint64_t to[8];
    std::memcpy(from, narrow + at, sizeof from);
    for (unsigned lane = 0; lane < 8; ++lane) to[lane] = from[lane];
    std::memcpy(workspace + at, to, sizeof to);
  }
}

void multiply_by_transform(const Product& product, unsigned levels, uint64_t* matrix, uint64_t* vector) {
  const size_t size = size_t(1) << levels;
  load<Way::kInverseTransposed>(matrix, size, product.matrix, product.rows + product.columns - 1);
  load<Way::kForward>(vector, size, product.vector, product.columns);
  multiply(reinterpret_cast<Four*>(matrix), reinterpret_cast<Four*>(vector), size / 4, 0);
  change_basis<Way::kTransposed>(matrix, product.rows);
  for (size_t row = 0; row < product.rows; ++row) product.sums[row] ^= matrix[row];
}

inline Four widened(const uint32_t* entries) { return Four{entries[0], entries[1], entries[2], entries[3]}; }

void multiply_directly(const Product& product) {
  const auto [matrix, vector, sums, rows, columns] = product;
  size_t row = 0;
  for (; row + 4 <= rows; row += 4) {
    Four sum{};
    for (size_t at = 0; at < columns; ++at)
      sum ^= carryless(widened(matrix + row + at), each(vector[at])).low;
    for (unsigned lane = 0; lane < 4; ++lane) sums[row + lane] ^= sum[lane];
  }
  for (; row < rows; ++row)
    for (size_t at = 0; at < columns; ++at)
      sums[row] ^= carryless(each(matrix[row + at]), each(vector[at])).low[0];
}

}  // namespace

const Kernel Kernel::KEYMEND_KERNEL_SYMBOL = {KEYMEND_KERNEL_NAME, multiply_directly, multiply_by_transform};

}  // namespace keymend::amplify
