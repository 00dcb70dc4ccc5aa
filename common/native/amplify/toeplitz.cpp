#include "toeplitz.hpp"

#include <algorithm>
#include <vector>

#include "pages.hpp"
#include "words.hpp"

namespace keymend::amplify {
namespace {

constexpr size_t kDirectEntries = 24;  // a thinner product is faster without a transform

size_t entries_for(size_t bits) { return (bits + kEntryBits - 1) / kEntryBits; }

// The first bit is the highest. Bits outside the string are zero.
inline uint32_t entry_at(const uint8_t* string, size_t bits, ptrdiff_t first) {
  const size_t at = std::max<ptrdiff_t>(first, 0);
  uint64_t word = __builtin_bswap64(word_at(string, (bits + 7) / 8, at / 8)) << at % 8;
  if (at + kEntryBits > bits) word &= ~(~uint64_t(0) >> (bits - std::min(bits, at)));
  return uint32_t((first < 0 ? word >> -first : word) >> kEntryBits);
}

// Transforms come in powers of two. A product that is a little over one, or long and thin, is cut in two.
void multiply(const Kernel& kernel, const Product& product) {
  const size_t thin = std::min(product.rows, product.columns), thick = product.rows + product.columns - thin;
  if (thin <= kDirectEntries) return kernel.directly(product);
  const unsigned levels = levels_for(thin + thick - 1);
  const size_t size = size_t(1) << levels, fitting = size / 2 + 1 - thin;
  if (levels == kFewestLevels || (4 * fitting < 3 * thick && 16 * thin > size)) {
    const Pages matrix(8 * size), vector(8 * size);
    return kernel.by_transform(product, levels, reinterpret_cast<uint64_t*>(matrix.data()),
                               reinterpret_cast<uint64_t*>(vector.data()));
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

void hash(const Kernel& kernel, const Hash& hash, size_t start, size_t end, uint8_t* output) {
  const size_t hashed_bits = hash.input_bits - hash.output_bits, seed_bits = hash.input_bits - 1;
  const size_t columns = entries_for(hashed_bits), rows = entries_for(end - start);
  // The product of two entries spills into the next, so the sums start a row early.
  std::vector<uint64_t> sums(rows + 1);
  if (columns) {
    std::vector<uint32_t> matrix(rows + columns), vector(columns);
    for (size_t at = 0; at < columns; ++at)
      vector[columns - 1 - at] = entry_at(hash.input, hashed_bits, kEntryBits * at);
    ptrdiff_t diagonal = ptrdiff_t(start) - ptrdiff_t(kEntryBits * columns);
    for (uint32_t& entry : matrix) {
      entry = entry_at(hash.seed, seed_bits, diagonal < 0 ? diagonal + ptrdiff_t(seed_bits) : diagonal);
      diagonal += kEntryBits;
    }
    multiply(kernel, {matrix.data(), vector.data(), sums.data(), rows + 1, columns});
  }
  const size_t bytes = (end - start + 7) / 8;
  for (size_t row = 0; row < rows; ++row) {
    const uint32_t entry =
        __builtin_bswap32(uint32_t(sums[row] << 1 ^ sums[row + 1] >> 31) ^
                          entry_at(hash.input, hash.input_bits, hashed_bits + start + kEntryBits * row));
    if (4 * row + 4 <= bytes)
      std::memcpy(output + 4 * row, &entry, 4);
    else
      std::memcpy(output + 4 * row, &entry, bytes % 4);
  }
  if (end % 8) output[bytes - 1] &= 0xff00 >> end % 8;
}

}  // namespace keymend::amplify
