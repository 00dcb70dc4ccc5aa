#include "decoder.hpp"

#include <algorithm>
#include <stdexcept>

#include "ldpc/decoder.hpp"
#include "ldpc/edge.hpp"
#include "polar/frozen.hpp"
#include "this_cpu.hpp"

namespace keymend::tree {
namespace {

constexpr unsigned kMaxIterations = 250, kPatience = 10;
constexpr size_t kStagger = 320;  // So many bytes between levels keep them in different sets of a cache.

void require_fit(bool fits) {
  if (!fits) throw std::invalid_argument("a leaf or its rows do not fit the frame");
}

// Layered belief propagation on one leaf.
class LeafDecoder {
 public:
  LeafDecoder(Kernels kernels, const Leaf& leaf, uint64_t* errors)
      : ldpc_(kernels.ldpc),
        tree_(kernels.tree),
        leaf_(leaf),
        outer_(leaf.words - leaf.core),
        errors_(errors),
        shifts_(leaf.words),
        reads_(find_reads(leaf.edges, begin_of(leaf.rows), shifts_)),
        state_(size_t(leaf.words) * kColumnBytes + reads_.size() * kLanes) {}

  Progress run(const int8_t* llrs) {
    tree_.lay_out(llrs, shifts_.data(), leaf_.words, state_.data());
    std::fill_n(messages(), size_t(begin_of(leaf_.rows)) * kLanes, 0);
    // The rows are updated in runs that are all short or all long, and all outer or all of the core.
    std::vector<uint32_t> runs{0};
    for (uint32_t row = 1; row <= leaf_.rows; ++row)
      if (row == leaf_.rows || row == outer_ || is_short(row) != is_short(row - 1)) runs.push_back(row);
    Progress progress;
    // Most outer checks stay at odds with their own bits, so a leaf that has them seems to gain more slowly.
    const unsigned least_gain = outer_ ? 1000 : 250;
    uint64_t mean = 0, best = UINT64_MAX;
    for (unsigned done = 0, idle = 0; done < kMaxIterations && idle < kPatience && leaf_.rows; ++done) {
      uint64_t at_odds = 0, in_core = 0;
      for (size_t run = 1; run < runs.size(); ++run)
        (runs[run] > outer_ ? in_core : at_odds) += iterate(runs[run - 1], runs[run]);
      progress.work += begin_of(leaf_.rows);
      // Reading the errors takes time, so it waits until few of the core's checks are at odds.
      if (in_core < 3 * (leaf_.rows - outer_) + 40 && !read_errors(1)) return progress;
      mean = done ? mean / 2 + 8 * (at_odds + in_core) : 16 * (at_odds + in_core);
      idle = mean + mean / least_gain < best ? 0 : idle + 1;
      if (!idle) best = mean;
    }
    progress.unsatisfied = read_errors(UINT64_MAX);
    return progress;
  }

 private:
  uint32_t begin_of(uint32_t row) const { return row ? leaf_.row_ends[row - 1] : 0; }
  int8_t* messages() const { return state_.data() + size_t(leaf_.words) * kColumnBytes; }

  bool is_short(uint32_t row) const { return begin_of(row + 1) - begin_of(row) - 2 <= kLongestShortRow - 2; }

  uint64_t iterate(uint32_t from, uint32_t to) const {
    const auto rule = is_short(from) ? tree_.iterate_short[from < outer_] : ldpc_.iterate;
    return rule({&phi_tables(), reads_.data(), nullptr, leaf_.row_ends, leaf_.syndrome, to, state_.data(),
                 messages(), from});
  }

  uint64_t unsatisfied_in(uint32_t row) const {
    uint64_t parity = leaf_.syndrome[row];
    for (uint32_t edge = begin_of(row); edge < leaf_.row_ends[row]; ++edge)
      parity ^= edge_word(errors_, leaf_.edges[edge]);
    return parity;
  }

  // Returns how many checks of the core fail, or `enough`. If none does, the outer words follow from the
  // core.
  uint64_t read_errors(uint64_t enough) {
    ldpc_.decide(state_.data(), leaf_.core, errors_);
    return for_this_cpu([&] {
      for (uint32_t word = 0; word < leaf_.core; ++word)
        errors_[word] = rotate_left(errors_[word], shifts_[word]);
      uint64_t failed = 0;
      for (uint32_t row = outer_; row < leaf_.rows && failed < enough; ++row)
        failed += count_ones(unsatisfied_in(row));
      for (uint32_t row = 0; row < outer_ && !failed; ++row) errors_[leaf_.core + row] ^= unsatisfied_in(row);
      return failed;
    });
  }

  const keymend::Kernel& ldpc_;
  const Kernel& tree_;
  const Leaf& leaf_;
  const uint32_t outer_;
  uint64_t* const errors_;
  std::vector<uint8_t> shifts_;
  const std::vector<uint32_t> reads_;
  const Pages state_;
};

struct Walk {
  Kernels kernels;
  const Frame& frame;
  const std::vector<Leaf>& leaves;
  uint32_t next_word;
  Progress progress;

  // Says whether the node is done. `llrs` are its own, and its descendants' go to `spare`.
  bool visit(uint32_t node, uint32_t start, uint32_t words, const int8_t* llrs, int8_t* spare) {
    const Leaf& leaf = leaves[progress.passed];
    if (start == next_word && words == leaf.words && node > 1) return try_leaf(leaf, llrs);
    require_fit(node < kUnits);
    const uint32_t half = words / 2;
    uint64_t* const errors = frame.errors + start;
    for (uint32_t second = 0; second < 2; ++second) {
      if (next_word >= start + half * (second + 1)) continue;
      if (progress.passed == leaves.size()) return false;
      if (const Leaf& next = leaves[progress.passed]; next.core || next.words != half)
        kernels.tree.step({llrs, frame.bobs_bits, frame.priors, second ? errors : nullptr,
                           frame.roundings[node], half, spare});
      if (!visit(2 * node + second, start + half * second, half, spare,
                 spare + size_t(half) * kLanes + kStagger))
        return false;
    }
    for_this_cpu([=] {
      for (size_t word = 0; word < half; ++word) errors[word] ^= errors[half + word];
    });
    return true;
  }

  bool try_leaf(const Leaf& leaf, const int8_t* llrs) {
    const Progress run = decode_leaf(kernels, leaf, llrs, frame.errors + next_word);
    progress.work += run.work, progress.unsatisfied = run.unsatisfied;
    const uint32_t end = next_word + leaf.words;
    if (leaf.core &&
        (run.unsatisfied || polar::check(frame.errors, next_word, end, frame.salt) != leaf.check))
      return false;
    next_word = end, ++progress.passed;
    return true;
  }
};

}  // namespace

Progress decode_leaf(Kernels kernels, const Leaf& leaf, const int8_t* llrs, uint64_t* errors) {
  require_fit(leaf.core <= leaf.words && leaf.words - leaf.core <= leaf.rows);
  if (!leaf.core) return std::copy_n(leaf.syndrome, leaf.words, errors), Progress{};
  require_fit(leaf.words <= kMaxLeafWords);
  for (uint32_t row = 0; row < leaf.rows; ++row)
    require_fit(leaf.row_ends[row] > (row ? leaf.row_ends[row - 1] : 0));
  return LeafDecoder(kernels, leaf, errors).run(llrs);
}

Progress decode(Kernels kernels, const Frame& frame, uint32_t start, const std::vector<Leaf>& leaves) {
  require_fit(frame.words % kUnits == 0 && start < frame.words && !leaves.empty());
  const Pages llrs(size_t(frame.words) * kLanes + 8 * kStagger);
  Walk walk{kernels, frame, leaves, start, {}};
  walk.visit(1, 0, frame.words, nullptr, llrs.data());
  return walk.progress;
}

}  // namespace keymend::tree
