// Progressive edge growth (Hu, Eleftheriou and Arnold) on the base graph, held to given row degrees
// as in Martinez-Mateo, Elkouss and Martin: each edge goes to the farthest row with a free socket,
// and among those to the one with most free sockets. Time grows with the square of the edges.
#include <algorithm>
#include <tuple>

#include "construct.hpp"

namespace keymend {

BaseGraph grow_edges(const Degrees& columns, const Degrees& rows, SharedRandom& random) {
  BaseGraph base(columns.size()), members(rows.size());
  std::vector<int64_t> free_sockets(rows.begin(), rows.end());
  std::vector<uint32_t> distance(rows.size()), queue;
  std::vector<bool> visited;
  for (uint32_t column = 0; column < columns.size(); ++column)
    while (base[column].size() < columns[column]) {
      std::fill(distance.begin(), distance.end(), UINT32_MAX);
      visited.assign(columns.size(), false);
      queue = base[column];
      for (uint32_t row : queue) distance[row] = 0;
      for (size_t next = 0; next < queue.size() && queue.size() < rows.size(); ++next)
        for (uint32_t member : members[queue[next]]) {
          if (visited[member]) continue;
          visited[member] = true;
          for (uint32_t row : base[member])
            if (distance[row] == UINT32_MAX) {
              distance[row] = distance[queue[next]] + 1;
              queue.push_back(row);
            }
        }
      auto merit = [&](uint32_t row) {
        return std::tuple(distance[row] > 0, free_sockets[row] > 0, distance[row], free_sockets[row]);
      };
      uint32_t best = 0, ties = 1;
      for (uint32_t row = 1; row < rows.size(); ++row) {
        if (merit(row) > merit(best))
          best = row, ties = 1;
        else if (merit(row) == merit(best) && random.below(++ties) == 0)
          best = row;
      }
      base[column].push_back(best);
      members[best].push_back(column);
      --free_sockets[best];
    }
  return base;
}

}  // namespace keymend
