#include "decoder.hpp"

#include <algorithm>
#include <queue>
#include <stdexcept>
#include <tuple>

#include "frozen.hpp"
#include "pages.hpp"
#include "this_cpu.hpp"
#include "word.hpp"

namespace keymend::polar {
namespace {

constexpr unsigned kMaxTries = 100;  // for a segment; ten times as many mend one stall in ten
constexpr unsigned kWidestMargin = 5, kMaxCloseCalls = 128;
// For all the searches of one call, in words of LLRs. A plain walk takes about ten for each word.
constexpr uint64_t kSpareWorkAWord = 20, kSpareWork = 1 << 17;

// Words between the arrays. The top nodes read fifteen places of them, too many for one set of a cache.
constexpr size_t kStagger = 136;

// How unlikely it is, in 64ths of a nat, that a decision with this margin was wrong, or was right.
constexpr uint32_t cost_if_wrong(uint32_t margin) { return 32 + 40 * margin; }
constexpr uint32_t kCostIfRight[kWidestMargin + 1] = {44, 27, 16, 9, 5, 3};

// A set of decisions to flip: one more than its parent's.
struct Try {
  uint32_t cost, parent;
  Flip flip;

  bool operator<(const Try& other) const {
    return std::tie(cost, parent, flip.bit) > std::tie(other.cost, other.parent, other.flip.bit);
  }
};

unsigned levels_for(uint32_t words) { return words > 2 ? 32 - __builtin_clz(words - 1) : 1; }

class Decoder {
 public:
  Decoder(const Kernel& kernel, uint64_t* difference, const uint8_t* told, uint32_t words, uint32_t start)
      : kernel_(kernel),
        difference_(difference),
        told_(told),
        memory_((size_t(kLanes) << levels_for(words)) + 4 * sizeof(uint64_t) * (words + kStagger)) {
    walk_.words = words;
    walk_.levels = levels_for(words);
    walk_.llrs = memory_.data();
    auto* const received =
        reinterpret_cast<uint64_t*>(memory_.data() + (size_t(kLanes) << walk_.levels)) + kStagger;
    walk_.received = received;
    walk_.decided = received + words + kStagger;
    walk_.flips = flips_ = walk_.decided + words + kStagger;
    walk_.sums = flips_ + words;
    std::fill_n(flips_, size_t(words) + start, 0);  // and the sums of all that is known
    std::fill_n(walk_.held, kMaxLevels, kNoNode);
    // Any word with the known bits will do as the received one: the errors are its distance from the code.
    for_this_cpu([=] {
      std::copy_n(difference, words, received);
      fold_words(received, words);
    });
    spare_work_ = kSpareWorkAWord * uint64_t(words) + kSpareWork;
  }

  uint32_t tries() const { return tries_; }

  bool decode(uint32_t start, const Segment& segment, uint64_t salt) {
    list_leaves(start, segment.end);
    next_leaf_ = 0;
    flipped_.clear();  // an earlier segment is never walked again
    auto passes = [&](CloseCalls* close_calls) {
      next_leaf_ = kernel_.walk(walk_, next_leaf_, uint32_t(leaves_.size() - 1), close_calls);
      if (next_leaf_ + 1 != leaves_.size()) return false;
      add_decided(start, segment.end);
      if (check(difference_, start, segment.end, salt) == segment.check) return true;
      add_decided(start, segment.end);
      return false;
    };
    return passes(nullptr) || search(passes);
  }

 private:
  void add_decided(size_t start, size_t end) {
    for_this_cpu([=, into = difference_, decided = walk_.decided] {
      for (size_t word = start; word < end; ++word) into[word] ^= decided[word];
    });
  }

  // The last one only marks the end.
  void list_leaves(uint32_t start, uint32_t end) {
    leaves_.clear();
    for (uint32_t run_end = start; start < end;) {
      const uint8_t told = told_[start];
      if (run_end <= start) run_end = told % kLanes ? start + 1 : end_of_run(start, end);
      const unsigned aligned = __builtin_ctz(start | uint32_t(1) << (walk_.levels - 1));
      const unsigned level = std::min<unsigned>(aligned, 31 - __builtin_clz(run_end - start));
      leaves_.push_back({start, uint8_t(level), told});
      start += uint32_t(1) << level;
    }
    leaves_.push_back({end, 0, 0});
    walk_.leaves = leaves_.data();
  }

  uint32_t end_of_run(uint32_t start, uint32_t end) const {
    uint32_t at = start + 1;
    while (at + 8 <= end && word_at(told_, end, at) == told_[start] * uint64_t(0x0101010101010101)) at += 8;
    while (at < end && told_[at] == told_[start]) ++at;
    return at;
  }

  // Forgets every decision from this leaf on.
  void rewind(uint32_t leaf) {
    const uint32_t to = leaves_[leaf].start, from = leaves_[next_leaf_].start;
    for (unsigned level = walk_.levels; level > 0; --level) {
      const uint32_t half = uint32_t(1) << (level - 1), node = to >> level << level;
      if (node < to && node + 2 * half <= from) {
        for (uint32_t word = node; word < node + half; ++word) walk_.sums[word] ^= walk_.sums[word + half];
        walk_.work += half / 8;
      }
      if (walk_.held[level - 1] > to) walk_.held[level - 1] = kNoNode;
    }
    next_leaf_ = leaf;
  }

  // Walks again only from the first flip in which the two sets differ.
  void flip_only(std::vector<Flip> flips) {
    auto [ours, theirs] = std::mismatch(flips.begin(), flips.end(), flipped_.begin(), flipped_.end(),
                                        [](Flip a, Flip b) { return a.bit == b.bit; });
    rewind(std::min({next_leaf_, ours == flips.end() ? 0 : ours->leaf,
                     theirs == flipped_.end() ? kNoNode : theirs->leaf}));
    for (const auto* set : {&flipped_, &flips})
      for (Flip flip : *set) flips_[flip.bit / kLanes] ^= uint64_t(1) << flip.bit % kLanes;
    flipped_ = std::move(flips);
  }

  template <class Passes>
  bool search(Passes passes) {
    std::vector<Try> tried;
    std::priority_queue<Try> waiting;
    waiting.push({});
    std::vector<Flip> list(kMaxCloseCalls);
    while (tried.size() < kMaxTries && !waiting.empty() && spare_work_ > 0) {
      const Try next = tried.emplace_back(waiting.top());
      waiting.pop();
      std::vector<Flip> flips;
      for (size_t at = tried.size() - 1; at; at = tried[at].parent)
        flips.insert(flips.begin(), tried[at].flip);
      CloseCalls close_calls{list.data(), 0, kMaxCloseCalls, flips.empty() ? 0 : next.flip.bit + 1,
                             uint8_t(kWidestMargin)};
      const uint64_t work_before = walk_.work;
      flip_only(std::move(flips));
      ++tries_;
      const bool passed = passes(&close_calls);
      spare_work_ -= int64_t(walk_.work - work_before + leaves_.back().start - leaves_[0].start);
      if (passed) return true;
      // The first wrong decision is likelier early: each close call passed over must have been right.
      uint32_t cost = next.cost;
      for (uint32_t each = 0; each < close_calls.size; ++each) {
        cost += kCostIfRight[list[each].margin];
        waiting.push({cost + cost_if_wrong(list[each].margin), uint32_t(tried.size() - 1), list[each]});
      }
    }
    return false;
  }

  const Kernel& kernel_;
  uint64_t* const difference_;
  const uint8_t* const told_;
  Pages memory_;
  Walk walk_{};
  uint64_t* flips_;
  std::vector<Leaf> leaves_;  // of the present segment
  std::vector<Flip> flipped_;
  uint32_t next_leaf_ = 0, tries_ = 0;
  int64_t spare_work_;
};

}  // namespace

Progress decode(const Kernel& kernel, uint64_t* difference, const uint8_t* told, uint32_t words,
                uint32_t start, const std::vector<Segment>& segments, uint64_t salt) {
  bool fits = words <= uint32_t(1) << kMaxLevels && !segments.empty() && segments.back().end <= words;
  for (size_t at = 0; fits && at < segments.size(); ++at)
    fits = segments[at].end > (at ? segments[at - 1].end : start);
  if (!fits) throw std::invalid_argument("segments must rise, within a frame of at most 2^18 words");
  Step{told, told, words}.bits();

  Decoder decoder(kernel, difference, told, words, start);
  uint32_t passed = 0;
  for (; passed < segments.size() && decoder.decode(start, segments[passed], salt); ++passed)
    start = segments[passed].end;
  return {passed, decoder.tries()};
}

}  // namespace keymend::polar
