#include "patterns.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>

namespace keymend {
namespace {

using Wide = unsigned __int128;
using Votes = std::map<Taps, size_t>;

constexpr size_t kShortestGap = 512, kLongestProbedPeriod = 4096, kMostProbes = 2048;
constexpr unsigned kAlwaysCompared = 11;  // bits, after which a branch is easy to predict
constexpr size_t kSampledWords = 512, kNearestLag = 5, kSuspectDeviations = 4;
constexpr size_t kWindows = 128, kWindowBits = 128, kMostStages = 40;
constexpr size_t kLongestLoop = 1 << 16, kPairsALag = 96, kRowsToJudgeBy = 1024;

// A landmark that comes again shows a repeat, and its distance.
void add_repeats(const uint64_t* marks, const uint32_t* positions, size_t count, Votes& votes) {
  size_t slots = 64;
  while (slots < 4 * count) slots *= 2;
  std::vector<uint32_t> latest(slots);  // 1 more than the index of a mark
  for (size_t index = 0; index < count; ++index) {
    size_t slot = marks[index] & (slots - 1);
    while (latest[slot] && marks[latest[slot] - 1] != marks[index]) slot = (slot + 1) & (slots - 1);
    if (latest[slot]) ++votes[{positions[index] - positions[latest[slot] - 1]}];
    latest[slot] = uint32_t(index + 1);
  }
}

// A short loop may have no landmark at all, so the long gaps between them are searched bit by bit.
void add_short_loops(const Stream& bits, const uint32_t* positions, size_t count, Votes& votes) {
  const size_t step = std::max(kShortestGap, bits.size / kMostProbes), gap = std::max(kShortestGap, step / 2);
  for (size_t index = 0; index <= count; ++index) {
    const size_t start = index ? positions[index - 1] : 0, end = index < count ? positions[index] : bits.size;
    for (size_t at = start + 2 * kLanes; at + gap < end + 2 * kLanes; at += step) {
      const uint64_t word = bits.from(at);
      const size_t longest = std::min(kLongestProbedPeriod, end - at - kLanes);
      for (size_t first = 1; first <= longest; first += kLanes) {
        // Tries 64 distances at once. Few of them outlast the word's first bits.
        const uint64_t later[] = {bits.from(at + first), bits.from(at + first + kLanes)};
        uint64_t alike = ~uint64_t(0);
        const auto compare = [&](unsigned lane) {
          alike &= Stream::shifted(later, lane) ^ ((word >> (63 - lane) & 1) - 1);
        };
        for (unsigned lane = 0; lane < kAlwaysCompared; ++lane) compare(lane);
        for (unsigned lane = kAlwaysCompared; lane < kLanes && alike; ++lane) compare(lane);
        if (!alike) continue;
        ++votes[{uint32_t(first + __builtin_clzll(alike))}];
        break;
      }
    }
  }
}

// Short words that are each read twice have no landmark in common. A sample shows if one lag stands out.
void add_near_lag(const Stream& bits, Votes& votes) {
  uint64_t unlike[2 * kLanes] = {};
  size_t sampled = 0;
  for (size_t at = 0; at + 3 <= bits.size / kLanes;
       at += bits.words() / kSampledWords + 1, sampled += kLanes) {
    const uint64_t* const word = bits.data() + at;
    for (size_t ahead = 0; ahead < 2; ++ahead)
      for (uint64_t by = 0; by < kLanes; ++by)
        unlike[ahead * kLanes + by] +=
            __builtin_popcountll(word[0] ^ (word[ahead] << by | word[ahead + 1] >> 1 >> (63 - by)));
  }
  const uint64_t *const first = unlike + kNearestLag, *const last = std::end(unlike);
  const double mean = std::accumulate(first, last, 0.0) / double(last - first);
  const uint64_t* const farthest = std::max_element(first, last, [&](uint64_t one, uint64_t other) {
    return std::abs(one - mean) < std::abs(other - mean);
  });
  if (std::abs(*farthest - mean) > kSuspectDeviations * std::sqrt(sampled / 4.0))
    ++votes[{uint32_t(farthest - unlike)}];
}

// Berlekamp and Massey's algorithm finds the shortest shift register that gives a window of changes. The same
// register gives the bits themselves, or their inverse.
void add_register(const Stream& bits, size_t start, Votes& votes) {
  Wide taps = 1, before = 1, seen = 0;
  size_t stages = 0;
  for (size_t at = 0, since = 1; at < kWindowBits && stages <= kMostStages; ++at, ++since) {
    seen = seen << 1 | (bits.bit(start + at) ^ bits.bit(start + at + 1));
    if (!__builtin_parityll(uint64_t(taps & seen) ^ uint64_t((taps & seen) >> 64))) continue;
    const Wide mended = taps ^ before << std::min(since, kWindowBits - 1);
    if (2 * stages <= at) stages = at + 1 - stages, before = taps, since = 0;
    taps = mended;
  }
  if (stages > kMostStages) return;
  while (stages && !(taps >> stages & 1)) --stages;
  Taps rule;
  for (size_t tap = 1; tap <= stages; ++tap)
    if (taps >> (stages - tap) & 1) rule.push_back(uint32_t(tap));
  if (!rule.empty()) ++votes[rule];
}

}  // namespace

Suspects suspect_rules(const Stream& bits, const uint64_t* marks, const uint32_t* positions, size_t count,
                       size_t most) {
  Votes votes;
  for_wide_cpu([&] {
    add_near_lag(bits, votes);
    add_repeats(marks, positions, count, votes);
    add_short_loops(bits, positions, count, votes);
    const size_t step = std::max(bits.size / kWindows, kWindowBits);
    for (size_t start = 0; start + kWindowBits < bits.size; start += step) add_register(bits, start, votes);
  });
  std::vector<std::pair<Taps, size_t>> ranked(votes.begin(), votes.end());
  std::stable_sort(ranked.begin(), ranked.end(),
                   [](auto& one, auto& other) { return one.second > other.second; });
  Suspects suspects{};
  for (auto& [rule, places] : ranked) {
    if (suspects.first.size() < most)
      suspects.first.push_back(rule);
    else
      suspects.second += places;
  }
  return suspects;
}

bool loops_by_pulse(const Stream& bits, Pulses pulses, double share) {
  const bool rare = share <= 0.5;
  const double chance = std::min(share, 1 - share);
  std::vector<uint64_t> numbers = first_pulses(pulses, kRowsToJudgeBy);
  if (!chance || numbers.size() < 2) return false;
  const double gap = double(numbers.back() - numbers.front()) / double(numbers.size() - 1);
  const size_t starts = size_t(std::min(kPairsALag * gap / chance, double(bits.size)));
  numbers = first_pulses(pulses, starts + size_t(kLongestLoop / gap));
  // Every period has a multiple in the upper half of the range, and no detector remembers so long.
  // From each row with the rarer value, it counts the rows at each such distance, and those with that value.
  constexpr size_t kLags = kLongestLoop / 2;
  std::vector<uint32_t> pairs(kLags), alike(kLags);
  size_t work = 4 * kPairsALag * kLags;  // bounds the time if the gaps grow shorter
  for (size_t row = 0, nearest = 0; row < std::min(starts, numbers.size()); ++row) {
    if (bits.bit(row) != rare) continue;
    while (nearest < numbers.size() && numbers[nearest] <= numbers[row] + kLags) ++nearest;
    for (size_t far = nearest; far < numbers.size() && numbers[far] - numbers[row] <= 2 * kLags && work;
         ++far, --work) {
      const size_t lag = numbers[far] - numbers[row] - kLags - 1;
      ++pairs[lag], alike[lag] += bits.bit(far) == rare;
    }
  }
  for (size_t lag = 0; lag < kLags; ++lag)
    if (8 * alike[lag] > 7 * pairs[lag] &&
        surprise_at(alike[lag], pairs[lag], chance) > kSurprise + std::log(kLags))
      return true;
  return false;
}

}  // namespace keymend
