// Rising pulse numbers, coded as their gaps. docs/protocol.md gives the format, which the node API has too.
#pragma once
#include <cstddef>
#include <cstdint>
#include <vector>

namespace keymend {

// No bytes stand for 0, 1, 2, and so on.
struct Pulses {
  const uint8_t* coded;
  size_t bytes;
  size_t count;
};

constexpr size_t kMostBytesAPulse = 10;

// Returns the bytes written, or 0 unless the numbers rise from 0 on.
size_t code_pulses(const int64_t* pulses, size_t count, uint8_t* coded);

// Throws unless the code is sound, and of so many pulses.
int64_t last_pulse(Pulses pulses);

// Returns the first pulse numbers, up to `most` of them.
std::vector<uint64_t> first_pulses(Pulses pulses, size_t most);

// Marks, in masks of zeros over each list, the pulses that both hold. The lists must be sound.
void mark_common_pulses(Pulses first, Pulses second, uint8_t* firsts_mask, uint8_t* seconds_mask);

}  // namespace keymend
