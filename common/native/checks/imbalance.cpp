#include "imbalance.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "this_cpu.hpp"

namespace keymend {
namespace {

constexpr size_t kGrowth = 4;
constexpr double kFewestRare = 30;  // in a cell, for its squared departure to be nearly chi-squared
constexpr size_t kMostCoarseCells = 1 << 10;
constexpr size_t kRow = 8;  // cells that one vector holds

// For each cell, its ones less those that are due, and its length. One that was taken out has neither.
// The lists are padded with such cells.
struct Cells {
  size_t count;
  std::vector<float> excess, size;

  explicit Cells(size_t cells)
      : count(cells), excess((cells / (kRow * kGrowth) + 1) * kRow * kGrowth), size(excess) {}

  Cells merged() const {
    Cells longer((count + kGrowth - 1) / kGrowth);
    const auto add_up = [&](const float* from, float* into) {
      for (size_t at = 0; at < longer.count; ++at, from += kGrowth)
        into[at] = (from[0] + from[1]) + (from[2] + from[3]);
    };
    add_up(excess.data(), longer.excess.data()), add_up(size.data(), longer.size.data());
    return longer;
  }
};

struct Sums {
  double squares = 0, size = 0;
  bool has_outlier = false;
};

// An outlier's squared excess is over `limit` times its length.
Sums sums_of(const Cells& cells, float limit) {
  typedef float Row __attribute__((vector_size(kRow * sizeof(float))));
  Sums sums;
  constexpr size_t kExactRun = 4096;  // floats would lose too much over more
  for (size_t first = 0; first < cells.count; first += kExactRun) {
    Row squares{}, sizes{}, excess, size;
    decltype(excess > size) outliers{};
    for (size_t at = first; at < std::min(first + kExactRun, cells.count); at += kRow) {
      std::memcpy(&excess, &cells.excess[at], sizeof excess),
          std::memcpy(&size, &cells.size[at], sizeof size);
      squares += excess * excess, sizes += size, outliers |= excess * excess > limit * size;
    }
    for (size_t at = 0; at < kRow; ++at)
      sums.squares += squares[at], sums.size += sizes[at], sums.has_outlier |= outliers[at];
  }
  return sums;
}

// `word` gives each word of the string that is tested.
template <class Word>
Cells count_cells(Word word, size_t size, size_t cell_words, double share) {
  const size_t whole = size / kLanes / cell_words, cell_bits = cell_words * kLanes;
  Cells cells((size + cell_bits - 1) / cell_bits);
  const float due = float(share * cell_bits);
  float* const excess = cells.excess.data();
  if (cell_words == 1) {
    for (size_t at = 0; at < whole; ++at) excess[at] = float(__builtin_popcountll(word(at))) - due;
  } else {
    for (size_t cell = 0, at = 0; cell < whole; ++cell) {
      int64_t ones = 0;
      for (const size_t end = at + cell_words; at < end; ++at) ones += __builtin_popcountll(word(at));
      excess[cell] = float(ones) - due;
    }
  }
  std::fill_n(cells.size.begin(), whole, float(cell_bits));
  double last = 0;
  for (size_t at = whole * cell_bits; at < size; at += kLanes)
    last += count_ones(word(at / kLanes) >> (kLanes - std::min<size_t>(size - at, kLanes)));
  cells.size[whole] = float(size % cell_bits), excess[whole] = float(last - share * (size % cell_bits));
  return cells;
}

Cells count_cells(const Stream& bits, const Taps& taps, size_t size, size_t cell_words, double share) {
  const uint64_t* const words = bits.data();
  if (taps.empty()) return count_cells([=](size_t at) { return words[at]; }, size, cell_words, share);
  if (taps.size() == 1) {
    const auto word = [words, ahead = words + taps[0] / kLanes, by = taps[0] % kLanes](size_t at) {
      return words[at] ^ Stream::shifted(ahead + at, by);
    };
    return count_cells(word, size, cell_words, share);
  }
  const auto word = [&](size_t at) {
    uint64_t sum = words[at];
    for (const uint32_t tap : taps) sum ^= bits.from(at * kLanes + tap);
    return sum;
  };
  return count_cells(word, size, cell_words, share);
}

// Keeps the departures, word by word. It takes no memory until there is one.
class Departures {
 public:
  explicit Departures(size_t words) : words_(words) {}

  void take_out(size_t first, size_t count, double departure) {
    each_.resize(words_);
    for (size_t at = first; at < std::min(first + count, words_); ++at)
      if (!each_[at]) each_[at] = float(departure);
  }

  // For a departure that all the words which are left have on average. Later scales may find the same one
  // again in single cells, so only the scale that gives the most in all is kept.
  void pool(double departure) {
    std::vector<float> pooled = each_;
    pooled.resize(words_);
    std::replace(pooled.begin(), pooled.end(), 0.f, float(departure));
    if (total(pooled) > total(pooled_)) pooled_ = std::move(pooled);
  }

  std::vector<float> result() { return std::move(total(pooled_) > total(each_) ? pooled_ : each_); }

 private:
  static double total(const std::vector<float>& values) {
    double sum = 0;
    for (const float value : values) sum += value;
    return sum;
  }

  size_t words_;
  std::vector<float> each_, pooled_;
};

// Takes out the cells whose surprise is over `least`.
void take_out_outliers(Cells& cells, size_t cell_words, double share, double least, Departures& departures) {
  for (size_t at = 0; at < cells.count; ++at) {
    const double size = cells.size[at], excess = cells.excess[at];
    if (surprise_at(std::clamp(share * size + excess, 0.0, size), size, share) <= least) continue;
    departures.take_out(at * cell_words, cell_words, std::abs(excess) / size);
    cells.excess[at] = cells.size[at] = 0;
  }
}

// Returns the root of the cells' mean squared departure, if their squares add up to more than chance allows.
// That is judged by the bound of Laurent and Massart on a chi-squared variable.
double pooled_departure(Sums sums, size_t cell_words, double variance) {
  const double longest = double(cell_words * kLanes),
               beyond = (sums.squares / variance - sums.size) / longest;
  const bool too_many = beyond > 2 * std::sqrt(kSurprise * sums.size / longest) + 2 * kSurprise;
  return too_many ? std::sqrt(beyond * variance / sums.size) : 0;
}

std::vector<float> departures_in(Cells cells, size_t cell_words, size_t words, double share) {
  const double variance = share * (1 - share);
  Departures departures(words);
  Cells shorter(0);
  for (Sums of_shorter;; cell_words *= kGrowth) {
    // A cell's surprise is never above its squared excess over its variance, which is far quicker to find.
    const double least = kSurprise + std::log(2 * double(cells.count));
    Sums sums = sums_of(cells, float(least * variance));
    if (sums.has_outlier) {
      take_out_outliers(cells, cell_words, share, least, departures);
      for (size_t at = 0; at < shorter.count; ++at)
        if (!cells.size[at / kGrowth]) shorter.excess[at] = shorter.size[at] = 0;
      sums = sums_of(cells, 0), of_shorter = sums_of(shorter, 0);
    }
    // The shorter cells are pooled only now, or those that just fail to stand out would be smeared.
    if (shorter.count)
      if (const double pooled = pooled_departure(of_shorter, cell_words / kGrowth, variance))
        departures.pool(pooled);
    if (cells.count == 1) return departures.result();
    shorter = std::exchange(cells, cells.merged()), of_shorter = sums;
  }
}

}  // namespace

size_t count_pairs(const Stream& bits, size_t lag) {
  return for_this_cpu([&bits, lag] {
    size_t count = 0;
    for (size_t at = 0; at + lag < bits.size; at += kLanes)
      count += count_ones(bits.from(at) & bits.from(at + lag));
    return count;
  });
}

double surprise_at(double ones, double size, double share) {
  const auto term = [](double found, double due) { return found > 0 ? found * std::log(found / due) : 0; };
  return term(ones, size * share) + term(size - ones, size * (1 - share));
}

std::vector<float> imbalance(const Stream& bits, const Taps& taps, double share, bool coarse) {
  const size_t reach = taps.empty() ? 0 : *std::max_element(taps.begin(), taps.end());
  if (reach >= bits.size || !(share > 0 && share < 1)) return {};
  size_t cell_words = 1;
  while (cell_words * kLanes * std::min(share, 1 - share) < kFewestRare && cell_words < bits.words())
    cell_words *= 2;
  while (coarse && bits.words() / cell_words > kMostCoarseCells) cell_words *= 2;
  return for_wide_cpu([&, cell_words, share] {
    return departures_in(count_cells(bits, taps, bits.size - reach, cell_words, share), cell_words,
                         bits.words(), share);
  });
}

}  // namespace keymend
