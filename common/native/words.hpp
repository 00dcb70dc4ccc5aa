// Bits are handled in words of 64 lanes.
#pragma once
#include <cstdint>

namespace keymend {

constexpr unsigned kLanes = 64;

inline uint64_t rotate_right(uint64_t word, unsigned by) {
  return (word >> (by & 63)) | (word << (-by & 63));
}
inline uint64_t rotate_left(uint64_t word, unsigned by) { return rotate_right(word, -by); }

}  // namespace keymend
