// Builds quasi-cyclic codes: a base graph with the given degrees, lifted by 64 x 64 circulants.
#pragma once
#include <cstdint>
#include <string>
#include <vector>

#include "protocol/random.hpp"

namespace keymend {

struct Graph {
  std::vector<uint32_t> edges;  // column * 64 + shift, row after row
  std::vector<uint32_t> row_ends;
};

// The rows of each column. Columns are numbered in the order of their degrees, which must rise.
using BaseGraph = std::vector<std::vector<uint32_t>>;
using Degrees = std::vector<uint32_t>;

BaseGraph random_sockets(const Degrees& columns, const Degrees& rows, SharedRandom& random);
BaseGraph grow_edges(const Degrees& columns, const Degrees& rows, SharedRandom& random);

// The edges are placed by "sockets", by "growth", or else they are dealt, which ignores the rows' degrees.
Graph build_graph(const Degrees& columns, const Degrees& rows, uint64_t seed, const std::string& placement);

}  // namespace keymend
