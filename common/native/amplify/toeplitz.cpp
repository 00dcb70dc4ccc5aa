#include "toeplitz.hpp"

#include <algorithm>

#include "pages.hpp"
#include "this_cpu.hpp"
#include "words.hpp"

namespace keymend::amplify {
namespace {

constexpr size_t kProductsAPoint = 64;  // a transform takes as long as so many products of words

size_t words_for(size_t bits) { return (bits + kLanes - 1) / kLanes; }

// The first bit is the highest. Bits outside the string are zero.
uint64_t word_from(const uint8_t* string, size_t bits, ptrdiff_t first) {
  uint64_t word = 0;
  for (ptrdiff_t at = first; at < first + ptrdiff_t(kLanes); ++at)
    word = word << 1 | (at >= 0 && size_t(at) < bits ? string[at / 8] >> (7 - at % 8) & 1 : 0);
  return word;
}

inline uint64_t big_endian(const uint8_t* bytes) { return __builtin_bswap64(word_at(bytes, 8, 0)); }

// Word i of those from bit `first` on goes to `words[step * i]`.
template <int step>
void read_words(const uint8_t* string, size_t bits, ptrdiff_t first, uint64_t* words, ptrdiff_t count) {
  for (; count && first < 0; --count, first += kLanes, words += step) *words = word_from(string, bits, first);
  const ptrdiff_t inside = std::clamp<ptrdiff_t>((ptrdiff_t(bits) - first) / kLanes - 1, 0, count);
  for_this_cpu([=] {
    const uint8_t* const from = string + std::min<size_t>(first, bits) / 8;
    for (ptrdiff_t at = 0; at < inside; ++at)
      words[step * at] =
          big_endian(from + 8 * at) << first % 8 | big_endian(from + 8 * at + 8) >> 1 >> (63 - first % 8);
  });
  for (ptrdiff_t at = inside; at < count; ++at)
    words[step * at] = word_from(string, bits, first + kLanes * at);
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
  read_words<-1>(hash.input, hash.input_bits, hashed_bits + start, sums + rows - 1, rows);
  if (rows && columns) {
    read_words<1>(hash.input, hashed_bits, 0, vector, columns);
    // The diagonals before the first are at the seed's end.
    const ptrdiff_t ahead = rows + start / kLanes, last = rows + columns;
    const ptrdiff_t behind = std::max<ptrdiff_t>(last - ahead, 0), unwrapped = last - behind;
    read_words<-1>(hash.seed, seed_bits, kLanes * (ahead - unwrapped), matrix + unwrapped - 1, unwrapped);
    read_words<-1>(hash.seed, seed_bits, ptrdiff_t(seed_bits) - kLanes * behind, matrix + last - 1, behind);
    multiply(kernel, {matrix, vector, sums, rows, columns});
  }
  const size_t bytes = (end - start + 7) / 8;
  const auto write = [=](size_t row, size_t size) {
    const uint64_t word = __builtin_bswap64(sums[rows - 1 - row]);
    std::memcpy(output + 8 * row, &word, size);
  };
  for_this_cpu([=] {
    for (size_t row = 0; row < bytes / 8; ++row) write(row, 8);
  });
  if (bytes % 8) write(bytes / 8, bytes % 8);
  if (end % 8) output[bytes - 1] &= 0xff00 >> end % 8;
}

}  // namespace keymend::amplify
