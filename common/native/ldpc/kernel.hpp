// What the decoder asks of a kernel, and the number formats they share.
#pragma once
#include <cstddef>
#include <cstdint>

namespace keymend {

// LLRs and messages are log-likelihood ratios in signed bytes, in steps of 1/8.
constexpr double kStepsPerNat = 8;
// The difference of two messages has to fit a byte.
constexpr uint8_t kMaxMessage = 63;
// A column's 64 LLRs are followed by a copy of their start, so a rotation is an unaligned load.
constexpr unsigned kColumnBytes = 128;
// The kernel prefetches LLRs and messages this many edges ahead; a long frame's messages come
// from further away. `reads` and `slots` are padded for it.
constexpr unsigned kLlrsAhead = 24, kLookAhead = 96;

// phi(x) = -ln tanh(x/2) turns a check's rule into a sum. Each table fits one byte shuffle.
constexpr unsigned kRungs = 7;
struct PhiTables {
  uint8_t coarse[16];           // x below 4
  uint8_t fine[16];             // x from 4 to 8, in units 64 times finer
  uint8_t inverse[kRungs][16];  // phi again, from the sum, each rung a narrower range
};

struct Iteration {
  const PhiTables* tables;
  const uint32_t* reads;  // for each edge, the offset into `llrs` of its rotated column
  const uint32_t* slots;  // and which of the `messages` is its own; null if they are in order
  const uint32_t* row_ends;
  const uint64_t* syndrome;
  size_t rows;
  int8_t* llrs;
  int8_t* messages;
  size_t first_row = 0;
};

struct Kernel {
  const char* name;
  // Updates every check once; returns how many were unsatisfied by their inputs.
  uint64_t (*iterate)(const Iteration&);
  void (*decide)(const int8_t* llrs, size_t columns, uint64_t* words);
  // Marks the columns whose LLRs all have at least this size.
  void (*find_sure)(const int8_t* llrs, size_t columns, uint8_t size, uint8_t* sure);

  static const Kernel kernel_portable, kernel_avx2, kernel_avx512, kernel_neon;
};

}  // namespace keymend
