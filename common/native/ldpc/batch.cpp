#include "batch.hpp"

#include <algorithm>
#include <memory>
#include <stdexcept>

#include "decoder.hpp"
#include "soft/beliefs.hpp"
#include "this_cpu.hpp"
#include "words.hpp"

namespace keymend {
namespace {

std::vector<uint64_t> into_lanes(const uint8_t* frames, size_t count, size_t size) {
  std::vector<uint64_t> words(size);
  for_this_cpu([=, word = words.data()] {
    for (size_t lane = 0; lane < count; ++lane)
      for (size_t at = 0; at < size; ++at) word[at] |= uint64_t(frames[lane * size + at]) << lane;
  });
  return words;
}

void flip_from_lanes(const std::vector<uint64_t>& words, size_t count, uint8_t* frames) {
  for_this_cpu([=, word = words.data(), size = words.size()] {
    for (size_t lane = 0; lane < count; ++lane)
      for (size_t at = 0; at < size; ++at) frames[lane * size + at] ^= word[at] >> lane & 1;
  });
}

}  // namespace

BatchDecoder::BatchDecoder(const Kernel& kernel, std::vector<uint32_t> columns,
                           std::vector<uint32_t> row_ends, uint32_t bits)
    : kernel_(kernel), columns_(std::move(columns)), row_ends_(std::move(row_ends)), bits_(bits) {
  if (bits == 0 || bits > kMaxColumns) throw std::invalid_argument("a matrix has 1 to 2^24 columns");
  if (row_ends_.empty() || !std::is_sorted(row_ends_.begin(), row_ends_.end()) ||
      row_ends_.back() != columns_.size())
    throw std::invalid_argument("row ends must not fall, and finish at the last one");
  for (uint32_t column : columns_) {
    if (column >= bits) throw std::invalid_argument("a one lies past the last column");
    reads_.push_back(column * kColumnBytes);
  }
  reads_.resize(reads_.size() + kLookAhead);
  for (uint32_t row = 0; row < row_ends_.size(); ++row)
    if (row_ends_[row] > (row ? row_ends_[row - 1] : 0))
      filled_rows_.push_back(row), filled_ends_.push_back(row_ends_[row]);
}

BatchDecoder::Words BatchDecoder::parities(const Words& words) const {
  Words found(checks());
  for (size_t row = 0, edge = 0; row < found.size(); ++row)
    for (; edge < row_ends_[row]; ++edge) found[row] ^= words[columns_[edge]];
  return found;
}

uint64_t BatchDecoder::failing_lanes(const Words& pattern, const Words& syndrome, uint64_t open) const {
  uint64_t failing = 0;
  for (size_t row = 0, edge = 0; row < checks() && failing != open; ++row) {
    uint64_t parity = syndrome[row];
    for (; edge < row_ends_[row]; ++edge) parity ^= pattern[columns_[edge]];
    failing |= parity & open;
  }
  return failing;
}

void BatchDecoder::syndromes(const uint8_t* frames, size_t count, uint8_t* syndromes) const {
  std::fill_n(syndromes, count * checks(), 0);
  for (size_t first = 0; first < count; first += kLanes) {
    const size_t lanes = std::min<size_t>(kLanes, count - first);
    flip_from_lanes(parities(into_lanes(frames + first * bits_, lanes, bits_)), lanes,
                    syndromes + first * checks());
  }
}

template <class Start>
void BatchDecoder::correct(uint8_t* frames, const uint8_t* syndromes, size_t count, unsigned max_iterations,
                           uint8_t* converged, const std::function<void()>& poll, Start start) const {
  for (size_t first = 0; first < count; first += kLanes) {
    const size_t lanes = std::min<size_t>(kLanes, count - first);
    Words syndrome = parities(into_lanes(frames + first * bits_, lanes, bits_)), filled;
    const Words wanted = into_lanes(syndromes + first * checks(), lanes, checks());
    for (size_t row = 0; row < checks(); ++row) syndrome[row] ^= wanted[row];
    for (uint32_t row : filled_rows_) filled.push_back(syndrome[row]);
    Words pattern(bits_), errors(bits_);  // those of a lane that fails stay zero
    auto iterate = start(first, lanes, filled);
    uint64_t open = failing_lanes(pattern, syndrome, ~uint64_t(0));
    for (unsigned iteration = 0; iteration < max_iterations && open; ++iteration) {
      poll();
      iterate(pattern);
      // A frame is taken when it first has its syndrome, so that it cannot depend on its neighbours.
      if (const uint64_t done = open & ~failing_lanes(pattern, syndrome, open)) {
        for (size_t column = 0; column < bits_; ++column) errors[column] |= pattern[column] & done;
        open ^= done;
      }
    }
    flip_from_lanes(errors, lanes, frames + first * bits_);
    for (size_t lane = 0; lane < lanes; ++lane) converged[first + lane] = !(open >> lane & 1);
  }
}

void BatchDecoder::decode(uint8_t* frames, const uint8_t* syndromes, size_t count, const double* qbers,
                          unsigned max_iterations, uint8_t* converged,
                          const std::function<void()>& poll) const {
  std::vector<int8_t> priors(bits_);
  for (size_t column = 0; column < bits_; ++column)
    priors[column] =
        column && qbers[column] == qbers[column - 1] ? priors[column - 1] : prior_for(qbers[column]);
  const Pages state(bits_ * kColumnBytes + columns_.size() * kLanes);
  int8_t *const llrs = state.data(), *const messages = llrs + bits_ * kColumnBytes;
  correct(frames, syndromes, count, max_iterations, converged, poll,
          [&](size_t, size_t, const Words& syndrome) {
            for (size_t column = 0; column < bits_; ++column)
              std::memset(llrs + column * kColumnBytes, priors[column], kColumnBytes);
            std::memset(messages, 0, columns_.size() * kLanes);
            const Iteration job{&phi_tables(),   reads_.data(),   nullptr, filled_ends_.data(),
                                syndrome.data(), syndrome.size(), llrs,    messages};
            return [this, job](Words& pattern) {
              kernel_.iterate(job), kernel_.decide(job.llrs, bits_, pattern.data());
            };
          });
}

void BatchDecoder::decode_soft(const soft::Kernel& kernel, uint8_t* frames, const uint8_t* syndromes,
                               size_t count, const int16_t* sizes, bool shared, unsigned max_iterations,
                               uint8_t* converged, const std::function<void()>& poll) const {
  std::vector<uint32_t> edges = columns_;
  for (uint32_t& edge : edges) edge *= kLanes;
  correct(frames, syndromes, count, max_iterations, converged, poll,
          [&](size_t first, size_t lanes, const Words& syndrome) {
            auto beliefs = std::make_unique<soft::Beliefs>(kernel, bits_);
            for (uint32_t column = 0; column < bits_; ++column) {
              int16_t llrs[kLanes] = {};
              for (size_t lane = 0; lane < lanes; ++lane)
                llrs[lane] = sizes[(shared ? 0 : first + lane) * bits_ + column];
              beliefs->set_column(column, llrs);
            }
            beliefs->add_rows({edges, filled_ends_}, syndrome.data());
            return [beliefs = std::move(beliefs)](Words& pattern) {
              beliefs->iterate();
              for (uint32_t column = 0; column < pattern.size(); ++column)
                pattern[column] = beliefs->decide(column);
            };
          });
}

}  // namespace keymend
