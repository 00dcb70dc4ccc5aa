// Syndrome belief propagation for one frame of a multi-edge code: finds which bits of its core are wrong.
// An outer bit has one check only, so it needs no belief of its own: it is that check's weight.
#pragma once
#include "beliefs.hpp"

namespace keymend::soft {

struct Run {
  unsigned iterations;
  uint64_t unsatisfied_checks;  // past the outer rows
  double doubt;                 // about a core bit: from 1 where nothing is known, down to 0
  // How well the checks foretell the core's own LLRs. The two are alike if those are true, and the first is
  // about zero if they mean nothing. The second is also the variance of the first.
  double agreement, expected;
};

class Decoder {
 public:
  // `sizes` has the LLRs that the frame's bits are right: the core's, then a word for each outer row.
  // Those are the first of `rows`.
  Decoder(const Kernel& kernel, Rows rows, const uint64_t* syndrome, uint32_t core, const int16_t* sizes,
          size_t columns);

  void reveal(Rows rows, const uint64_t* syndrome);
  // Stops at the syndrome, or once `patience` iterations have lowered the doubt by too small a share.
  Run run(unsigned max_iterations, unsigned patience, double progress);
  std::vector<uint64_t> pattern() const;

 private:
  void note_checks(const Rows& rows, const uint64_t* syndrome, size_t first);
  double mean_doubt() const;
  uint64_t count_unsatisfied() const;
  void compare_with_channel(Run& run) const;

  Beliefs beliefs_;
  uint32_t core_;
  std::vector<int16_t> own_;
  Rows checks_;  // on the core alone
  std::vector<uint64_t> syndrome_;
};

}  // namespace keymend::soft
