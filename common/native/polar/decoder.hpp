// Successive-cancellation flip decoding: finds a frame's bits that are not frozen, segment by segment.
//
// Where a segment fails its check, the closest decisions are flipped, likeliest set first
// (after the dynamic flips of Chandesris, Savin and Declercq). A segment that this does not
// mend within a bound on the work is a stall, and nothing after it can be decided.
#pragma once
#include <vector>

#include "kernel.hpp"

namespace keymend::polar {

struct Segment {
  uint32_t end;    // it starts where the one before ends
  uint16_t check;  // of the folded error pattern
};

struct Progress {
  uint32_t passed;  // segments
  uint32_t tries;   // beyond the first of each
};

// `difference` is right before `start`, and in its told lanes. It becomes so in every segment passed.
Progress decode(const Kernel& kernel, uint64_t* difference, const uint8_t* told, uint32_t words,
                uint32_t start, const std::vector<Segment>& segments, uint64_t salt);

}  // namespace keymend::polar
