// Looks for fixed columns: what addresses, ids and wide integers leave in bits that are taken for a key.
#include "binding.hpp"

#include <algorithm>
#include <cmath>

#include "words.hpp"

namespace keymend {
namespace {

constexpr size_t kFewestRows = 3, kMostRows = 64, kStep = 56;
constexpr size_t kEveryPeriodTo = 256, kLongestPeriod = 4352;  // 512 bytes of key and 32 beside them

struct Bits {
  const uint8_t* bytes;
  size_t size;

  // At least `kStep` bits, the first at the top.
  uint64_t from(size_t at) const {
    return __builtin_bswap64(word_at(bytes, (size + 7) / 8, at / 8)) << at % 8;
  }
};

size_t count_fixed(const Bits& bits, size_t start, size_t period, size_t rows) {
  size_t fixed = 0;
  for (size_t column = 0; column < period; column += kStep) {
    const uint64_t first = bits.from(start + column);
    uint64_t same = ~uint64_t(0) << (64 - std::min(kStep, period - column));
    for (size_t row = 1; row < rows && same; ++row)
      same &= ~(first ^ bits.from(start + row * period + column));
    fixed += count_ones(same);
  }
  return fixed;
}

// The shortest period whose fixed columns have a chance below 2^-surprise, and how many it has.
std::optional<std::pair<size_t, size_t>> fixed_columns(nb::bytes packed, size_t size, double ones,
                                                       double surprise) {
  require(size <= 8 * packed.size(), "there are fewer bits than that");
  const Bits bits{static_cast<const uint8_t*>(packed.data()), size};
  for (size_t period = 2; period <= std::min(kLongestPeriod, size / kFewestRows);
       period += period < kEveryPeriodTo ? 1 : 8) {
    const size_t skipped = size / period > 2 * kFewestRows;  // the first row may hold a header
    const size_t rows = std::min(size / period - skipped, kMostRows);
    const size_t fixed = count_fixed(bits, skipped * period, period, rows);
    if (!fixed) continue;
    // Chernoff's bound.
    const double expected = period * (std::pow(ones, rows) + std::pow(1 - ones, rows));
    if (fixed * std::log2(fixed / (M_E * expected)) > surprise) return std::pair(period, fixed);
  }
  return std::nullopt;
}

void bind_inputs(nb::module_& m) { m.def("fixed_columns", fixed_columns); }

const Room room(bind_inputs);

}  // namespace
}  // namespace keymend
