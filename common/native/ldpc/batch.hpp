// Belief propagation on any matrix: each of the kernel's 64 lanes holds a frame of its own.
#pragma once
#include <functional>
#include <vector>

#include "kernel.hpp"
#include "soft/kernel.hpp"

namespace keymend {

// Frames are rows of bytes, one bit a byte.
class BatchDecoder {
 public:
  // `columns` lists the ones of each row in turn.
  BatchDecoder(const Kernel& kernel, std::vector<uint32_t> columns, std::vector<uint32_t> row_ends,
               uint32_t bits);

  size_t bits() const { return bits_; }
  size_t checks() const { return row_ends_.size(); }

  void syndromes(const uint8_t* frames, size_t count, uint8_t* syndromes) const;
  // Corrects in place each frame that reaches its syndrome, and marks it. `qbers` has one for each column.
  // `poll` is called before each iteration, and may throw to stop the work.
  void decode(uint8_t* frames, const uint8_t* syndromes, size_t count, const double* qbers,
              unsigned max_iterations, uint8_t* converged, const std::function<void()>& poll) const;
  // The same in 16 bits. `sizes` has the LLRs that the bits are right: for each frame, or once for all.
  void decode_soft(const soft::Kernel& kernel, uint8_t* frames, const uint8_t* syndromes, size_t count,
                   const int16_t* sizes, bool shared, unsigned max_iterations, uint8_t* converged,
                   const std::function<void()>& poll) const;

 private:
  using Words = std::vector<uint64_t>;

  Words parities(const Words& words) const;
  uint64_t failing_lanes(const Words& pattern, const Words& syndrome, uint64_t open) const;
  // `start` takes the first frame, the count and their syndrome. What it returns iterates, and decides.
  template <class Start>
  void correct(uint8_t* frames, const uint8_t* syndromes, size_t count, unsigned max_iterations,
               uint8_t* converged, const std::function<void()>& poll, Start start) const;

  const Kernel& kernel_;
  std::vector<uint32_t> columns_, row_ends_, reads_;
  std::vector<uint32_t> filled_rows_, filled_ends_;  // the kernel takes no empty row
  size_t bits_;
};

}  // namespace keymend
