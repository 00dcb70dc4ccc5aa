// What Alice tells of a frame's transform: the frozen lanes of each word, and a check on each segment.
// docs/protocol.md specifies both. A frame is kept folded between words, but not inside them.
#pragma once
#include <cstddef>
#include <cstdint>
#include <vector>

namespace keymend::polar {

// For each of `size` words, how many of its lanes were told before, and how many are now.
struct Step {
  const uint8_t *before, *after;
  size_t size;

  size_t bits() const;  // throws unless every count is in range, and none falls
};

// The new lanes, word after word and rising, packed most significant bit first.
std::vector<uint8_t> tell(const uint64_t* folded, Step step);

// Sets those lanes of `difference` to where the `told` bits differ from those of `folded`.
void learn(uint64_t* difference, const uint64_t* folded, Step step, const uint8_t* told);

// Linear in the words. Each `salt` gives another.
uint16_t check(const uint64_t* folded, uint32_t start, uint32_t end, uint64_t salt);

}  // namespace keymend::polar
