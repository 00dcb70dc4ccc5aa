#include "beliefs.hpp"

#include <algorithm>
#include <stdexcept>

#include "words.hpp"

namespace keymend::soft {
namespace {

size_t state_bytes(const std::vector<uint32_t>& edges, const std::vector<uint32_t>& row_ends, uint32_t columns) {
  if (columns == 0 || columns > kMaxColumns || (row_ends.empty() ? 0 : row_ends.back()) != edges.size() ||
      std::any_of(edges.begin(), edges.end(), [=](uint32_t edge) { return edge / kLanes >= columns; }))
    throw std::invalid_argument("the edges do not fit the columns and rows");
  size_t longest = 0, begin = 0;
  for (uint32_t end : row_ends) {
    if (end <= begin) throw std::invalid_argument("a row is empty");
    longest = std::max(longest, end - begin);
    begin = end;
  }
  return size_t(columns) * kColumnBytes + (row_ends.size() + edges.size() + 2 * longest) * kRowBytes;
}

}  // namespace

Beliefs::Beliefs(const Kernel& kernel, std::vector<uint32_t> edges, std::vector<uint32_t> row_ends, uint32_t columns)
    : kernel_(kernel),
      edges_(std::move(edges)),
      row_ends_(std::move(row_ends)),
      reads_(edges_.size() + kLookAhead),
      rotations_(columns),
      state_(state_bytes(edges_, row_ends_, columns)) {
  int8_t *const weights = state_.data() + size_t(columns) * kColumnBytes,
                *const messages = weights + row_ends_.size() * kRowBytes;
  job_ = {reads_.data(), row_ends_.data(), 0, 0, weights, state_.data(), messages, messages + edges_.size() * kRowBytes};
}

const int16_t* Beliefs::llrs(uint32_t column) const {
  return reinterpret_cast<const int16_t*>(job_.llrs + size_t(column) * kColumnBytes);
}

int16_t* Beliefs::weights(size_t row) const {
  return reinterpret_cast<int16_t*>(const_cast<int8_t*>(job_.weights) + row * kRowBytes);
}

void Beliefs::set_column(uint32_t column, const int16_t* llrs) {
  int8_t* const stored = job_.llrs + size_t(column) * kColumnBytes;
  std::memcpy(stored, llrs, kRowBytes);
  std::memcpy(stored + kRowBytes, llrs, kColumnBytes - kRowBytes);
}

void Beliefs::set_parities(size_t row, uint64_t parities) {
  for (unsigned lane = 0; lane < kLanes; ++lane) weights(row)[lane] = parities >> lane & 1 ? -kSure : kSure;
}

void Beliefs::rotate(uint32_t column, unsigned rotation) {
  int16_t turned[kLanes];
  const int16_t* const now = llrs(column);
  std::rotate_copy(now, now + (rotation - rotations_[column]) % kLanes, now + kLanes, turned);
  set_column(column, turned);
  rotations_[column] = uint8_t(rotation);
}

void Beliefs::use_rows(size_t rows, size_t weak_rows) {
  const size_t from = job_.rows ? row_ends_[job_.rows - 1] : 0, to = rows ? row_ends_[rows - 1] : 0;
  std::memset(job_.messages + from * kRowBytes, 0, (to - from) * kRowBytes);
  std::vector<uint8_t> shifts = rotations_;
  for (size_t edge = from; edge < to; ++edge) shifts[edges_[edge] / kLanes] = edges_[edge] % kLanes;
  for (uint32_t column = 0; column < shifts.size(); ++column)
    if (shifts[column] != rotations_[column]) rotate(column, shifts[column]);
  for (size_t edge = 0; edge < to; ++edge) {
    const uint32_t column = edges_[edge] / kLanes;
    reads_[edge] = column * kLanes + (edges_[edge] - shifts[column]) % kLanes;
    shifts[column] = edges_[edge] % kLanes;
  }
  job_.rows = rows, job_.weak_rows = weak_rows;
}

uint64_t Beliefs::decide(uint32_t column) const {
  uint64_t word = 0, four;
  for (unsigned lane = 0; lane < kLanes; lane += 4) {
    std::memcpy(&four, llrs(column) + lane, sizeof four);
    word |= ((four & 0x8000800080008000) * 0x0000200040008001 >> 60) << lane;
  }
  return rotate_left(word, rotations_[column]);
}

}  // namespace keymend::soft
