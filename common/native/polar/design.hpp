// Chooses how many lanes of each word to freeze, by density evolution of the kernel's own arithmetic.
// It is not protocol: Alice sends the result.
#pragma once
#include <cstdint>
#include <vector>

namespace keymend::polar {

struct Design {
  std::vector<uint8_t> told;
  std::vector<float> risk;  // how many wrong decisions to expect in each word
};

// A lane is worth freezing if its decision would be wrong with a chance above `threshold`.
Design design(uint32_t words, double qber, double threshold);

}  // namespace keymend::polar
