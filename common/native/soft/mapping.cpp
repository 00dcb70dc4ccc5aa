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

void survey(const int16_t* standard, size_t groups, float* clipped, float* strengths, float* covariances) {
  for_this_cpu([=] {
    constexpr Floats kTop = Floats{} + 3.f * kStepsPerDeviation;
    Floats group, means{}, products[kDimension] = {};
    for (size_t at = 0; at < groups * kDimension; at += kDimension) {
      read(standard + at, group);
      group = group > kTop ? kTop : group;
      group = group < -kTop ? -kTop : group;
      std::memcpy(clipped + at, &group, sizeof group);
      means += group;
    }
    means /= float(groups);
    for (size_t at = 0; at < groups * kDimension; at += kDimension) {
      std::memcpy(&group, clipped + at, sizeof group);
      group -= means;
      std::memcpy(clipped + at, &group, sizeof group);
      const Floats size = group < 0 ? -group : group;
      strengths[at / kDimension] =
          ((size[0] + size[1]) + (size[2] + size[3])) + ((size[4] + size[5]) + (size[6] + size[7]));
      for (unsigned place = 0; place < kDimension; ++place) products[place] += group[place] * group;
    }
    std::memcpy(covariances, products, sizeof products);
  });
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
