#include "landmarks.hpp"

#include <algorithm>
#include <cstdlib>
#include <new>

#include "pages.hpp"
#include "protocol/random.hpp"
#include "this_cpu.hpp"

namespace keymend {
namespace {

// A window with nearly all changes, or nearly none, could be in two strings that have nothing in common.
constexpr unsigned kFewestChanges = 16;
constexpr size_t kWordsAtATime = 256, kPrefetched = 24;

// Lists the landmarks' positions within some words of changes. `changes[-1]` must exist.
size_t list_positions(const uint64_t* changes, size_t words, unsigned least_run, uint32_t* positions) {
  uint64_t found[kWordsAtATime];
  std::copy_n(changes, words, found);
  for (unsigned back = 1; back <= least_run; ++back)
    for (size_t at = 0; at < words; ++at)
      found[at] &= ~(changes[at] >> back | (changes - 1)[at] << (64 - back));
  uint16_t occupied[kWordsAtATime];
  size_t count = 0, occupied_count = 0;
  for (size_t at = 0; at < words; ++at)
    occupied[occupied_count] = uint16_t(at), occupied_count += found[at] != 0;
  for (size_t index = 0; index < occupied_count; ++index) {
    // The second is written whether or not it exists, since a branch on that would be a toss-up.
    const size_t at = occupied[index];
    uint64_t left = found[at];
    const auto take = [&] {
      const unsigned lane = __builtin_clzll(left | 1);
      positions[count] = uint32_t(at * kLanes + lane);
      count += left != 0;
      left &= ~(uint64_t(1) << 63 >> lane);
    };
    take(), take();
    while (left) take();
  }
  return count;
}

}  // namespace

Landmarks find_landmarks(const uint8_t* packed, size_t size, unsigned least_run) {
  return for_wide_cpu([=] {
    Landmarks found;
    const size_t expected = (size >> (least_run + 1)) * 9 / 8 + 16;
    found.marks.reserve(expected), found.positions.reserve(expected);
    uint64_t padded[kWordsAtATime + 2], *const changes = padded + 1;
    uint32_t positions[kWordsAtATime * kLanes / 2 + 2];
    uint64_t marks[kWordsAtATime * kLanes / 2];
    for (size_t first = 0; first * kLanes < size; first += kWordsAtATime) {
      const size_t words = std::min(kWordsAtATime, (size + kLanes - 1) / kLanes - first);
      uint64_t from[kWordsAtATime + 2];
      read_words(packed, size, first, words + 2, from);
      changes[-1] = first ? changes[kWordsAtATime - 1] : ~uint64_t(0);
      for (size_t at = 0; at <= words; ++at) changes[at] = from[at] ^ Stream::shifted(from + at, 1);
      const size_t count = list_positions(changes, words, least_run, positions);
      size_t kept = 0;
      for (size_t index = 0; index < count; ++index) {
        const uint64_t* here = changes + positions[index] / kLanes;
        const unsigned lane = positions[index] % kLanes;
        const uint64_t before = Stream::shifted(here - 1, lane);
        const uint64_t window = here[0] << lane << 1 | here[1] >> (63 - lane);
        const size_t position = first * kLanes + positions[index];
        if (count_ones(window) - kFewestChanges > kLanes - 2 * kFewestChanges) continue;
        if (position + kLanes + 2 > size) break;
        const uint64_t run = __builtin_ctzll(before | uint64_t(1) << kLongestRun);
        marks[kept] = (kLongestRun - run) << kHashBits | SharedRandom::output(window, 0) >> (64 - kHashBits);
        positions[kept++] = uint32_t(position);
      }
      found.marks.insert(found.marks.end(), marks, marks + kept);
      found.positions.insert(found.positions.end(), positions, positions + kept);
    }
    return found;
  });
}

// calloc leaves the pages untouched until they are used.
RecentMarks::RecentMarks() : memory_(std::calloc(kBuckets + 1, sizeof(Bucket)), std::free) {
  if (!memory_) throw std::bad_alloc();
  const auto address = reinterpret_cast<uintptr_t>(memory_.get());
  buckets_ = reinterpret_cast<Bucket*>(address + -address % sizeof(Bucket));
  prefer_huge_pages(buckets_, kBuckets * sizeof(Bucket));
}

void RecentMarks::clear() { std::fill_n(buckets_, kBuckets, Bucket{}); }

std::vector<uint64_t> RecentMarks::meet(const uint64_t* marks, size_t count, uint64_t owner) {
  std::vector<uint64_t> owners;
  for (size_t index = 0; index < count; ++index) {
    if (index + kPrefetched < count) __builtin_prefetch(buckets_ + marks[index + kPrefetched] % kBuckets, 1);
    const uint64_t mark = marks[index];
    Bucket& bucket = buckets_[mark % kBuckets];
    for (size_t way = 0; way < kWays; ++way)
      if (bucket.marks[way] == mark && (owners.empty() || owners.back() != bucket.owners[way]))
        owners.push_back(bucket.owners[way]);
    if (!owner) continue;
    // Two blocks with the same marks take different ways for most of them, so both are remembered.
    const size_t way = SharedRandom::output(mark, owner) % kWays;
    bucket.marks[way] = mark, bucket.owners[way] = owner;
  }
  std::sort(owners.begin(), owners.end());
  owners.erase(std::unique(owners.begin(), owners.end()), owners.end());
  return owners;
}

}  // namespace keymend
