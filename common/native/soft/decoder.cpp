#include "decoder.hpp"

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>

#include "ldpc/edge.hpp"
#include "this_cpu.hpp"

namespace keymend::soft {
namespace {

constexpr int kBiasStep = 4;
constexpr int kFourNats = 4 * kStepsPerNat;
constexpr unsigned kLookEvery = 4, kWindow = 2;  // iterations, and looks
constexpr double kNearlyDone = 0.02;
constexpr size_t kStride = 17;

// tanh(LLR / 2) in fractions of 2^15. The table is sums and products alone, so it is the same everywhere.
int16_t bias(int size) {
  static const auto table = [] {
    constexpr int64_t kOne = int64_t(1) << 30, kFirst = 2097149;  // tanh(2^-9)
    std::vector<int16_t> biases(kSure / kBiasStep + 1);
    int64_t value = 0;
    for (int16_t& entry : biases) {
      entry = int16_t(std::min<int64_t>((value + (1 << 14)) >> 15, 0x7fff));
      value = ((value + kFirst) << 30) / (kOne + (value * kFirst >> 30));
    }
    return biases;
  }();
  return table[(std::min<int>(size, kSure) + kBiasStep / 2) / kBiasStep];
}

int signed_bias(int llr) { return llr < 0 ? -bias(-llr) : bias(llr); }

// Whether nearly all that the LLRs tell comes from those that a weak row's rule can carry.
bool are_weak(const int16_t* sizes, size_t count) {
  int64_t all = 0, strong = 0;
  for (size_t at = 0; at < count; at += kStride) {
    const int64_t told = int64_t(bias(sizes[at])) * bias(sizes[at]);
    all += told, strong += sizes[at] > 3 * kStepsPerNat ? told : 0;
  }
  if (getenv("WEAK")) return atoi(getenv("WEAK"));
  return strong * 12 < all;
}

}  // namespace

Decoder::Decoder(const Kernel& kernel, std::vector<uint32_t> edges, std::vector<uint32_t> row_ends, uint32_t core,
                 const int16_t* sizes, size_t columns)
    : beliefs_(kernel, std::move(edges), std::move(row_ends), core), core_(core), outer_(columns - core) {
  const std::vector<uint32_t>& ends = beliefs_.row_ends();
  if (columns < core || outer_ > ends.size() || *std::min_element(sizes, sizes + columns * kLanes) < 0)
    throw std::invalid_argument("each bit of the core and of the outer rows has an LLR of zero or more");
  own_.assign(sizes, sizes + core * kLanes);
  for (uint32_t column = 0; column < core; ++column) beliefs_.set_column(column, &own_[column * kLanes]);
  sizes += own_.size();
  if (are_weak(sizes, outer_ * kLanes))
    while (weak_ < outer_ && ends[weak_] - (weak_ ? ends[weak_ - 1] : 0) <= kMostWeakEdges) ++weak_;
  int16_t* const weights = beliefs_.weights(0);
  for (size_t at = 0; at < weak_ * kLanes; ++at) weights[at] = bias(sizes[at]);
  for (size_t at = weak_ * kLanes; at < outer_ * kLanes; ++at) weights[at] = std::min(sizes[at], kSure);
}

void Decoder::take_rows(const uint64_t* syndrome, size_t rows) {
  const size_t used = beliefs_.rows_used();
  if (rows < std::max(used, outer_) || rows > beliefs_.row_ends().size())
    throw std::invalid_argument("a run has all outer rows, and those of the run before");
  for_this_cpu([=, weights = beliefs_.weights(0), outer = outer_] {
    for (size_t at = used * kLanes; at < outer * kLanes; at += 16) {
      const uint16_t odd = uint16_t(syndrome[at / kLanes] >> at % kLanes);
      constexpr uint16_t kBits[] = {1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
      for (unsigned lane = 0; lane < 16; ++lane)
        weights[at + lane] = odd & kBits[lane] ? int16_t(-weights[at + lane]) : weights[at + lane];
    }
  });
  for (size_t row = std::max(used, outer_); row < rows; ++row) beliefs_.set_parities(row, syndrome[row]);
  beliefs_.use_rows(rows, weak_);
}

// About 1 - tanh |LLR / 2|, over the core: from 1 where nothing is known, down to 0.
double Decoder::mean_doubt() const {
  const int64_t sum = for_this_cpu([first = beliefs_.llrs(0), core = core_] {
    int64_t total = 0;
    for (const int16_t* llrs = first; llrs < first + core * kColumnBytes / 2; llrs += kColumnBytes / 2) {
      int32_t column = 0;
      for (unsigned lane = 0; lane < kLanes; ++lane) {
        const int16_t near = std::clamp<int16_t>(llrs[lane], -kFourNats, kFourNats);
        const int16_t distance = int16_t(kFourNats - std::abs(near));
        column += distance * distance;
      }
      total += column;
    }
    return total;
  });
  return double(sum) / kFourNats / kFourNats / kLanes / core_;
}

std::vector<uint64_t> Decoder::pattern() const {
  std::vector<uint64_t> words(core_);
  for (uint32_t column = 0; column < core_; ++column) words[column] = beliefs_.decide(column);
  return words;
}

uint64_t Decoder::count_unsatisfied(const uint64_t* syndrome) const {
  const std::vector<uint64_t> words = pattern();
  const std::vector<uint32_t>&edges = beliefs_.edges(), &ends = beliefs_.row_ends();
  uint64_t count = 0;
  for (size_t row = outer_, edge = row ? ends[row - 1] : 0; row < beliefs_.rows_used(); ++row) {
    uint64_t parity = syndrome[row];
    for (; edge < ends[row]; ++edge) parity ^= edge_word(words.data(), edges[edge]);
    count += count_ones(parity);
  }
  return count;
}

void Decoder::compare_with_channel(Run& run) const {
  int64_t sum = 0, squares = 0;
  for (uint32_t column = 0; column < core_; ++column)
    for (unsigned lane = 0; lane < kLanes; ++lane) {
      const int own = own_[column * kLanes + (lane + beliefs_.rotation(column)) % kLanes];
      const int both = signed_bias(own) * signed_bias(beliefs_.llrs(column)[lane] - own) / (1 << 15);
      sum += both, squares += both * both;
    }
  run.agreement = double(sum) / (1 << 15), run.expected = double(squares) / (1 << 30);
}

Run Decoder::run(const uint64_t* syndrome, size_t rows, unsigned max_iterations, double pace) {
  take_rows(syndrome, rows);
  Run run{};
  std::vector<double> doubts{mean_doubt()};
  while (run.iterations < max_iterations) {
    beliefs_.iterate();
    const bool look = ++run.iterations % kLookEvery == 0;
    if (look) doubts.push_back(mean_doubt());
    if (look && getenv("V")) printf("%.4f ", doubts.back()), fflush(stdout);
    if (doubts.back() < kNearlyDone && count_unsatisfied(syndrome) == 0) return run;
    if (look && doubts.size() > kWindow) {
      const double before = doubts[doubts.size() - 1 - kWindow], now = doubts.back();
      if (before - now <= pace * kWindow * kLookEvery * now * (1 - now)) break;
    }
  }
  run.unsatisfied_checks = count_unsatisfied(syndrome);
  compare_with_channel(run);
  return run;
}

}  // namespace keymend::soft
