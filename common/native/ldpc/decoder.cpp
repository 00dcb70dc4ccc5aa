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

constexpr uint64_t kTrapped = 32, kTrappedPatience = 9, kLongColumns = 1 << 13;
// Late in decoding, most edges belong to columns that are sure in every lane, and sweeps skip them.
constexpr uint8_t kSure = 9 * kStepsPerNat;
struct Skipping {
  unsigned at_odds_a_row;       // of a row's 64 checks; with more, it is not yet late
  unsigned percent_left;        // of the edges; with more, skipping does not pay
  unsigned percent_left_again;  // the same, for sweeps that skip already
  unsigned tries;               // with a whole sweep after each that stalls
  unsigned patience_after;      // for the whole sweeps after the last
};
// A long frame takes so many sweeps that it pays to start early, and to drop more columns as it goes.
constexpr Skipping kShortSkipping{11, 52, 0, 1, UINT_MAX}, kLongSkipping{20, 68, 80, 2, 3};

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

const PhiTables& phi_tables() { return kTables; }

int8_t prior_for(double qber) {
  if (!(qber >= 0 && qber <= 0.5)) throw std::invalid_argument("the QBER must be from 0 to 0.5");
  // One check must be able to overrule the channel, even at a QBER of zero.
  return int8_t(rounded(std::log((1 - qber) / qber) * kStepsPerNat, kMaxMessage - 3));
}

Decoder::Decoder(const Kernel& kernel, std::vector<uint32_t> edges, uint32_t columns, double qber,
                 const uint64_t* known, const uint64_t* erased)
    : kernel_(kernel), edges_(std::move(edges)), state_(state_bytes(edges_.size(), columns)) {
  const int8_t prior = std::max<int8_t>(1, prior_for(qber));
  priors_.fill(prior);
  resting_shift_.resize(columns);
  reads_.resize(edges_.size() + kLookAhead);
  degrees_.resize(columns);
  // Plain pointers, since a store of a byte could otherwise change any vector's own.
  uint8_t* const resting = resting_shift_.data();
  uint32_t *read = reads_.data(), *const degrees = degrees_.data();
  for (uint32_t edge : edges_) {
    if (edge / kLanes >= columns) throw std::invalid_argument("an edge names a column past the frame");
    resting[edge / kLanes] = edge % kLanes;
    ++degrees[edge / kLanes];
  }
  for (uint32_t edge : edges_) {
    const uint32_t column = edge / kLanes, shift = edge % kLanes;
    *read++ = column * kColumnBytes + (shift - resting[column]) % kLanes;
    resting[column] = uint8_t(shift);
  }
  pattern_.resize(columns);
  std::memset(messages(), 0, edges_.size() * kLanes);

  std::memset(beliefs(0), prior, size_t(columns) * kColumnBytes);
  off_channel_.resize(columns);
  for (uint32_t column = 0; column < columns && (known || erased); ++column) {
    uint64_t sure = known ? rotate_right(known[column], resting_shift_[column]) : 0;
    uint64_t blank = erased ? rotate_right(erased[column], resting_shift_[column]) : 0;
    off_channel_[column] = sure | blank;
    if (!off_channel_[column]) continue;
    int8_t* const line = beliefs(column);
    for (unsigned lane = 0; lane < kLanes; ++lane)
      line[lane] = int8_t((sure >> lane) & 1 ? INT8_MAX : (blank >> lane) & 1 ? 0 : prior);
    std::memcpy(line + kLanes, line, kLanes);
  }
}

// Returns how many edges the other columns have.
size_t Decoder::find_sure_columns() {
  sure_.resize(pattern_.size());
  kernel_.find_sure(beliefs(0), sure_.size(), kSure, sure_.data());
  uint32_t edges_left = 0;
  for (size_t column = 0; column < sure_.size(); ++column) edges_left += sure_[column] ? 0 : degrees_[column];
  return edges_left;
}

// The sure bits go into the syndrome. All of a column's edges stay or go, so the rotations still
// hold; and each belief stays the sum of its messages, so whole sweeps can go on if this stalls.
Attempt Decoder::sweep_without_sure_columns(const Checks& checks, size_t edges_left, unsigned max_sweeps,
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
  const Sweep job{&kTables,        reads.data(),    places.data(), row_ends.data(),
                  syndrome.data(), row_ends.size(), beliefs(0),    messages()};
  Attempt attempt = sweep_until_stalled({job, edges.data(), edges_left}, max_sweeps, patience);
  attempt.sweeps = unsigned((attempt.sweeps * edges_left + checks.size / 2) / checks.size);
  return attempt;
}

void Decoder::read_pattern() {
  kernel_.decide(beliefs(0), pattern_.size(), pattern_.data());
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
    visit(beliefs(column), groups);
  }
}

// A belief is its prior plus its messages, so the prior can change under them.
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

std::vector<uint32_t> Decoder::count_beliefs() const {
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

uint64_t Decoder::count_failed_checks(const Checks& checks, uint64_t enough) {
  read_pattern();
  const Sweep& job = checks.job;
  uint64_t failed = 0;
  for (size_t row = 0, edge = 0; row < job.rows && failed < enough; ++row) {
    uint64_t parity = job.syndrome[row];
    for (; edge < job.row_ends[row]; ++edge) parity ^= edge_word(pattern_.data(), checks.edges[edge]);
    if (parity) failed += __builtin_popcountll(parity);
  }
  return failed;
}

Decoder::Checks Decoder::all_checks(const uint32_t* row_ends, const uint64_t* syndrome, size_t rows) const {
  return {{&kTables, reads_.data(), nullptr, row_ends, syndrome, rows, beliefs(0), messages()},
          edges_.data(),
          edges_.size()};
}

Attempt Decoder::sweep_until_stalled(const Checks& checks, unsigned max_sweeps, unsigned patience) {
  const uint64_t nearly_done = checks.job.rows + 16;  // one check in 64
  uint64_t best = UINT64_MAX, gauge = 0;
  // Patience is for a slow start. At the end a long frame is either through in a few sweeps, or trapped.
  const bool long_frame = pattern_.size() >= kLongColumns;
  const Skipping& skipping = long_frame ? kLongSkipping : kShortSkipping;
  const unsigned percent_left = checks.job.slots ? skipping.percent_left_again : skipping.percent_left;
  unsigned sweeps = 0, tries = percent_left ? skipping.tries : 0;
  for (unsigned idle = 0; sweeps < max_sweeps && idle < patience;) {
    uint64_t at_odds = kernel_.sweep(checks.job);
    gauge = sweeps++ ? (gauge + at_odds) / 2 : at_odds;
    if (at_odds < nearly_done && count_failed_checks(checks, 1) == 0) return {sweeps, 0, 0};
    if (gauge + gauge / 128 < best) {
      best = gauge;
      idle = 0;
    } else if (++idle >= kTrappedPatience && at_odds <= kTrapped + checks.job.rows / 8 && long_frame) {
      break;
    }
    const bool late = at_odds >= nearly_done && at_odds < skipping.at_odds_a_row * checks.job.rows;
    if (!late || !tries || idle || sweeps + 1 >= max_sweeps) continue;
    const size_t left = find_sure_columns();
    if (!left || 100 * left >= percent_left * checks.size) continue;
    const Attempt rest = sweep_without_sure_columns(checks, left, max_sweeps - sweeps - 1, patience);
    sweeps += rest.sweeps;
    // A stall goes straight back to whole sweeps, since the fault may lie in any skipped column.
    if (!rest.failed_checks || checks.job.slots) return {sweeps, rest.failed_checks, rest.checks_at_odds};
    if (--tries == 0 && rest.checks_at_odds && patience > skipping.patience_after)
      patience = skipping.patience_after, best = gauge = rest.checks_at_odds;
  }
  return {sweeps, count_failed_checks(checks, UINT64_MAX), gauge};
}

Attempt Decoder::run(const uint32_t* row_ends, const uint64_t* syndrome, size_t rows, unsigned max_sweeps,
                     unsigned patience) {
  bool ordered = rows > 0 && row_ends[rows - 1] == edges_.size();
  for (size_t row = 0; ordered && row < rows; ++row) ordered = row_ends[row] > (row ? row_ends[row - 1] : 0);
  if (!ordered) throw std::invalid_argument("row ends must rise, and finish at the last edge");

  Attempt attempt = sweep_until_stalled(all_checks(row_ends, syndrome, rows), max_sweeps, patience);
  if (attempt.failed_checks == 0 || attempt.checks_at_odds > kTrapped + rows / 8) return attempt;
  // Messages are capped, so a few channel errors side by side can outvote their checks for good.
  // Trusting the channel less gives the checks the last word. It can also undo the rest, hence the copy.
  Decoder sceptic = *this;
  sceptic.halve_prior();
  Attempt finish =
      sceptic.sweep_until_stalled(sceptic.all_checks(row_ends, syndrome, rows), max_sweeps, patience);
  attempt.sweeps += finish.sweeps;
  if (finish.failed_checks) return attempt;
  pattern_ = sceptic.pattern_;
  return {attempt.sweeps, 0, 0};
}

}  // namespace keymend
