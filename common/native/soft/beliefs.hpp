// The state of 16-bit belief propagation on a graph of 64 x 64 circulants.
#pragma once
#include <vector>

#include "kernel.hpp"
#include "pages.hpp"

namespace keymend::soft {

constexpr uint32_t kMaxColumns = 1 << 24;

class Beliefs {
 public:
  // An edge is column * 64 + shift. Rows must not be empty. No row takes part until `use_rows`.
  Beliefs(const Kernel& kernel, std::vector<uint32_t> edges, std::vector<uint32_t> row_ends, uint32_t columns);

  // Before the first `use_rows`.
  void set_column(uint32_t column, const int16_t* llrs);
  int16_t* weights(size_t row) const;
  // For a row without a bit of its own.
  void set_parities(size_t row, uint64_t parities);
  // The first `rows` take part from now on.
  void use_rows(size_t rows, size_t weak_rows);
  void iterate() { kernel_.iterate(job_); }

  size_t rows_used() const { return job_.rows; }
  const std::vector<uint32_t>& edges() const { return edges_; }
  const std::vector<uint32_t>& row_ends() const { return row_ends_; }
  // Lane i is that of bit i + `rotation`.
  const int16_t* llrs(uint32_t column) const;
  unsigned rotation(uint32_t column) const { return rotations_[column]; }
  uint64_t decide(uint32_t column) const;

 private:
  void rotate(uint32_t column, unsigned rotation);

  const Kernel& kernel_;
  std::vector<uint32_t> edges_, row_ends_, reads_;
  // A column is stored as its last edge saw it, which spares rotating it back.
  std::vector<uint8_t> rotations_;
  Pages state_;
  Iteration job_;
};

}  // namespace keymend::soft
