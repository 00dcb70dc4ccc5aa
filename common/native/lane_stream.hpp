// Packs chosen lanes of words into a stream of bits, least significant first, and unpacks them.
#pragma once
#include "words.hpp"

namespace keymend {

// Calls `use(lane, lanes before, mask)` for each run of neighbouring lanes, with its mask moved to lane 0.
template <class Use>
void for_each_run(uint64_t lanes, Use use) {
  for (unsigned before = 0; lanes;) {
    const unsigned lane = __builtin_ctzll(lanes);
    const uint64_t rest = lanes & (lanes + (lanes & -lanes)), mask = (lanes ^ rest) >> lane;
    use(lane, before, mask);
    before += kLanes - __builtin_clzll(mask);
    lanes = rest;
  }
}

#if defined(__x86_64__)
inline const bool kHasBmi2 = (__builtin_cpu_init(), __builtin_cpu_supports("bmi2"));
#endif

// Those lanes of a word, side by side.
inline uint64_t gather_lanes(uint64_t word, uint64_t lanes) {
  uint64_t chosen = 0;
#if defined(__x86_64__)
  if (kHasBmi2) {
    asm volatile("pext %2, %1, %0" : "=r"(chosen) : "r"(word), "r"(lanes));
    return chosen;
  }
#endif
  for_each_run(lanes, [&](unsigned lane, unsigned before, uint64_t mask) {
    chosen |= (word >> lane & mask) << before;
  });
  return chosen;
}

inline uint64_t scatter_lanes(uint64_t chosen, uint64_t lanes) {
  uint64_t word = 0;
#if defined(__x86_64__)
  if (kHasBmi2) {
    asm volatile("pdep %2, %1, %0" : "=r"(word) : "r"(chosen), "r"(lanes));
    return word;
  }
#endif
  for_each_run(lanes, [&](unsigned lane, unsigned before, uint64_t mask) {
    word |= (chosen >> before & mask) << lane;
  });
  return word;
}

// Neither class branches on how many lanes there are, and both touch one word past the stream's last.
class LaneWriter {
 public:
  explicit LaneWriter(uint64_t* stream) : stream_(stream) {}

  size_t bits() const { return at_; }

  void put(uint64_t chosen, unsigned count) {
    const unsigned used = at_ % kLanes;
    stream_[at_ / kLanes] = filling_ |= chosen << used;
    const uint64_t room_left = uint64_t((used + count) / kLanes) - 1;
    filling_ = (filling_ & room_left) | chosen >> 1 >> (kLanes - 1 - used);
    at_ += count;
  }

  void flush() { stream_[at_ / kLanes] = filling_; }

 private:
  uint64_t* const stream_;
  size_t at_ = 0;
  uint64_t filling_ = 0;
};

class LaneReader {
 public:
  explicit LaneReader(const uint64_t* stream) : stream_(stream) {}

  // In the low lanes, with what follows above them.
  uint64_t take(unsigned count) {
    const uint64_t* const words = stream_ + at_ / kLanes;
    const unsigned used = at_ % kLanes;
    at_ += count;
    return words[0] >> used | words[1] << 1 << (kLanes - 1 - used);
  }

 private:
  const uint64_t* const stream_;
  size_t at_ = 0;
};

}  // namespace keymend
