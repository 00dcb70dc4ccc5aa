// Random-socket construction and lifting. Both sides must get the same graph, so docs/protocol.md
// specifies every draw made here, and test vectors pin the result.
#include "construct.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "words.hpp"

namespace keymend {
namespace {

constexpr unsigned kDraws = 64;
constexpr size_t kLightDegree = 3;
// A short, dealt code has fewer cycles to avoid, and is built more often.
constexpr size_t kWalks = 128, kDealtWalks = 32;

struct Link {
  uint32_t column, shift;
};
struct Placed {
  uint32_t row, shift;
};

// Which shifts would close a cycle of four between the column being lifted and an earlier one.
// The peer names the code, so the work must stay small for any degrees. Few rows are long, but a
// table of their pairs is small; many rows are short enough to go through.
class FourCycles {
 public:
  FourCycles(size_t rows, size_t columns)
      : rows_(rows),
        by_pair_(rows <= kFewRows ? rows * rows : 0),
        by_column_(rows <= kFewRows ? 0 : columns) {}

  // `placed` are the current column's edges so far; `links` are the earlier columns of `row`.
  uint64_t closing(uint32_t row, const std::vector<Link>& links, const std::vector<Placed>& placed) const {
    uint64_t closing = 0;
    if (by_pair_.empty())
      for (Link link : links) closing |= rotate_left(by_column_[link.column], link.shift);
    else
      for (Placed other : placed) closing |= rotate_left(by_pair_[row * rows_ + other.row], other.shift);
    return closing;
  }

  void place(Placed edge, const std::vector<Link>& links) {
    if (!by_pair_.empty()) return;
    for (Link link : links) by_column_[link.column] |= rotate_left(1, edge.shift - link.shift);
  }

  void finish(const std::vector<Placed>& placed, const std::vector<std::vector<Link>>& links) {
    for (Placed edge : placed)
      if (by_pair_.empty())
        for (Link link : links[edge.row]) by_column_[link.column] = 0;
      else
        for (Placed other : placed)
          by_pair_[edge.row * rows_ + other.row] |= rotate_left(1, edge.shift - other.shift);
  }

 private:
  static constexpr size_t kFewRows = 768;
  size_t rows_;
  // Sets of differences between shifts: of two rows in a column, or of two columns in a row.
  std::vector<uint64_t> by_pair_, by_column_;
};

// Chooses each edge's shift so that short cycles of the base graph do not close when it is lifted.
// Low degrees choose first, so a cycle that cannot be avoided has a high-degree column in it.
class Lifter {
 public:
  Lifter(size_t rows, size_t columns, size_t most_walks)
      : most_walks_(most_walks), links_(rows), four_cycles_(rows, columns), light_(rows), placed_(rows) {}

  void add(uint32_t column, const std::vector<uint32_t>& rows, SharedRandom& random) {
    edges_.clear();
    for (uint32_t row : rows) {
      uint64_t free = ~uint64_t(0);
      if (row != rows[0]) {
        auto avoid = [&](uint64_t closing) {
          if (free & ~closing) free &= ~closing;
        };
        avoid(four_cycles_.closing(row, links_[row], edges_));
        if (rows.size() <= kLightDegree) walk(row, rows.size() == 2, avoid);
      }
      uint32_t shift = random.below(kLanes);
      shift = (shift + __builtin_ctzll(rotate_right(free, shift))) % kLanes;
      placed_[row] = uint64_t(1) << shift;
      edges_.push_back({row, shift});
      four_cycles_.place(edges_.back(), links_[row]);
      links_[row].push_back({column, shift});
    }
    four_cycles_.finish(edges_, links_);
    for (uint32_t row : rows) placed_[row] = 0;
    if (rows.size() != 2) return;
    for (auto [from, to] : {std::pair(edges_[0], edges_[1]), std::pair(edges_[1], edges_[0])})
      light_[from.row].push_back({to.row, (from.shift - to.shift) % kLanes, column});
  }

  const std::vector<std::vector<Link>>& rows() const { return links_; }

 private:
  struct Step {
    uint32_t row, difference, column;
  };

  // Walks along degree-2 columns, shortest first. A cycle of them is a light codeword, and a
  // cycle of them through one column of degree 3 traps the decoder.
  template <class Avoid>
  void walk(uint32_t row, bool degree_two, Avoid avoid) {
    walks_.assign(1, {row, 0, UINT32_MAX});
    for (size_t next = 0; next < walks_.size() && walks_.size() < most_walks_; ++next) {
      const Step from = walks_[next];
      for (Step step : light_[from.row]) {
        if (step.column == from.column) continue;
        const uint32_t difference = from.difference + step.difference;
        if (walks_.size() < most_walks_) walks_.push_back({step.row, difference, step.column});
        uint64_t closing = rotate_left(placed_[step.row], difference);
        if (!closing) continue;
        avoid(closing);
        // Half a turn away, the cycle closes on its second lap.
        if (degree_two) avoid(rotate_left(closing, kLanes / 2));
      }
    }
  }

  const size_t most_walks_;
  std::vector<std::vector<Link>> links_;
  FourCycles four_cycles_;
  std::vector<std::vector<Step>> light_;  // rows that share a column of degree 2, and the shift between
  std::vector<Placed> edges_;             // of the current column
  std::vector<uint64_t> placed_;          // its shift in each row, as a bit
  std::vector<Step> walks_;
};

// Even places before odd ones, recursively: each half of a split row gets its share of every degree.
void deal(const std::vector<Link>& row, size_t first, size_t stride, const std::vector<uint32_t>& label,
          std::vector<uint32_t>& edges) {
  if (first + stride >= row.size())
    return edges.push_back(label[row[first].column] * kLanes + row[first].shift);
  deal(row, first, 2 * stride, label, edges);
  deal(row, first + stride, 2 * stride, label, edges);
}

}  // namespace

BaseGraph random_sockets(const Degrees& columns, const Degrees& rows, SharedRandom& random) {
  std::vector<uint32_t> sockets;
  for (uint32_t row = 0; row < rows.size(); ++row) sockets.insert(sockets.end(), rows[row], row);
  BaseGraph base(columns.size());
  std::vector<size_t> last_taker(rows.size(), SIZE_MAX);
  // High degrees go first, while there are sockets enough to keep their rows distinct.
  for (size_t column = columns.size(); column--;) {
    auto& mine = base[column];
    mine.reserve(columns[column]);
    auto taken = [&](uint32_t row) { return last_taker[row] == column; };
    while (mine.size() < columns[column]) {
      uint32_t socket = 0;
      for (unsigned draw = 0; draw < kDraws; ++draw) {
        socket = random.below(uint32_t(sockets.size()));
        if (!taken(sockets[socket])) break;
      }
      uint32_t row = sockets[socket];
      while (taken(row)) row = (row + 1) % rows.size();
      mine.push_back(row);
      last_taker[row] = column;
      sockets[socket] = sockets.back();
      sockets.pop_back();
    }
  }
  return base;
}

// Random sockets give some rows too many columns of degree 2 and others too few, which at a middling rate
// costs a short code a third more excess. Here those columns form a ring, and the rest take the rows in
// rounds.
BaseGraph dealt_rows(const Degrees& columns, const Degrees& row_degrees, SharedRandom& random) {
  const size_t rows = row_degrees.size(),
               ring = std::min<size_t>(rows, std::count(columns.begin(), columns.end(), 2));
  BaseGraph base(columns.size());
  std::vector<uint32_t> deck;
  for (size_t column = 0; column < columns.size(); ++column) {
    auto& mine = base[column];
    if (column < ring) mine = {uint32_t(column * rows / ring), uint32_t((column * rows / ring + 1) % rows)};
    while (mine.size() < columns[column]) {
      const auto card = std::find_if(deck.rbegin(), deck.rend(), [&](uint32_t row) {
        return !std::count(mine.begin(), mine.end(), row);
      });
      if (card == deck.rend()) {
        const auto round = random.permutation(uint32_t(rows));
        deck.insert(deck.begin(), round.begin(), round.end());
      } else {
        mine.push_back(*card);
        deck.erase(card.base() - 1);
      }
    }
  }
  return base;
}

Graph build_graph(const Degrees& columns, const Degrees& rows, uint64_t seed, const std::string& placement) {
  auto total = [](const Degrees& degrees) {
    return std::accumulate(degrees.begin(), degrees.end(), uint64_t(0));
  };
  if (columns.empty() || columns.size() > (1u << 24) || !std::is_sorted(columns.begin(), columns.end()) ||
      columns.front() == 0 || columns.back() > rows.size() || total(columns) != total(rows) ||
      total(rows) > (1u << 26) || *std::min_element(rows.begin(), rows.end()) == 0)
    throw std::invalid_argument("the column and row degrees do not describe a graph");
  SharedRandom random(seed);
  const auto place = placement == "sockets"  ? random_sockets
                     : placement == "growth" ? grow_edges
                                             : dealt_rows;
  const BaseGraph base = place(columns, rows, random);
  Lifter lifter(rows.size(), columns.size(), place == dealt_rows ? kDealtWalks : kWalks);
  for (uint32_t column = 0; column < base.size(); ++column) lifter.add(column, base[column], random);
  auto label = random.permutation(uint32_t(columns.size()));
  Graph graph;
  for (const auto& row : lifter.rows()) {
    if (row.empty()) throw std::invalid_argument("the degrees leave a row empty");
    deal(row, 0, 1, label, graph.edges);
    graph.row_ends.push_back(uint32_t(graph.edges.size()));
  }
  return graph;
}

}  // namespace keymend
