// Decodes a frame's polar tree, leaf after leaf, each by its own LDPC code. It keeps no state between calls.
#pragma once
#include <vector>

#include "kernel.hpp"

namespace keymend::tree {

// The nodes are numbered from 1 at the root, and the children of node i are 2i and 2i + 1. A frame has as
// many units as the tree's lowest level has nodes.
constexpr uint32_t kUnits = 256, kMaxLeafWords = 1 << 14;

// The words after the first `core` are outer ones: row r ends with word core + r, unrotated, and no other row
// has. A leaf with no core has been told whole. It needs no edges, since its syndrome is its errors.
struct Leaf {
  uint32_t words, core, rows;
  const uint32_t *edges, *row_ends;
  const uint64_t* syndrome;
  uint16_t check;
};

struct Progress {
  uint32_t passed = 0;       // So many leaves have passed their checks.
  uint64_t unsatisfied = 0;  // The last leaf that was tried fails so many checks of its core.
  uint64_t work = 0;         // So many edges have been updated.
};

struct Kernels {
  const keymend::Kernel& ldpc;
  const Kernel& tree;
};

struct Frame {
  uint32_t words;
  const uint64_t* bobs_bits;
  const uint8_t *priors, *roundings;
  uint64_t* errors;  // Each node that is done holds its own errors here, in place of its children's.
  uint64_t salt;
};

Progress decode_leaf(Kernels kernels, const Leaf& leaf, const int8_t* llrs, uint64_t* errors);

// The leaves follow one another from word `start`, before which all is done. It stops at one that fails.
Progress decode(Kernels kernels, const Frame& frame, uint32_t start, const std::vector<Leaf>& leaves);

// Density evolution: the chance of each LLR, from -128 up, at each node, for a bit that is right. It picks
// the rounding that loses least at each node, since a fixed one errs in the same direction at every level.
struct Evolution {
  std::vector<uint8_t> priors, roundings;
  std::vector<float> densities;
};
Evolution evolve(double qber_of_zeros, double qber_of_ones);

}  // namespace keymend::tree
