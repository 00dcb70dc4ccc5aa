#include "decoder.hpp"

#include <algorithm>
#include <climits>
#include <cmath>
#include <cstring>
#include <stdexcept>

#include "edge.hpp"
#include "this_cpu.hpp"

namespace keymend {
namespace {

constexpr unsigned kTrappingSetPatience = 9;
bool in_trapping_set(uint64_t unsatisfied, size_t rows) { return unsatisfied <= 32 + rows / 8; }
bool is_long(size_t columns) { return columns >= 1 << 13; }

// Late in decoding, most edges belong to columns that are sure in every lane, and iterations skip them.
constexpr uint8_t kSure = 9 * kStepsPerNat;
struct Skipping {
  unsigned unsatisfied_a_row;   // of a row's 64 checks; with more, it is not yet late
  unsigned percent_left;        // of the edges; with more, skipping does not pay
  unsigned percent_left_again;  // the same, for iterations that skip already
  unsigned tries;               // with a whole iteration after each that stalls
  unsigned patience_after;      // for the whole iterations after the last
};
// A long frame takes so many iterations that it pays to start early, and to drop more columns as it goes.
constexpr Skipping kShortSkipping{11, 52, 0, 1, UINT_MAX}, kLongSkipping{20, 68, 80, 2, 3};
const Skipping& skipping_for(size_t columns) { return is_long(columns) ? kLongSkipping : kShortSkipping; }

double phi(double x) { return -std::log(std::tanh(x / 2)); }

uint8_t rounded(double value, double top) { return uint8_t(std::lround(std::clamp(value, 0.0, top))); }

PhiTables make_tables() {
  constexpr double kCoarse = 1. / 80, kFine = kCoarse / 64;
  constexpr double kRungUnit[kRungs + 1] = {16, 8, 4, 2, 1, 1. / 4, 1. / 16, 0};
  // Most inputs get a sum that includes their own term; a slightly smaller sum makes up for it.
  constexpr double kOwnTerm = 0.98;
  PhiTables tables{};
  // Index i stands for the reliabilities 2i - 1 and 2i.
  auto phi_at = [](unsigned index) { return phi(std::max(2 * index - 0.5, 0.25) / kStepsPerNat); };
  for (unsigned i = 0; i < 16; ++i) {
    tables.fine[i] = rounded(phi_at(16 + i) / kFine, 255);
    // An input below 4 reads the fine table too.
    tables.coarse[i] = rounded((phi_at(i) - tables.fine[i] * kFine) / kCoarse, 255);
  }
  for (unsigned rung = 0; rung < kRungs; ++rung)
    // The kernel takes the largest answer, so a rung is silent where a finer one speaks.
    for (auto i = unsigned(16 * kRungUnit[rung + 1] / kRungUnit[rung]); i < 16; ++i)
      tables.inverse[rung][i] =
          rounded(phi((i + 0.5) * kRungUnit[rung] * kCoarse * kOwnTerm) * kStepsPerNat, kMaxMessage);
  return tables;
}

const PhiTables kTables = make_tables();

// Bit i becomes byte i.
uint64_t bytes_of(uint8_t bits) {
  const uint64_t each = 0x0101010101010101, picked = bits * each & 0x8040201008040201;
  return (picked + 0x7f * each) >> 7 & each;
}

size_t state_bytes(size_t edges, uint32_t columns) {
  if (columns == 0 || columns > kMaxColumns) throw std::invalid_argument("a frame has 1 to 2^24 columns");
  return size_t(columns) * kColumnBytes + edges * kLanes;
}

}  // namespace

// A decoder has stalled when the running mean of its unsatisfied checks has stopped falling.
struct Decoder::Progress {
  unsigned max_iterations, patience, iterations = 0, idle = 0;
  uint64_t mean = 0, best = UINT64_MAX;
  bool converged = false;

  unsigned left() const { return max_iterations - iterations; }
  bool goes_on() const { return iterations < max_iterations && idle < patience; }
  void note(uint64_t unsatisfied) {
    mean = iterations++ ? (mean + unsatisfied) / 2 : unsatisfied;
    idle = mean + mean / 128 < best ? 0 : idle + 1;
    if (!idle) best = mean;
  }
};

const PhiTables& phi_tables() { return kTables; }

int8_t prior_for(double qber) {
  if (!(qber >= 0 && qber <= 0.5)) throw std::invalid_argument("the QBER must be from 0 to 0.5");
  // One check must be able to overrule the channel, even at a QBER of zero.
  return int8_t(rounded(std::log((1 - qber) / qber) * kStepsPerNat, kMaxMessage - 3));
}

std::vector<uint32_t> find_reads(const uint32_t* edges, size_t count, std::vector<uint8_t>& resting_shifts) {
  std::vector<uint32_t> reads(count + kLookAhead);
  // Plain pointers, since a store of a byte could otherwise change any vector's own.
  uint8_t* const resting = resting_shifts.data();
  uint32_t* const read = reads.data();
  for (size_t at = 0, columns = resting_shifts.size(); at < count; ++at) {
    if (edges[at] / kLanes >= columns) throw std::invalid_argument("an edge names a column past the frame");
    resting[edges[at] / kLanes] = edges[at] % kLanes;
  }
  for (size_t at = 0; at < count; ++at) {
    const uint32_t column = edges[at] / kLanes, shift = edges[at] % kLanes;
    read[at] = column * kColumnBytes + (shift - resting[column]) % kLanes;
    resting[column] = uint8_t(shift);
  }
  return reads;
}

Decoder::Decoder(const Kernel& kernel, std::vector<uint32_t> edges, uint32_t columns, double qber,
                 const uint64_t* known, const uint64_t* erased)
    : kernel_(kernel), edges_(std::move(edges)), state_(state_bytes(edges_.size(), columns)) {
  const int8_t prior = std::max<int8_t>(1, prior_for(qber));
  priors_.fill(prior);
  resting_shift_.resize(columns);
  reads_ = find_reads(edges_.data(), edges_.size(), resting_shift_);
  degrees_.resize(columns);
  for (uint32_t edge : edges_) ++degrees_[edge / kLanes];
  pattern_.resize(columns);
  std::memset(messages(), 0, edges_.size() * kLanes);

  std::memset(llrs(0), prior, size_t(columns) * kColumnBytes);
  off_channel_.resize(columns);
  for (uint32_t column = 0; column < columns && (known || erased); ++column) {
    uint64_t sure = known ? rotate_right(known[column], resting_shift_[column]) : 0;
    uint64_t blank = erased ? rotate_right(erased[column], resting_shift_[column]) : 0;
    off_channel_[column] = sure | blank;
    if (!off_channel_[column]) continue;
    int8_t* const line = llrs(column);
    for (unsigned lane = 0; lane < kLanes; ++lane)
      line[lane] = int8_t((sure >> lane) & 1 ? INT8_MAX : (blank >> lane) & 1 ? 0 : prior);
    std::memcpy(line + kLanes, line, kLanes);
  }
}

// Returns how many edges the other columns have.
size_t Decoder::find_sure_columns() {
  sure_.resize(pattern_.size());
  kernel_.find_sure(llrs(0), sure_.size(), kSure, sure_.data());
  uint32_t edges_left = 0;
  for (size_t column = 0; column < sure_.size(); ++column) edges_left += sure_[column] ? 0 : degrees_[column];
  return edges_left;
}

// The sure bits go into the syndrome. All of a column's edges stay or go, so the rotations still
// hold; and each LLR stays the sum of its messages, so whole iterations can go on if this stalls.
Run Decoder::decode_without_sure_columns(const Checks& checks, size_t edges_left, unsigned max_iterations,
                                         unsigned patience) {
  read_pattern();
  for (size_t column = 0; column < sure_.size(); ++column) pattern_[column] &= -uint64_t(sure_[column]);
  std::vector<uint32_t> places(edges_left + kLookAhead), row_ends;
  std::vector<uint64_t> syndrome;
  const bool possible = for_this_cpu([&, job = checks.job, edges = checks.edges, sure = sure_.data(),
                                      known = pattern_.data(), place = places.data()] {
    for (uint32_t row = 0, edge = 0, kept = 0; row < job.rows; ++row) {
      uint64_t parity = job.syndrome[row];
      for (const uint32_t end = job.row_ends[row]; edge < end; ++edge) {
        parity ^= edge_word(known, edges[edge]);
        place[kept] = edge;
        kept += !sure[edges[edge] / kLanes];
      }
      if (kept > (row_ends.empty() ? 0 : row_ends.back()))
        row_ends.push_back(kept), syndrome.push_back(parity);
      else if (parity)
        return false;
    }
    return true;
  });
  if (!possible) return {0, 1, 0};
  std::vector<uint32_t> edges(edges_left), reads(edges_left + kLookAhead);
  for (size_t kept = 0; kept < edges_left; ++kept) {
    const uint32_t place = places[kept];
    edges[kept] = checks.edges[place], reads[kept] = checks.job.reads[place];
    if (checks.job.slots) places[kept] = checks.job.slots[place];
  }
  const Iteration job{&kTables,        reads.data(),    places.data(), row_ends.data(),
                      syndrome.data(), row_ends.size(), llrs(0),       messages()};
  Run result = decode({job, edges.data(), edges_left}, max_iterations, patience);
  result.iterations = unsigned((result.iterations * edges_left + checks.size / 2) / checks.size);
  return result;
}

void Decoder::read_pattern() {
  kernel_.decide(llrs(0), pattern_.size(), pattern_.data());
  for (size_t column = 0; column < pattern_.size(); ++column)
    pattern_[column] = rotate_left(pattern_[column], resting_shift_[column]);
}

// With each lane's group, as the column rests, or kMaxGroups for a lane that is off the channel.
template <class Visit>
void Decoder::for_each_column(Visit visit) const {
  const size_t columns = pattern_.size();
  for (size_t column = 0; column < columns; ++column) {
    uint64_t eights[8] = {};
    auto add = [&](uint64_t word, unsigned weight) {
      for (unsigned at = 0; at < 8; ++at, word >>= 8) eights[at] |= bytes_of(uint8_t(word)) * weight;
    };
    const uint64_t off = off_channel_[column];
    for (size_t at = column, weight = 1; at < planes_.size(); at += columns, weight *= 2)
      add(rotate_right(planes_[at], resting_shift_[column]) & ~off, weight);
    if (off) add(off, kMaxGroups);
    uint8_t groups[kLanes];
    std::memcpy(groups, eights, kLanes);
    visit(llrs(column), groups);
  }
}

// An LLR is its prior plus its messages, so the prior can change under them.
void Decoder::set_priors(const Priors& priors) {
  int8_t changes[kMaxGroups + 1] = {};
  for (size_t group = 0; group < kMaxGroups; ++group) changes[group] = int8_t(priors[group] - priors_[group]);
  priors_ = priors;
  for_each_column([&](int8_t* line, const uint8_t* groups) {
    int8_t change[kLanes], after[kLanes];
    for (unsigned lane = 0; lane < kLanes; ++lane) change[lane] = changes[groups[lane]];
    for (unsigned lane = 0; lane < kLanes; ++lane)
      after[lane] = int8_t(std::clamp<int16_t>(int16_t(line[lane] + change[lane]), INT8_MIN, INT8_MAX));
    std::memcpy(line, after, kLanes);
    std::memcpy(line + kLanes, after, kLanes);
  });
}

void Decoder::weigh(const uint64_t* planes, size_t plane_count, const double* qbers) {
  if (plane_count > kMaxPlanes) throw std::invalid_argument("there are at most 32 groups");
  Priors priors = priors_;
  for (size_t group = 0; group < size_t(1) << plane_count; ++group) priors[group] = prior_for(qbers[group]);
  planes_.assign(planes, planes + plane_count * pattern_.size());
  if (priors != priors_) set_priors(priors);
}

std::vector<uint32_t> Decoder::count_llrs() const {
  std::vector<uint32_t> counts(256 * (kMaxGroups + 1));
  for_each_column([count = counts.data()](const int8_t* line, const uint8_t* groups) {
    for (unsigned lane = 0; lane < kLanes; ++lane) ++count[256 * groups[lane] + 128 + line[lane]];
  });
  counts.resize(size_t(256) << (planes_.size() / pattern_.size()));
  return counts;
}

void Decoder::halve_prior() {
  Priors halved = priors_;
  for (int8_t& prior : halved) prior = int8_t(prior - prior / 2);
  set_priors(halved);
}

uint64_t Decoder::count_unsatisfied(const Checks& checks, uint64_t enough) {
  read_pattern();
  const Iteration& job = checks.job;
  uint64_t failed = 0;
  for (size_t row = 0, edge = 0; row < job.rows && failed < enough; ++row) {
    uint64_t parity = job.syndrome[row];
    for (; edge < job.row_ends[row]; ++edge) parity ^= edge_word(pattern_.data(), checks.edges[edge]);
    if (parity) failed += __builtin_popcountll(parity);
  }
  return failed;
}

Decoder::Checks Decoder::all_checks(const uint32_t* row_ends, const uint64_t* syndrome, size_t rows) const {
  return {{&kTables, reads_.data(), nullptr, row_ends, syndrome, rows, llrs(0), messages()},
          edges_.data(),
          edges_.size()};
}

// Returns at the syndrome or a stall, with zero; or early, with how many edges are still worth iterating
// over.
size_t Decoder::iterate(const Checks& checks, Progress& progress, unsigned percent_left) {
  const bool long_frame = is_long(pattern_.size());
  const uint64_t rows = checks.job.rows, late = skipping_for(pattern_.size()).unsatisfied_a_row * rows;
  while (progress.goes_on()) {
    const uint64_t unsatisfied = kernel_.iterate(checks.job);
    progress.note(unsatisfied);
    const bool nearly_done = unsatisfied < rows + 16;  // one check in 64
    progress.converged = nearly_done && count_unsatisfied(checks, 1) == 0;
    // Patience is for a slow start. At the end a long frame is through in a few iterations, or never.
    const bool stuck =
        long_frame && progress.idle >= kTrappingSetPatience && in_trapping_set(unsatisfied, rows);
    if (progress.converged || stuck) break;
    if (percent_left && !nearly_done && unsatisfied < late && !progress.idle && progress.left() > 1) {
      const size_t edges_left = find_sure_columns();
      if (edges_left && 100 * edges_left < percent_left * checks.size) return edges_left;
    }
  }
  return 0;
}

Run Decoder::decode(const Checks& checks, unsigned max_iterations, unsigned patience) {
  const Skipping& skipping = skipping_for(pattern_.size());
  const bool skips_already = checks.job.slots;
  const unsigned percent_left = skips_already ? skipping.percent_left_again : skipping.percent_left;
  Progress progress{max_iterations, patience};
  for (unsigned tries = skipping.tries;
       size_t edges_left = iterate(checks, progress, tries ? percent_left : 0);) {
    const Run rest = decode_without_sure_columns(checks, edges_left, progress.left() - 1, progress.patience);
    progress.iterations += rest.iterations;
    // A stall goes straight back to all the checks, since the fault may lie in any skipped column.
    if (!rest.unsatisfied_checks || skips_already)
      return {progress.iterations, rest.unsatisfied_checks, rest.unsatisfied_on_input};
    if (--tries == 0 && rest.unsatisfied_on_input && progress.patience > skipping.patience_after) {
      progress.patience = skipping.patience_after;
      progress.best = progress.mean = rest.unsatisfied_on_input;
    }
  }
  if (progress.converged) return {progress.iterations, 0, 0};
  return {progress.iterations, count_unsatisfied(checks, UINT64_MAX), progress.mean};
}

Run Decoder::run(const uint32_t* row_ends, const uint64_t* syndrome, size_t rows, unsigned max_iterations,
                 unsigned patience) {
  bool ordered = rows > 0 && row_ends[rows - 1] == edges_.size();
  for (size_t row = 0; ordered && row < rows; ++row) ordered = row_ends[row] > (row ? row_ends[row - 1] : 0);
  if (!ordered) throw std::invalid_argument("row ends must rise, and finish at the last edge");

  Run result = decode(all_checks(row_ends, syndrome, rows), max_iterations, patience);
  if (result.unsatisfied_checks == 0 || !in_trapping_set(result.unsatisfied_on_input, rows)) return result;
  // Messages are capped, so a few channel errors side by side can outvote their checks for good.
  // Trusting the channel less gives the checks the last word. It can also undo the rest, hence the copy.
  Decoder sceptic = *this;
  sceptic.halve_prior();
  Run finish = sceptic.decode(sceptic.all_checks(row_ends, syndrome, rows), max_iterations, patience);
  result.iterations += finish.iterations;
  if (finish.unsatisfied_checks) return result;
  pattern_ = sceptic.pattern_;
  return {result.iterations, 0, 0};
}

}  // namespace keymend
