// What the tree's decoder asks of a kernel, beside those in ldpc/kernel.hpp, whose number formats it shares.
#pragma once
#include "ldpc/kernel.hpp"

namespace keymend::tree {

// The LLR of the XOR of two bits (their box-plus) has the size min(a, b) - g(|a - b|) + g(a + b), where
// g(x) = ln(1 + exp(-x)). Entry i is g, in quarters of a step, at 2i - 1 and 2i steps.
constexpr uint8_t kBend[16] = {22, 19, 16, 13, 11, 9, 7, 5, 4, 3, 3, 2, 2, 1, 1, 1};
// A rounding is a number of quarter steps, below this, that is added to g before its fraction is dropped.
constexpr uint8_t kRoundings = 5;
constexpr unsigned kLongestShortRow = 5;

// One polar step, from a node's LLRs to those of one of its two children.
struct Step {
  const int8_t* parent;       // This is null for the root, whose LLRs follow from the next two.
  const uint64_t* bobs_bits;  // A bit with the value v has the LLR priors[v].
  const uint8_t* priors;
  const uint64_t* first_done;  // For the second child, these are the errors found in the first.
  uint8_t rounding;
  size_t words;  // The child has so many.
  int8_t* child;
};

struct Kernel {
  const char* name;
  void (*step)(const Step&);
  // Lays a leaf's LLRs out as the LDPC kernel holds them, with each column rotated by its shift.
  void (*lay_out)(const int8_t* llrs, const uint8_t* shifts, size_t columns, int8_t* state);
  // This is `iterate` for rows of 2 to kLongestShortRow edges, on which its two magnitudes lose too much.
  // The second is for outer rows.
  uint64_t (*iterate_short[2])(const Iteration&);

  static const Kernel kernel_portable, kernel_avx2, kernel_avx512, kernel_neon;
};

}  // namespace keymend::tree
