// What the 16-bit decoders ask of a kernel, and the number formats they share.
#pragma once
#include <cstddef>
#include <cstdint>

namespace keymend::soft {

// LLRs and messages have 16 bits. At low rates a message is a few hundredths of a nat.
constexpr int kStepsPerNat = 1024;
constexpr int16_t kSure = 12 * kStepsPerNat;  // the largest message
// A column's 64 LLRs are followed by a copy of their start, so a rotation is an unaligned load.
constexpr unsigned kColumnBytes = 192, kRowBytes = 128;
constexpr unsigned kLookAhead = 12;  // edges; `reads` is padded for it
constexpr unsigned kMostWeakEdges = 4;

// Each row has a weight for each lane: the LLR that its edges' bits have even parity.
struct Iteration {
  const uint32_t* reads;  // for each edge, column * 64 + its rotation from where the column rests
  const uint32_t* row_ends;
  size_t rows;
  // The first so many rows have small weights, given as tanh(LLR / 2) in fractions of 2^15.
  size_t weak_rows;
  const int8_t* weights;
  int8_t* llrs;
  int8_t* messages;
  int8_t* scratch;  // two `kRowBytes` for each edge of the longest row
};

struct Kernel {
  const char* name;
  void (*iterate)(const Iteration&);  // updates every check once

  static const Kernel kernel_portable, kernel_avx2, kernel_avx512, kernel_neon;
};

}  // namespace keymend::soft
