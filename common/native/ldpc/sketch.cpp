// The peer says how many sums there are and what they hold, so every step here is linear in the
// frame with a small constant, and sums that name no pattern are turned away before the search.
#include "sketch.hpp"

#include <algorithm>
#include <stdexcept>

#include "words.hpp"

namespace keymend {
namespace {

constexpr uint32_t kMaxSums = 64;
constexpr uint32_t kX = 2;
using Polynomial = std::vector<uint32_t>;  // over the field, lowest term first

class Field {
 public:
  Field(uint32_t modulus, size_t columns) : bits(31 - __builtin_clz(modulus | 1)), modulus_(modulus) {
    if (bits > 24 || columns == 0 || columns > ((size_t(1) << bits) - 1) / kLanes)
      throw std::invalid_argument("the field does not fit the frame");
  }

  uint32_t times_x(uint32_t a) const { return a << 1 ^ (modulus_ & -(a >> (bits - 1))); }

  uint32_t times(uint32_t a, uint32_t b) const {
    uint32_t product = 0;
    for (; b; b >>= 1, a = times_x(a)) product ^= a & -(b & 1);
    return product;
  }

  uint32_t power(uint32_t a, uint32_t exponent) const {
    uint32_t result = 1;
    for (; exponent; exponent >>= 1, a = times(a, a))
      if (exponent & 1) result = times(result, a);
    return result;
  }

  uint32_t inverse(uint32_t a) const { return power(a, (1u << bits) - 2); }

  const unsigned bits;

 private:
  const uint32_t modulus_;
};

// The linear map that takes bit i of its input to first * ratio^i, by a table for each byte.
template <unsigned Bytes>
class ByteTables {
 public:
  ByteTables(const Field& field, uint32_t first, uint32_t ratio) {
    for (auto& table : tables_) {
      table[0] = 0;
      for (unsigned bit = 1; bit < 256; bit *= 2, first = field.times(first, ratio))
        for (unsigned lower = 0; lower < bit; ++lower) table[bit + lower] = table[lower] ^ first;
    }
  }

  uint32_t operator()(uint64_t input) const {
    uint32_t output = 0;
    for (unsigned byte = 0; byte < Bytes; ++byte) output ^= tables_[byte][input >> 8 * byte & 255];
    return output;
  }

 private:
  uint32_t tables_[Bytes][256];
};

using Multiplier = ByteTables<3>;

// Berlekamp and Massey. The even sums are squares of earlier ones.
Polynomial shortest_recurrence(const Field& field, const std::vector<uint32_t>& odd_sums) {
  std::vector<uint32_t> sums;
  for (size_t power = 1; power <= 2 * odd_sums.size(); ++power)
    sums.push_back(power % 2 ? odd_sums[power / 2] : field.times(sums[power / 2 - 1], sums[power / 2 - 1]));
  Polynomial current{1}, previous{1};
  uint32_t previous_miss = 1;
  size_t length = 0;
  for (size_t index = 0, gap = 1; index < sums.size(); ++index, ++gap) {
    uint32_t miss = 0;
    for (size_t lag = 0; lag <= length && lag < current.size(); ++lag)
      miss ^= field.times(current[lag], sums[index - lag]);
    if (!miss) continue;
    Polynomial updated = current;
    updated.resize(std::max(current.size(), previous.size() + gap));
    const uint32_t scale = field.times(miss, field.inverse(previous_miss));
    for (size_t lag = 0; lag < previous.size(); ++lag)
      updated[lag + gap] ^= field.times(scale, previous[lag]);
    if (2 * length <= index) {
      previous = current;
      previous_miss = miss;
      gap = 0;
      length = index + 1 - length;
    }
    current = updated;
  }
  current.resize(length + 1);
  return current;
}

// Whether a monic polynomial has distinct roots, all in the field: it then divides z^(2^m) - z.
bool splits(const Field& field, const Polynomial& monic) {
  const size_t degree = monic.size() - 1;
  if (degree < 2) return true;
  Polynomial z(degree);
  z[1] = 1;
  Polynomial remainder = z;
  for (unsigned squaring = 0; squaring < field.bits; ++squaring) {
    Polynomial square(2 * degree - 1);
    for (size_t i = 0; i < degree; ++i) square[2 * i] = field.times(remainder[i], remainder[i]);
    for (size_t top = square.size(); top-- > degree;)
      for (size_t i = 0; i < degree; ++i) square[top - degree + i] ^= field.times(monic[i], square[top]);
    remainder.assign(square.begin(), square.begin() + degree);
  }
  return remainder == z;
}

}  // namespace

std::vector<uint32_t> power_sums(uint32_t modulus, const uint64_t* words, size_t columns, uint32_t first,
                                 uint32_t count) {
  const Field field(modulus, columns);
  if (first > kMaxSums || count > kMaxSums - first) throw std::invalid_argument("there are not so many sums");
  std::vector<uint32_t> sums;
  for (uint32_t j = first; j < first + count; ++j) {
    const uint32_t base = field.power(kX, 2 * j + 1);
    const ByteTables<8> of_word(field, 1, base);
    const Multiplier one_word_on(field, field.power(base, kLanes), kX);
    uint32_t sum = 0;
    for (size_t column = columns; column--;) sum = one_word_on(sum) ^ of_word(words[column]);
    sums.push_back(sum);
  }
  return sums;
}

std::optional<std::vector<uint64_t>> locate(uint32_t modulus, const std::vector<uint32_t>& sums,
                                            size_t columns) {
  const Field field(modulus, columns);
  if (sums.size() > kMaxSums ||
      std::any_of(sums.begin(), sums.end(), [&](uint32_t sum) { return sum >> field.bits; }))
    throw std::invalid_argument("the sums do not fit the field");
  // Reversed, the recurrence has the root x^i for each wrong position i.
  Polynomial terms = shortest_recurrence(field, sums);
  std::reverse(terms.begin(), terms.end());
  if (terms.size() - 1 > sums.size() || !splits(field, terms)) return std::nullopt;
  std::vector<Multiplier> one_bit_on;
  for (uint32_t power = 0; power < terms.size(); ++power)
    one_bit_on.emplace_back(field, field.power(kX, power), kX);
  std::vector<uint64_t> pattern(columns);
  size_t missing = terms.size() - 1;
  for (size_t position = 0; missing && position < columns * kLanes; ++position) {
    uint32_t value = 0;
    for (size_t power = 0; power < terms.size(); ++power) {
      value ^= terms[power];
      terms[power] = one_bit_on[power](terms[power]);
    }
    if (value) continue;
    pattern[position / kLanes] |= uint64_t(1) << position % kLanes;
    --missing;
  }
  if (missing) return std::nullopt;
  return pattern;
}

}  // namespace keymend
