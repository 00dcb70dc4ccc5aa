// Syndrome belief propagation for one frame: finds the sparse pattern that has a given syndrome.
// The state lasts between runs, so a run may go on with the same edges cut into more rows.
#pragma once
#include <array>
#include <memory>
#include <vector>

#include "kernel.hpp"
#include "pages.hpp"

namespace keymend {

constexpr uint32_t kMaxColumns = 1 << 24, kMaxPlanes = 5, kMaxGroups = 1 << kMaxPlanes;

const PhiTables& phi_tables();
// The LLR that a bit is right, before any check is heard.
int8_t prior_for(double qber);
// Returns the kernel's `reads` for these edges, and sets the shift at which each column rests between
// iterations.
std::vector<uint32_t> find_reads(const uint32_t* edges, size_t count, std::vector<uint8_t>& resting_shifts);

struct Run {
  unsigned iterations;            // one over some of the edges counts for their share
  uint64_t unsatisfied_checks;    // of the pattern found; zero means it has the syndrome
  uint64_t unsatisfied_on_input;  // by the messages that they got; a mean over the last iterations
};

class Decoder {
 public:
  // `known` and `erased` mark, a word a column, bits that are surely right or not known at all.
  Decoder(const Kernel& kernel, std::vector<uint32_t> edges, uint32_t columns, double qber,
          const uint64_t* known, const uint64_t* erased);

  // Gives each group of bits a QBER of its own, also in mid-decoding. `planes` has a word a column for
  // each bit of the group's number, lowest first, and must be the same each time.
  void weigh(const uint64_t* planes, size_t plane_count, const double* qbers);
  // For each group, how many of its bits that came through the channel hold each LLR, from -128 up.
  std::vector<uint32_t> count_llrs() const;

  // Stops at the syndrome, after `max_iterations`, or after `patience` iterations without progress.
  Run run(const uint32_t* row_ends, const uint64_t* syndrome, size_t rows, unsigned max_iterations,
          unsigned patience);

  const std::vector<uint64_t>& pattern() const { return pattern_; }

 private:
  // All the checks, or what is left of them without the sure columns.
  struct Checks {
    Iteration job;
    const uint32_t* edges;
    size_t size;
  };
  struct Progress;

  int8_t* llrs(size_t column) const { return state_.data() + column * kColumnBytes; }
  int8_t* messages() const { return llrs(pattern_.size()); }

  Checks all_checks(const uint32_t* row_ends, const uint64_t* syndrome, size_t rows) const;
  size_t iterate(const Checks& checks, Progress& progress, unsigned percent_left);
  Run decode(const Checks& checks, unsigned max_iterations, unsigned patience);
  size_t find_sure_columns();
  Run decode_without_sure_columns(const Checks& checks, size_t edges_left, unsigned max_iterations,
                                  unsigned patience);
  void read_pattern();
  using Priors = std::array<int8_t, kMaxGroups>;
  template <class Visit>
  void for_each_column(Visit visit) const;
  void set_priors(const Priors& priors);
  void halve_prior();
  uint64_t count_unsatisfied(const Checks& checks, uint64_t enough);

  const Kernel& kernel_;
  std::vector<uint32_t> edges_, reads_, degrees_;
  // A column is stored as its last edge saw it, which spares rotating it back.
  std::vector<uint8_t> resting_shift_;
  std::vector<uint8_t> sure_;
  Pages state_;
  std::vector<uint64_t> pattern_, off_channel_, planes_;
  Priors priors_;
};

}  // namespace keymend
