// A string of bits as words, which can be read 64 bits at a time from any position.
#pragma once
#include <algorithm>
#include <memory>

#include "this_cpu.hpp"
#include "words.hpp"

namespace keymend {

// Reads `count` words from `first` on, each with its first bit at the top. Zeros follow the last bit.
inline void read_words(const uint8_t* packed, size_t bits, size_t first, size_t count, uint64_t* into) {
  const size_t whole = std::min(count, std::max(bits / kLanes, first) - first);
  for (size_t at = 0; at < whole; ++at)
    into[at] = __builtin_bswap64(word_at(packed + 8 * (first + at), 8, 0));
  for (size_t at = whole; at < count; ++at)
    into[at] = __builtin_bswap64(word_at(packed, (bits + 7) / 8, 8 * (first + at)));
}

class Stream {
 public:
  const size_t size;  // in bits

  Stream(const uint8_t* packed, size_t bits) : size(bits), words_(new uint64_t[words() + kSpareWords]) {
    for_this_cpu([=, count = words() + kSpareWords, into = words_.get()] {
      read_words(packed, bits, 0, count, into);
    });
  }

  // A few words of zeros follow the last.
  const uint64_t* data() const { return words_.get(); }
  size_t words() const { return (size + kLanes - 1) / kLanes; }

  static uint64_t shifted(const uint64_t* word, unsigned by) {
    return word[0] << by | word[1] >> 1 >> (63 - by);
  }
  uint64_t from(size_t at) const { return shifted(data() + at / kLanes, at % kLanes); }
  bool bit(size_t at) const { return data()[at / kLanes] >> (63 - at % kLanes) & 1; }

 private:
  static constexpr size_t kSpareWords = 4;
  std::unique_ptr<uint64_t[]> words_;
};

}  // namespace keymend
