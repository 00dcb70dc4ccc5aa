// A string of bits as words, which can be read 64 bits at a time from any position.
#pragma once
#include <memory>

#include "this_cpu.hpp"
#include "words.hpp"

namespace keymend {

class Stream {
 public:
  const size_t size;  // in bits

  Stream(const uint8_t* packed, size_t bits) : size(bits), words_(new uint64_t[words() + kSpareWords]) {
    const size_t whole = size / kLanes;
    uint64_t* const into = words_.get();
    for_this_cpu([=] {
      for (size_t at = 0; at < whole; ++at) into[at] = __builtin_bswap64(word_at(packed + 8 * at, 8, 0));
    });
    for (size_t at = whole; at < words() + kSpareWords; ++at)
      into[at] = __builtin_bswap64(word_at(packed, (size + 7) / 8, 8 * at));
  }

  // A word has its first bit at the top. A few words of zeros follow the last.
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
