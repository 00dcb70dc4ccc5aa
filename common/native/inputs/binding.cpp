// Looks for fixed columns: what addresses, ids and wide integers leave in bits that are taken for a key.
#include "binding.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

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

// How many of each eight columns are the same in every row.
std::vector<uint8_t> count_fixed(const Bits& bits, size_t start, size_t period, size_t rows) {
  std::vector<uint8_t> fixed((period + kStep - 1) / kStep * (kStep / 8));
  for (size_t column = 0; column < period; column += kStep) {
    const uint64_t first = bits.from(start + column);
    uint64_t same = ~uint64_t(0) << (64 - std::min(kStep, period - column));
    for (size_t row = 1; row < rows && same; ++row)
      same &= ~(first ^ bits.from(start + row * period + column));
    for (size_t at = column / 8; same; same <<= 8) fixed[at++] = uint8_t(count_ones(same >> 56));
  }
  return fixed;
}

size_t most_within(const std::vector<uint8_t>& fixed, size_t span) {
  size_t most = 0;
  for (size_t at = 0, sum = 0; at < fixed.size(); ++at)
    most = std::max(most, sum += fixed[at] - (at < span ? 0 : fixed[at - span]));
  return most;
}

// -log2 of a bound on the chance that so many columns are fixed.
double surprise_of(double fixed, double columns, double chance) {
  if (fixed < 2 * columns * chance) return 0;
  const double ways = std::lgamma(columns + 1) - std::lgamma(fixed + 1) - std::lgamma(columns - fixed + 1);
  return -fixed * std::log2(chance) - ways / M_LN2;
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
    const std::vector<uint8_t> counts = count_fixed(bits, skipped * period, period, rows);
    const size_t fixed = std::accumulate(counts.begin(), counts.end(), size_t(0));
    if (!fixed) continue;
    const double chance = std::pow(ones, rows) + std::pow(1 - ones, rows);
    double most = surprise_of(fixed, period, chance);
    // The fixed bits of an id lie close together.
    for (size_t span : {2, 8})
      most =
          std::max(most, surprise_of(most_within(counts, span), 8 * span, chance) - std::log2(counts.size()));
    if (most > surprise) return std::pair(period, fixed);
  }
  return std::nullopt;
}

void bind_inputs(nb::module_& m) { m.def("fixed_columns", fixed_columns); }

const Binding binding(bind_inputs);

}  // namespace
}  // namespace keymend
