#include "frozen.hpp"

#include <algorithm>
#include <cstring>
#include <stdexcept>

#include "lane_stream.hpp"
#include "protocol/random.hpp"
#include "this_cpu.hpp"
#include "word.hpp"

namespace keymend::polar {
namespace {

// Turns a stream that is packed least significant bit first into the wire's order, and back.
uint64_t mirror_bytes(uint64_t word) {
  word = (word >> 4 & 0x0f0f0f0f0f0f0f0f) | (word & 0x0f0f0f0f0f0f0f0f) << 4;
  word = (word >> 2 & 0x3333333333333333) | (word & 0x3333333333333333) << 2;
  return (word >> 1 & 0x5555555555555555) | (word & 0x5555555555555555) << 1;
}

constexpr unsigned kGroup = 16;  // words, whose lanes are folded in vectors

// Calls `use(first word, words)` for each group with new lanes.
template <class Use>
void for_each_group(Step step, Use use) {
  size_t first = 0;
  for (; first + kGroup <= step.size; first += kGroup)
    if (std::memcmp(step.before + first, step.after + first, kGroup)) use(first, kGroup);
  use(first, unsigned(step.size - first));
}

uint64_t new_lanes(Step step, size_t word) {
  return kOrder.first[step.after[word]] ^ kOrder.first[step.before[word]];
}

}  // namespace

size_t Step::bits() const {
  size_t sum = 0;
  uint8_t wrong = 0;
  for (size_t word = 0; word < size; ++word) {
    wrong |= (after[word] < before[word]) | (after[word] > kLanes);
    sum += uint8_t(after[word] - before[word]);
  }
  if (wrong) throw std::invalid_argument("a word's count of told lanes may only rise, and to 64 at most");
  return sum;
}

std::vector<uint8_t> tell(const uint64_t* folded, Step step) {
  return for_this_cpu([=] {
    const size_t bits = step.bits();
    std::vector<uint64_t> stream(bits / kLanes + 2);
    LaneWriter writer(stream.data());
    for_each_group(step, [&](size_t first, unsigned size) {
      uint64_t ours[kGroup];
      for (unsigned i = 0; i < size; ++i) ours[i] = fold_lanes(folded[first + i]);
      for (size_t i = 0, word = first; i < size; ++i, ++word)
        writer.put(gather_lanes(ours[i], new_lanes(step, word)), step.after[word] - step.before[word]);
    });
    writer.flush();
    for (uint64_t& word : stream) word = mirror_bytes(word);
    const auto* bytes = reinterpret_cast<const uint8_t*>(stream.data());
    return std::vector<uint8_t>(bytes, bytes + (bits + 7) / 8);
  });
}

void learn(uint64_t* difference, const uint64_t* folded, Step step, const uint8_t* told) {
  for_this_cpu([=] {
    const size_t bits = step.bits();
    std::vector<uint64_t> stream(bits / kLanes + 2);
    std::copy_n(told, (bits + 7) / 8, reinterpret_cast<uint8_t*>(stream.data()));
    for (uint64_t& word : stream) word = mirror_bytes(word);
    LaneReader reader(stream.data());
    for_each_group(step, [&](size_t first, unsigned size) {
      uint64_t lanes[kGroup], theirs[kGroup], changes[kGroup];
      for (size_t i = 0, word = first; i < size; ++i, ++word) {
        lanes[i] = new_lanes(step, word);
        theirs[i] = scatter_lanes(reader.take(step.after[word] - step.before[word]), lanes[i]);
      }
      for (size_t i = 0, word = first; i < size; ++i, ++word)
        changes[i] = fold_lanes((theirs[i] ^ fold_lanes(folded[word] ^ difference[word])) & lanes[i]);
      for (unsigned i = 0; i < size; ++i) difference[first + i] ^= changes[i];
    });
  });
}

uint16_t check(const uint64_t* folded, uint32_t start, uint32_t end, uint64_t salt) {
  // A xorshift step: linear, and it takes 2^64 - 1 steps to repeat itself.
  uint64_t state = 0;
  for (uint32_t word = start; word < end; ++word) {
    state ^= state << 7;
    state ^= state >> 9 ^ folded[word];
  }
  SharedRandom random(salt + start);
  unsigned bits = 0;
  for (unsigned bit = 0; bit < 16; ++bit) bits |= unsigned(__builtin_parityll(state & random.next())) << bit;
  return uint16_t(bits);
}

}  // namespace keymend::polar
