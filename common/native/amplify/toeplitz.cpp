#include "toeplitz.hpp"

#include <algorithm>

#include "pages.hpp"
#include "words.hpp"

namespace keymend::amplify {
namespace {

constexpr size_t kProductsAPoint = 64;  // a transform takes as long as so many products of words

size_t words_for(size_t bits) { return (bits + kLanes - 1) / kLanes; }

// The first bit is the highest. Bits outside the string are zero.
inline uint64_t word_from(const uint8_t* string, size_t bits, ptrdiff_t first) {
  if (first >= 0 && size_t(first) + kLanes + 8 <= bits) {
    uint64_t word;
    std::memcpy(&word, string + first / 8, 8);
    return __builtin_bswap64(word) << first % 8 | string[first / 8 + 8] >> (8 - first % 8);
  }
  uint64_t word = 0;
  for (ptrdiff_t at = first; at < first + ptrdiff_t(kLanes); ++at)
    word = word << 1 | (at >= 0 && size_t(at) < bits ? string[at / 8] >> (7 - at % 8) & 1 : 0);
  return word;
}

// Transforms come in powers of two. A product that is a little over one, or long and thin, is cut in two.
void multiply(const Kernel& kernel, const Product& product) {
  const size_t thin = std::min(product.rows, product.columns), thick = product.rows + product.columns - thin;
  const unsigned levels = levels_for(thin + thick);
  const size_t size = size_t(1) << levels, fitting = size / 2 - thin;
  if (thin * thick <= kProductsAPoint * std::max(thin + thick, size_t(1) << kFewestLevels))
    return kernel.directly(product);
  if (levels == kFewestLevels || (4 * fitting < 3 * thick && 16 * thin > size)) {
    const Pages workspace(3 * 8 * size);
    return kernel.by_transform(product, levels, reinterpret_cast<uint64_t*>(workspace.data()));
  }
  Product first = product, rest = product;
  rest.matrix += fitting;
  if (thick == product.rows)
    first.rows = fitting, rest.rows -= fitting, rest.sums += fitting;
  else
    first.columns = fitting, rest.columns -= fitting, rest.vector += fitting;
  multiply(kernel, first);
  multiply(kernel, rest);
}

}  // namespace

// With its rows and its seed read backwards, a Toeplitz matrix is a Hankel one.
void hash(const Kernel& kernel, const Hash& hash, size_t start, size_t end, uint8_t* output) {
  const size_t hashed_bits = hash.input_bits - hash.output_bits, seed_bits = hash.input_bits - 1;
  const size_t columns = words_for(hashed_bits), rows = words_for(end - start);
  const Pages space(2 * 8 * (rows + columns));
  uint64_t *const matrix = reinterpret_cast<uint64_t*>(space.data()), *const vector = matrix + rows + columns;
  uint64_t* const sums = vector + columns;
  for (size_t row = 0; row < rows; ++row)
    sums[rows - 1 - row] = word_from(hash.input, hash.input_bits, hashed_bits + start + kLanes * row);
  if (rows && columns) {
    for (size_t at = 0; at < columns; ++at) vector[at] = word_from(hash.input, hashed_bits, kLanes * at);
    ptrdiff_t diagonal = ptrdiff_t(start + kLanes * rows);
    for (size_t at = 0; at < rows + columns; ++at) {
      diagonal -= kLanes;
      matrix[at] = word_from(hash.seed, seed_bits, diagonal < 0 ? diagonal + ptrdiff_t(seed_bits) : diagonal);
    }
    multiply(kernel, {matrix, vector, sums, rows, columns});
  }
  const size_t bytes = (end - start + 7) / 8;
  for (size_t row = 0; row < rows; ++row) {
    const uint64_t word = __builtin_bswap64(sums[rows - 1 - row]);
    if (8 * row + 8 <= bytes)
      std::memcpy(output + 8 * row, &word, 8);
    else
      std::memcpy(output + 8 * row, &word, bytes % 8);
  }
  if (end % 8) output[bytes - 1] &= 0xff00 >> end % 8;
}

}  // namespace keymend::amplify
