#include "shuffle.hpp"

#include "protocol/random.hpp"
#include "protocol/transpose.hpp"
#include "this_cpu.hpp"

namespace keymend::polar {
namespace {

// After a transposition, the bits of one word of key would otherwise all lie in the same lane.
template <bool Back>
void turn_square(uint64_t* words, size_t start, uint64_t seed) {
  for (size_t at = start; at < start + kLanes; at += 8) {
    const uint64_t random = SharedRandom::output(~seed, at / 8);
    for (unsigned byte = 0; byte < 8; byte += 4) {
      Four four, by = (Four{} + (random >> 8 * byte)) >> Four{0, 8, 16, 24};
      if (Back) by = -by;
      std::memcpy(&four, words + at + byte, sizeof four);
      four = four >> (by & 63) | four << (-by & 63);
      std::memcpy(words + at + byte, &four, sizeof four);
    }
  }
}

}  // namespace

void shuffle(const uint8_t* key, size_t bytes, uint64_t seed, uint64_t* words) {
  for_wide_cpu([=] {
    const size_t size = (bytes + 7) / 8;
    for (size_t at = 0; at < size; ++at) {
      const uint64_t random = SharedRandom::output(seed, at);
      uint64_t& place = words[SharedRandom::scaled(random, uint32_t(at + 1))];
      words[at] = place;
      place = rotate_right(word_at(key, bytes, 8 * at), unsigned(random));
    }
    for (size_t start = 0; start + kLanes <= size; start += kLanes) {
      transpose(words + start);
      turn_square<false>(words, start, seed);
    }
  });
}

void unshuffle(uint64_t* words, size_t size, uint64_t seed) {
  for_wide_cpu([=] {
    for (size_t start = 0; start + kLanes <= size; start += kLanes) {
      turn_square<true>(words, start, seed);
      transpose(words + start);
    }
    for (size_t at = size; at-- > 0;) {
      const uint64_t random = SharedRandom::output(seed, at);
      uint64_t& place = words[SharedRandom::scaled(random, uint32_t(at + 1))];
      const uint64_t word = rotate_left(place, unsigned(random));
      place = words[at];
      words[at] = word;
    }
  });
}

}  // namespace keymend::polar
