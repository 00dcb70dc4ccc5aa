// How a kernel reads and writes the columns of 8-bit LLRs. Include it after the vector layer.
#pragma once
#include "kernel.hpp"

namespace keymend {
namespace {

constexpr unsigned kParts = 64 / kWidth;

inline const int8_t* rotated(const int8_t* llrs, uint32_t read, unsigned part) {
  if (kParts == 2) return llrs + (read ^ (part * kWidth));
  return llrs + ((read & ~63u) | ((read + part * kWidth) & 63));
}

inline void prefetch_column(const int8_t* llrs, uint32_t read) {
  __builtin_prefetch(llrs + (read & ~63u));
  __builtin_prefetch(llrs + (read & ~63u) + 64);
}

inline void store_column(int8_t* column, unsigned part, Vec llrs) {
  store(column + part * kWidth, llrs);
  if (part == 0) store(column + 64, llrs);
}

// Replaces a check's `old` message, in its `slot` and in the column's LLRs, by a `fresh` one.
inline void send(Vec fresh, Vec old, Vec before, int8_t* slot, int8_t* column, unsigned part) {
  const Vec after = add_signed(before, subtract(fresh, old));
  // Keep only what a saturated LLR took in: it then stays the exact sum of its messages.
  store(slot, add(old, subtract(after, before)));
  store_column(column, part, after);
}

template <int By>
inline Vec shift_right(Vec a) {
  return bit_and(wide_right<By>(a), splat(0xff >> By));
}

inline Vec look_up_below_16(const uint8_t* table, Vec index) {
  return look_up(load_table(table), add_unsigned(index, splat(0x70)));
}

}  // namespace
}  // namespace keymend
