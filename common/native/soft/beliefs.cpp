#include "beliefs.hpp"

#include <algorithm>
#include <stdexcept>

#include "words.hpp"

namespace keymend::soft {
namespace {

size_t longest_of(const Rows& rows, size_t columns) {
  size_t longest = 0, begin = 0;
  for (uint32_t end : rows.ends) {
    if (end <= begin) throw std::invalid_argument("a row is empty");
    longest = std::max(longest, end - begin);
    begin = end;
  }
  if (begin != rows.edges.size() || std::any_of(rows.edges.begin(), rows.edges.end(),
                                                [=](uint32_t edge) { return edge / kLanes >= columns; }))
    throw std::invalid_argument("the edges do not fit the columns and rows");
  return longest;
}

size_t checked(uint32_t columns) {
  if (columns == 0 || columns > kMaxColumns) throw std::invalid_argument("a code has 1 to 2^24 columns");
  return columns;
}

}  // namespace

Beliefs::Beliefs(const Kernel& kernel, uint32_t columns)
    : kernel_(kernel), rotations_(checked(columns)), llrs_(size_t(columns) * kColumnBytes) {}

const int16_t* Beliefs::llrs(uint32_t column) const {
  return reinterpret_cast<const int16_t*>(llrs_.data() + size_t(column) * kColumnBytes);
}

void Beliefs::set_column(uint32_t column, const int16_t* llrs) {
  int8_t* const stored = llrs_.data() + size_t(column) * kColumnBytes;
  std::memcpy(stored, llrs, kRowBytes);
  std::memcpy(stored + kRowBytes, llrs, kColumnBytes - kRowBytes);
}

int16_t* Beliefs::add_rows(Rows rows, const uint64_t* parities, size_t outer, size_t weak) {
  const size_t count = rows.ends.size(), edges = rows.edges.size(),
               longest = longest_of(rows, rotations_.size());
  Layer& layer = layers_.emplace_back(std::move(rows), (count + edges + 2 * longest) * kRowBytes);
  int8_t *const weights = layer.state.data(), *const messages = weights + count * kRowBytes;
  layer.job = {layer.reads.data(), layer.rows.ends.data(),      count, weak, weights, llrs_.data(),
               messages,           messages + edges * kRowBytes};
  std::memset(messages, 0, edges * kRowBytes);
  auto* const lanes = reinterpret_cast<int16_t*>(weights);
  for (size_t at = outer * kLanes; at < count * kLanes; ++at)
    lanes[at] = parities[at / kLanes] >> at % kLanes & 1 ? -kSure : kSure;
  rest_after(layer.rows);
  return lanes;
}

void Beliefs::rest_after(const Rows& last) {
  std::vector<uint8_t> shifts = rotations_;
  for (uint32_t edge : last.edges) shifts[edge / kLanes] = edge % kLanes;
  for (uint32_t column = 0; column < shifts.size(); ++column) {
    int16_t turned[kLanes];
    const int16_t* const now = llrs(column);
    std::rotate_copy(now, now + unsigned(shifts[column] - rotations_[column]) % kLanes, now + kLanes, turned);
    set_column(column, turned);
  }
  rotations_ = shifts;
  for (Layer& layer : layers_)
    for (size_t at = 0; at < layer.rows.edges.size(); ++at) {
      const uint32_t edge = layer.rows.edges[at], column = edge / kLanes;
      layer.reads[at] = column * kLanes + (edge - shifts[column]) % kLanes;
      shifts[column] = edge % kLanes;
    }
}

void Beliefs::iterate() {
  for (const Layer& layer : layers_) kernel_.iterate(layer.job);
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
