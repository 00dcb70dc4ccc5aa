#include "mapping.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <numeric>
#include <utility>
#include <vector>

#include "this_cpu.hpp"

namespace keymend::soft {
namespace {

typedef float Floats __attribute__((vector_size(32)));
typedef int32_t Ints __attribute__((vector_size(32)));
typedef int16_t Shorts __attribute__((vector_size(16)));

constexpr float kStepsPerTold = 127 / (4 * 2.8284271f);  // u y* has the deviation sqrt(8)
constexpr int kStrata = 256, kStratumSteps = kStepsPerDeviation / 32;
constexpr unsigned kCells = 1 << 16, kTailCells = 64;

// e_i e_j is this times e_(i xor j), by the construction of Cayley and Dickson.
constexpr float sign_of(unsigned i, unsigned j, unsigned half = kDimension / 2) {
  if (half == 0) return 1;
  const unsigned a = i % half, b = j % half;
  const float conjugate = b ? -1 : 1;
  if (i < half) return j < half ? sign_of(a, b, half / 2) : sign_of(b, a, half / 2);
  return j < half ? conjugate * sign_of(a, b, half / 2) : -conjugate * sign_of(b, a, half / 2);
}

template <size_t I, size_t... K>
inline void add_term(const Floats& a, const Floats& b, Floats& product, std::index_sequence<K...>) {
  constexpr Floats signs{sign_of(I, I ^ K)...};
  product += a[I] * signs * Floats{b[I ^ K]...};
}

template <size_t... I>
inline void multiply(const Floats& a, const Floats& b, Floats& product, std::index_sequence<I...> all) {
  product = Floats{};
  (add_term<I>(a, b, product, all), ...);
}

inline void multiply(const Floats& a, const Floats& b, Floats& product) {
  multiply(a, b, product, std::make_index_sequence<kDimension>());
}

template <class Number>
inline void read(const Number* numbers, Floats& floats) {
  Ints whole;
  for (unsigned place = 0; place < kDimension; ++place) whole[place] = numbers[place];
  floats = __builtin_convertvector(whole, Floats);
}

// Rounded away from zero at a half.
template <class Number>
inline void write(const Floats& floats, float limit, Number* numbers) {
  const Floats top = Floats{} + limit, low = floats > top ? top : floats, inside = low < -top ? -top : low;
  const Ints twice = __builtin_convertvector(inside * 2, Ints), whole = twice - twice / 2;
  for (unsigned place = 0; place < kDimension; ++place) numbers[place] = Number(whole[place]);
}

// The x that a Gaussian number exceeds with this chance, at most a half. Newton's method, on its logarithm.
double upper_quantile(double chance) {
  double x = std::sqrt(-2 * std::log(2 * chance));
  for (int step = 0; step < 4; ++step) {
    const double tail = std::erfc(x / std::sqrt(2.0)) / 2;
    x += std::log(tail / chance) * tail * std::sqrt(2 * M_PI) * std::exp(x * x / 2);
  }
  return x;
}

// Equally likely cells of the Gaussian. Those in the tails are wide, so more entropy picks a point in them.
class Cells {
 public:
  Cells(const uint8_t* spare, size_t bytes) : spare_(spare), bytes_(bytes - sizeof(uint32_t)) {}

  float operator[](unsigned cell) {
    const unsigned from_end = (cell ^ -(cell / (kCells / 2))) % (kCells / 2);
    const float size = from_end < kTailCells ? within(from_end) : middles_[from_end];
    return size * (float(cell / (kCells / 2)) * 2 - 1);
  }

 private:
  static const float* middles() {
    static const auto table = [] {
      std::vector<float> sizes(kCells / 2);
      for (unsigned cell = 0; cell < sizes.size(); ++cell)
        sizes[cell] = float(upper_quantile((cell + 0.5) / kCells));
      return sizes;
    }();
    return table.data();
  }

  float within(unsigned cell) {
    uint32_t point;
    std::memcpy(&point, spare_ + std::exchange(used_, used_ + sizeof point) % bytes_, sizeof point);
    return float(upper_quantile((cell + (point + 0.5) / 0x1p32) / kCells));
  }

  const float* const middles_ = middles();
  const uint8_t* spare_;
  size_t bytes_, used_ = 0;
};

inline uint8_t stratum_of(int16_t standard) {
  return unsigned(std::clamp(standard + kStrata / 2 * kStratumSteps, 0, kStrata * kStratumSteps - 1)) /
         kStratumSteps;
}

// Deals one place's draws out to its samples: the lowest to the first stratum, and so on. Within a stratum
// they keep their own, random, order. Each loop is kept short, so that no load waits for a store's address.
class Dealer {
 public:
  explicit Dealer(size_t groups) : ranks_(kCells), scratch_(groups), queues_(groups), by_rank_(groups) {}

  void deal(const std::vector<uint8_t>& strata, std::vector<uint16_t>& draws) {
    const size_t size = draws.size();
    uint16_t *const draw = draws.data(), *const ranks = ranks_.data(), *const at = scratch_.data();
    uint16_t* const queues = queues_.data();
    std::array<uint16_t, kStrata + 1> starts{};
    for (uint8_t stratum : strata) ++starts[stratum + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (int stratum = 0; stratum < kStrata; ++stratum)
      std::fill(by_rank_.begin() + starts[stratum], by_rank_.begin() + starts[stratum + 1], uint8_t(stratum));
    std::fill(ranks_.begin(), ranks_.end(), 0);
    for (size_t i = 0; i < size; ++i) at[i] = ranks[draw[i]]++;
    accumulate_ranks();
    for (size_t i = 0; i < size; ++i) at[i] = by_rank_[ranks[draw[i]] - at[i] - 1];
    auto next = starts;
    for (size_t i = 0; i < size; ++i) at[i] = next[at[i]]++;
    for (size_t i = 0; i < size; ++i) queues[at[i]] = draw[i];
    for (size_t i = 0; i < size; ++i) draw[i] = queues[starts[strata[i]]++];
  }

 private:
  // Running sums, four at a time. None passes 16 bits.
  void accumulate_ranks() {
    constexpr uint64_t kEach = 0x0001000100010001;
    for (uint64_t cell = 0, below = 0, four; cell < kCells; cell += 4) {
      std::memcpy(&four, &ranks_[cell], sizeof four);
      const uint64_t within = four * kEach, sums = within + below * kEach;
      std::memcpy(&ranks_[cell], &sums, sizeof sums);
      below += within >> 48;
    }
  }

  std::vector<uint16_t> ranks_, scratch_, queues_;
  std::vector<uint8_t> by_rank_;
};

typedef float Scores __attribute__((vector_size(16)));  // the last is unused
typedef std::array<std::array<Scores, kStrata>, kDimension> ScoreTable;

// The sums of each score over the cells below each edge. The integral of a Hermite polynomial under the
// Gaussian density is the polynomial before it, times the density.
const std::vector<Scores>& scores_below() {
  static const auto table = [] {
    std::vector<Scores> sums(kCells + 1);
    for (unsigned edge = 1; edge <= kCells / 2; ++edge) {
      const float x = float(upper_quantile(double(edge) / kCells));
      const float weight = -float(kCells / std::sqrt(2 * M_PI)) * std::exp(-x * x / 2);
      sums[kCells - edge] = weight * Scores{1, x / std::sqrt(2.f), (x * x - 1) / std::sqrt(6.f)};
      sums[edge] = sums[kCells - edge] * Scores{1, -1, 1};
    }
    return sums;
  }();
  return table;
}

// For each place and stratum, the mean scores of the cells that its ranks stand for.
ScoreTable scores_of(const std::vector<uint8_t>& strata) {
  uint32_t counts[kDimension][kStrata] = {};
  for (size_t at = 0; at < strata.size(); at += kDimension)
    for (unsigned place = 0; place < kDimension; ++place) ++counts[place][strata[at + place]];
  const auto& below = scores_below();
  ScoreTable scores{};
  for (unsigned place = 0; place < kDimension; ++place)
    for (size_t stratum = 0, rank = 0, low = 0; stratum < kStrata; ++stratum) {
      if (!counts[place][stratum]) continue;
      rank += counts[place][stratum];
      const size_t high = rank * kCells / (strata.size() / kDimension);
      scores[place][stratum] = (below[high] - below[low]) / float(high - low);
      low = high;
    }
  return scores;
}

struct Anchor {
  uint32_t hash, end;  // of a window; no window ends at 0
};

// A short loop may have no window with a small hash, so a piece without one gets an anchor at its end.
std::vector<Anchor> anchors_of(const int16_t* numbers, size_t size, unsigned window) {
  constexpr uint64_t kMixer = 0x9e3779b97f4a7c15;
  constexpr size_t kWindowsAPiece = 8;
  const unsigned shift = 64 / window;
  const uint64_t small = UINT64_MAX / window;
  std::vector<Anchor> anchors;
  anchors.reserve(size / window * 9 / 8);
  uint64_t rolling = 0, hash = 0;
  for (size_t at = 0; at < size;) {
    Anchor chosen[kWindowsAPiece * 64];
    size_t count = 0;
    for (const size_t stop = std::min(at + kWindowsAPiece * window, size); at < stop;
         count += hash <= small) {
      rolling = (rolling << shift) + uint16_t(numbers[at]);
      hash = (rolling + 1) * kMixer;
      chosen[count] = {uint32_t(hash >> 26), uint32_t(++at)};
    }
    anchors.insert(anchors.end(), chosen, chosen + std::max<size_t>(count, 1));
  }
  return anchors;
}

}  // namespace

void standardise(const int16_t* samples, size_t groups, int16_t* standard) {
  for_this_cpu([=] {
    int64_t sums[kDimension] = {}, squares[kDimension] = {};
    for (size_t at = 0; at < groups * kDimension; at += kDimension)
      for (unsigned place = 0; place < kDimension; ++place)
        sums[place] += samples[at + place], squares[place] += samples[at + place] * samples[at + place];
    Floats means, gains, group;
    for (unsigned place = 0; place < kDimension; ++place) {
      const int64_t spread = int64_t(groups) * squares[place] - sums[place] * sums[place];
      means[place] = float(double(sums[place]) / double(groups));
      gains[place] = spread ? float(double(kStepsPerDeviation * groups) / std::sqrt(double(spread))) : 0;
    }
    for (size_t at = 0; at < groups * kDimension; at += kDimension) {
      read(samples + at, group);
      write((group - means) * gains, 8 * kStepsPerDeviation, standard + at);
    }
  });
}

void gaussianise(const int16_t* standard, size_t groups, const uint8_t* entropy, float* gaussian) {
  for_this_cpu([=] {
    Dealer dealer(groups);
    Cells cells(entropy + 16 * groups, entropy_bytes(groups) - 16 * groups);
    std::vector<uint8_t> strata(groups);
    std::vector<uint16_t> draws(groups);
    for (unsigned place = 0; place < kDimension; ++place) {
      uint8_t* const stratum = strata.data();
      for (size_t group = 0; group < groups; ++group)
        stratum[group] = stratum_of(standard[group * kDimension + place]);
      std::memcpy(draws.data(), entropy + 2 * groups * place, 2 * groups);
      dealer.deal(strata, draws);
      for (size_t group = 0; group < groups; ++group)
        gaussian[group * kDimension + place] = cells[draws[group]];
    }
  });
}

Survey survey(const int16_t* standard, size_t groups) {
  const size_t symbols = groups * kDimension / 2;
  std::vector<float> series(kSeries * symbols);
  return for_this_cpu([=, &series] {
    std::vector<uint8_t> strata(groups * kDimension);
    std::transform(standard, standard + strata.size(), strata.begin(), stratum_of);
    const auto scores = scores_of(strata);
    Floats in_groups[kDimension] = {}, values;
    Scores in_symbols[kScores] = {};
    const uint8_t* stratum = strata.data();
    float* out = series.data();
    for (size_t group = 0; group < groups; ++group) {
      for (unsigned place = 0; place < kDimension; place += 2, stratum += 2, ++out) {
        const Scores i = scores[place][stratum[0]], q = scores[place + 1][stratum[1]];
        out[0] = values[place] = i[0], out[symbols] = values[place + 1] = q[0];
        out[2 * symbols] = i[1], out[3 * symbols] = q[1], out[4 * symbols] = i[0] * q[0];
        for (unsigned order = 0; order < kScores; ++order) in_symbols[order] += i[order] * q;
      }
      for (unsigned place = 0; place < kDimension; ++place) in_groups[place] += values[place] * values;
    }
    Survey found{std::move(series), {}, {}};
    for (const Floats& row : in_groups)
      for (unsigned place = 0; place < kDimension; ++place) found.in_groups.push_back(row[place]);
    for (const Scores& row : in_symbols)
      for (unsigned order = 0; order < kScores; ++order) found.in_symbols.push_back(row[order]);
    return found;
  });
}

std::vector<uint32_t> find_repeats(const int16_t* numbers, size_t size, unsigned window, size_t shortest,
                                   size_t most) {
  const auto anchors = anchors_of(numbers, size, window);
  // Open addressing, at most half full. A slot holds the latest anchor with its hash.
  std::vector<Anchor> table(2 * anchors.size() + 1);
  const auto home = [&](const Anchor& anchor) { return uint64_t(anchor.hash) * table.size() >> 32; };
  std::vector<uint32_t> found;
  size_t reported = 0;
  for (size_t index = 0; index < anchors.size() && found.size() < 3 * most; ++index) {
    __builtin_prefetch(&table[home(anchors[std::min(index + 16, anchors.size() - 1)])]);
    const Anchor anchor = anchors[index];
    size_t slot = home(anchor);
    while (table[slot].end && table[slot].hash != anchor.hash) slot = (slot + 1) % table.size();
    const size_t earlier = std::exchange(table[slot], anchor).end, lag = anchor.end - earlier;
    if (!earlier || anchor.end <= reported) continue;
    size_t start = anchor.end, end = anchor.end;
    while (start > std::max(lag, reported) && numbers[start - 1] == numbers[start - 1 - lag]) --start;
    while (end < size && numbers[end] == numbers[end - lag]) ++end;
    if (end - start >= shortest) {
      found.insert(found.end(), {uint32_t(start - lag), uint32_t(start), uint32_t(end - start)});
      reported = end;
    } else if (end - start > 4 * window) {
      // A long match that is still too short is not walked again, or the time could be quadratic.
      while (index + 1 < anchors.size() && anchors[index + 1].end < end) ++index;
    }
  }
  return found;
}

void tell(const float* gaussian, const uint8_t* signs, size_t groups, int8_t* told) {
  for_this_cpu([=] {
    constexpr Floats kConjugate{1, -1, -1, -1, -1, -1, -1, -1}, kOnes{1, 1, 1, 1, 1, 1, 1, 1};
    constexpr Ints kBits{128, 64, 32, 16, 8, 4, 2, 1};
    Floats y, product;
    for (size_t group = 0; group < groups; ++group) {
      std::memcpy(&y, gaussian + group * kDimension, sizeof y);
      multiply((kBits & signs[group]) != 0 ? -kOnes : kOnes, y * kConjugate, product);
      write(product * kStepsPerTold, 127, told + group * kDimension);
    }
  });
}

void hear(const int8_t* told, const int16_t* standard, size_t groups, int16_t* heard) {
  for_this_cpu([=] {
    Floats message, x, product;
    for (size_t at = 0; at < groups * kDimension; at += kDimension) {
      read(told + at, message), read(standard + at, x);
      multiply(message, x, product);
      write(product / 128, 0x7fff, heard + at);
    }
  });
}

}  // namespace keymend::soft
