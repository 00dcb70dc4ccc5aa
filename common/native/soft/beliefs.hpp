// The state of 16-bit belief propagation on a graph of 64 x 64 circulants, to which rows can be added.
#pragma once
#include <deque>
#include <vector>

#include "kernel.hpp"
#include "pages.hpp"

namespace keymend::soft {

constexpr uint32_t kMaxColumns = 1 << 24;

// An edge is column * 64 + shift. No row may be empty.
struct Rows {
  std::vector<uint32_t> edges, ends;
};

class Beliefs {
 public:
  Beliefs(const Kernel& kernel, uint32_t columns);

  // Before the first rows.
  void set_column(uint32_t column, const int16_t* llrs);
  // Returns their weights, which are sure of `parities` past the first `outer`. The caller fills those.
  int16_t* add_rows(Rows rows, const uint64_t* parities, size_t outer = 0, size_t weak = 0);
  void iterate();

  // Lane i is that of bit i + `rotation`.
  const int16_t* llrs(uint32_t column) const;
  unsigned rotation(uint32_t column) const { return rotations_[column]; }
  uint64_t decide(uint32_t column) const;

 private:
  struct Layer {
    Layer(Rows added, size_t bytes)
        : rows(std::move(added)), reads(rows.edges.size() + kLookAhead), state(bytes) {}
    Rows rows;
    std::vector<uint32_t> reads;
    Pages state;
    Iteration job;
  };

  void rest_after(const Rows& last);

  const Kernel& kernel_;
  // A column is stored as its last edge saw it, which spares rotating it back.
  std::vector<uint8_t> rotations_;
  Pages llrs_;
  std::deque<Layer> layers_;
};

}  // namespace keymend::soft
