#include "decoder.hpp"

#include <algorithm>
#include <cstdlib>
#include <stdexcept>

#include "ldpc/edge.hpp"
#include "this_cpu.hpp"

namespace keymend::soft {
namespace {

constexpr int kBiasStep = 4;
constexpr int kFourNats = 4 * kStepsPerNat;
constexpr unsigned kLookEvery = 4;  // iterations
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
  return strong * 12 < all;
}

}  // namespace

Decoder::Decoder(const Kernel& kernel, Rows rows, const uint64_t* syndrome, uint32_t core,
                 const int16_t* sizes, size_t columns)
    : beliefs_(kernel, core), core_(core) {
  const size_t outer = columns - core;
  if (columns < core || outer > rows.ends.size() ||
      std::any_of(sizes, sizes + columns * kLanes, [](int16_t size) { return size < 0; }))
    throw std::invalid_argument("each bit of the core and of the outer rows has an LLR of zero or more");
  own_.assign(sizes, sizes + core * kLanes);
  for (uint32_t column = 0; column < core; ++column) beliefs_.set_column(column, &own_[column * kLanes]);
  sizes += own_.size();
  size_t weak = 0;
  if (are_weak(sizes, outer * kLanes))
    while (weak < outer && rows.ends[weak] - (weak ? rows.ends[weak - 1] : 0) <= kMostWeakEdges) ++weak;
  int16_t* const weights = beliefs_.add_rows(rows, syndrome, outer, weak);
  note_checks(rows, syndrome, outer);
  for (size_t at = 0; at < weak * kLanes; ++at) weights[at] = bias(sizes[at]);
  for (size_t at = weak * kLanes; at < outer * kLanes; ++at) weights[at] = std::min(sizes[at], kSure);
  for_this_cpu([=] {
    constexpr uint16_t kBits[] = {1,   2,   4,    8,    16,   32,   64,    128,
                                  256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
    for (size_t at = 0; at < outer * kLanes; at += 16) {
      const uint16_t odd = uint16_t(syndrome[at / kLanes] >> at % kLanes);
      for (unsigned lane = 0; lane < 16; ++lane)
        weights[at + lane] = odd & kBits[lane] ? int16_t(-weights[at + lane]) : weights[at + lane];
    }
  });
}

void Decoder::reveal(Rows rows, const uint64_t* syndrome) {
  beliefs_.add_rows(rows, syndrome);
  note_checks(rows, syndrome, 0);
}

void Decoder::note_checks(const Rows& rows, const uint64_t* syndrome, size_t first) {
  for (size_t row = first, edge = first ? rows.ends[first - 1] : 0; row < rows.ends.size(); ++row) {
    while (edge < rows.ends[row]) checks_.edges.push_back(rows.edges[edge++]);
    checks_.ends.push_back(uint32_t(checks_.edges.size()));
    syndrome_.push_back(syndrome[row]);
  }
}

// About the mean of 1 - tanh |LLR / 2|.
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

uint64_t Decoder::count_unsatisfied() const {
  const std::vector<uint64_t> words = pattern();
  uint64_t count = 0;
  for (size_t row = 0, edge = 0; row < syndrome_.size(); ++row) {
    uint64_t parity = syndrome_[row];
    for (; edge < checks_.ends[row]; ++edge) parity ^= edge_word(words.data(), checks_.edges[edge]);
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

Run Decoder::run(unsigned max_iterations, unsigned patience, double progress) {
  Run run{0, 0, mean_doubt(), 0, 0};
  double mark = run.doubt;
  for (unsigned marked = 0; run.iterations < max_iterations && run.iterations < marked + patience;) {
    beliefs_.iterate();
    if (++run.iterations % kLookEvery == 0) run.doubt = mean_doubt();
    if (run.doubt < kNearlyDone && count_unsatisfied() == 0) return run;
    if (mark - run.doubt > progress * run.doubt * (1 - run.doubt)) mark = run.doubt, marked = run.iterations;
  }
  run.unsatisfied_checks = count_unsatisfied();
  compare_with_channel(run);
  return run;
}

}  // namespace keymend::soft
