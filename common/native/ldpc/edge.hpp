// A frame is an array of words, one for each column of the base graph.
#pragma once
#include "words.hpp"

namespace keymend {

// An edge of the base graph is column * 64 + shift: check lane i reads bit (i + shift) mod 64.
inline uint64_t edge_word(const uint64_t* words, uint32_t edge) {
  return rotate_right(words[edge / kLanes], edge % kLanes);
}

}  // namespace keymend
