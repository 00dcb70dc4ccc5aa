// Landmarks are places that a string's own content picks out, so they are found again after any cut or shift.
//
// Take the string of changes, which has a one wherever a bit differs from the next; inverting the bits leaves
// it as it is. A landmark is a one there that follows a run of zeros. Its mark has the length of that run in
// its top bits, so that rarer landmarks have lower marks, and then a hash of the next 64 changes.
// Marks are stored, so a change to any of this needs a new state format.
#pragma once
#include <vector>

#include "stream.hpp"

namespace keymend {

constexpr unsigned kLongestRun = 24, kHashBits = 58;

struct Landmarks {
  std::vector<uint64_t> marks;
  std::vector<uint32_t> positions;  // rising
};

// Finds those after at least `least_run` zeros, which is one position in 2^(least_run + 1).
Landmarks find_landmarks(const uint8_t* packed, size_t size, unsigned least_run);

// Remembers which blocks the latest million marks came from. Newer marks push older ones out at random.
class RecentMarks {
 public:
  RecentMarks();

  // Forgets everything. This also makes the system provide the table's pages, which can take a while.
  void clear();

  // Returns the owners of any of these marks. Then it files them under `owner`, unless that is 0.
  std::vector<uint64_t> meet(const uint64_t* marks, size_t count, uint64_t owner);

 private:
  static constexpr size_t kWays = 4, kBuckets = 1 << 18;
  struct Bucket {
    uint64_t marks[kWays], owners[kWays];
  };
  std::unique_ptr<void, void (*)(void*)> memory_;
  Bucket* buckets_;
};

}  // namespace keymend
