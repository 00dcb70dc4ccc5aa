// A seeded bit interleaver at word speed: permute words, transpose them 64 at a time, permute again.
#pragma once
#include <cstdint>
#include <vector>

namespace keymend {

std::vector<uint64_t> interleave(const uint64_t* words, uint32_t size, uint64_t seed);
std::vector<uint64_t> deinterleave(const uint64_t* words, uint32_t size, uint64_t seed);

}  // namespace keymend
