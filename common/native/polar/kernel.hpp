// What the polar decoder asks of a kernel: to walk a stretch of the tree's leaves, in order.
#pragma once
#include <cstddef>
#include <cstdint>

namespace keymend::polar {

// An LLR starts as +1 or -1, whatever the QBER. A wider range than this gains nothing.
constexpr int kMaxLlr = 31;
constexpr unsigned kMaxLevels = 18;  // a frame has at most 2^18 words
constexpr uint32_t kNoNode = ~uint32_t(0);

// 2^level words with the same number of told lanes. Above level 0, that is none or all.
struct Leaf {
  uint32_t start;
  uint8_t level, told;
};

// A decision that was close, and may be flipped.
struct Flip {
  uint32_t leaf, bit, margin;
};

struct CloseCalls {
  Flip* list;
  uint32_t size, capacity;  // a walk stops when the list is full
  uint32_t first_bit;       // earlier ones are of no interest
  uint8_t widest_margin;
};

// The decoder looks for the word nearest to `received` whose told bits are all zero.
struct Walk {
  const Leaf* leaves;
  uint32_t words;
  unsigned levels;  // the root has 2^levels words, of which those past `words` are surely zero
  const uint64_t* received;
  const uint64_t* flips;      // decisions to flip
  uint64_t* decided;          // the words of the transform
  uint64_t* sums;             // each finished node's share of the codeword
  int8_t* llrs;               // one node's for each level l below the root, from byte 64 << l
  uint32_t held[kMaxLevels];  // the word at which that node starts
  uint64_t work;              // words of LLRs worked out so far
};

struct Kernel {
  const char* name;
  // Returns the first leaf that it did not decide. `close_calls` may be null.
  uint32_t (*walk)(Walk&, uint32_t from_leaf, uint32_t to_leaf, CloseCalls* close_calls);

  static const Kernel kernel_portable, kernel_avx2, kernel_avx512, kernel_neon;
};

}  // namespace keymend::polar
