// Syndrome belief propagation for one frame of a multi-edge code: finds which bits of its core are wrong.
// An outer bit has one check only, so it needs no belief of its own: it is that check's weight.
#pragma once
#include "beliefs.hpp"

namespace keymend::soft {

struct Run {
  unsigned iterations;
  uint64_t unsatisfied_checks;  // past the outer rows
  // How well the checks foretell the core's own LLRs. The two are alike if those are true, and the first is
  // about zero if they mean nothing. The second is also the variance of the first.
  double agreement, expected;
};

class Decoder {
 public:
  // `sizes` has the LLRs that the frame's bits are right: the core's, then a word for each outer row.
  Decoder(const Kernel& kernel, std::vector<uint32_t> edges, std::vector<uint32_t> row_ends, uint32_t core,
          const int16_t* sizes, size_t columns);

  // Goes on with the first `rows`. Stops at their syndrome, or once progress is slower than `pace`.
  Run run(const uint64_t* syndrome, size_t rows, unsigned max_iterations, double pace);

  std::vector<uint64_t> pattern() const;

 private:
  void take_rows(const uint64_t* syndrome, size_t rows);
  double mean_doubt() const;
  uint64_t count_unsatisfied(const uint64_t* syndrome) const;
  void compare_with_channel(Run& run) const;

  Beliefs beliefs_;
  uint32_t core_;
  size_t outer_, weak_ = 0;
  std::vector<int16_t> own_;
};

}  // namespace keymend::soft
