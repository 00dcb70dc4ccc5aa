// The vector layer for AArch64 NEON. portable.hpp says what each operation means.
#pragma once
#include <arm_neon.h>

#include <cstdint>

namespace {

using Vec = uint8x16_t;
constexpr unsigned kWidth = 16;

inline int8x16_t as_signed(Vec a) { return vreinterpretq_s8_u8(a); }
inline uint16x8_t as_wide(Vec a) { return vreinterpretq_u16_u8(a); }
inline int16x8_t as_signed_wide(Vec a) { return vreinterpretq_s16_u8(a); }
inline Vec as_bytes(int16x8_t a) { return vreinterpretq_u8_s16(a); }
inline Vec as_bytes(int8x16_t a) { return vreinterpretq_u8_s8(a); }
inline Vec as_bytes(uint16x8_t a) { return vreinterpretq_u8_u16(a); }
inline Vec bit_of_lane() { return vreinterpretq_u8_u64(vdupq_n_u64(0x8040201008040201)); }

inline Vec load(const int8_t* at) { return as_bytes(vld1q_s8(at)); }
inline void store(int8_t* at, Vec v) { vst1q_s8(at, as_signed(v)); }
inline Vec splat(uint8_t value) { return vdupq_n_u8(value); }
inline Vec load_table(const uint8_t* table) { return vld1q_u8(table); }
inline Vec add(Vec a, Vec b) { return vaddq_u8(a, b); }
inline Vec subtract(Vec a, Vec b) { return vsubq_u8(a, b); }
inline Vec add_signed(Vec a, Vec b) { return as_bytes(vqaddq_s8(as_signed(a), as_signed(b))); }
inline Vec subtract_signed(Vec a, Vec b) { return as_bytes(vqsubq_s8(as_signed(a), as_signed(b))); }
inline Vec add_unsigned(Vec a, Vec b) { return vqaddq_u8(a, b); }
inline Vec smaller(Vec a, Vec b) { return vminq_u8(a, b); }
inline Vec larger(Vec a, Vec b) { return vmaxq_u8(a, b); }
inline Vec magnitude(Vec a) { return as_bytes(vabsq_s8(as_signed(a))); }
inline Vec halve_up(Vec a) { return vrshrq_n_u8(a, 1); }
inline Vec bit_xor(Vec a, Vec b) { return veorq_u8(a, b); }
inline Vec bit_and(Vec a, Vec b) { return vandq_u8(a, b); }
inline Vec look_up(Vec table, Vec index) { return vqtbl1q_u8(table, bit_and(index, splat(0x8f))); }
inline Vec pick_if_equal(Vec a, Vec b, Vec equal, Vec other) {
  return vbslq_u8(vceqq_u8(a, b), equal, other);
}
inline Vec negate_where_negative(Vec value, Vec sign) {
  return vbslq_u8(vcltzq_s8(as_signed(sign)), as_bytes(vnegq_s8(as_signed(value))), value);
}
inline uint64_t sign_bits(Vec a) {
  Vec bits = bit_and(vcltzq_s8(as_signed(a)), bit_of_lane());
  return vaddv_u8(vget_low_u8(bits)) | uint64_t(vaddv_u8(vget_high_u8(bits))) << 8;
}
inline Vec from_bits(uint64_t bits) {
  return vtstq_u8(vcombine_u8(vdup_n_u8(uint8_t(bits)), vdup_n_u8(uint8_t(bits >> 8))), bit_of_lane());
}
inline Vec negate_where_set(Vec value, uint64_t bits) {
  return negate_where_negative(value, from_bits(bits));
}
inline Vec clamp_signed(Vec a, int8_t limit) {
  return as_bytes(vmaxq_s8(vminq_s8(as_signed(a), vdupq_n_s8(limit)), vdupq_n_s8(int8_t(-limit))));
}
template <unsigned From>
inline Vec lanes_from(Vec a) {
  return vextq_u8(a, a, From);
}
inline Vec wide_add(Vec a, Vec b) { return as_bytes(vaddq_u16(as_wide(a), as_wide(b))); }
inline Vec wide_subtract(Vec a, Vec b) { return as_bytes(vsubq_u16(as_wide(a), as_wide(b))); }
inline Vec wide_smaller(Vec a, Vec b) { return as_bytes(vminq_u16(as_wide(a), as_wide(b))); }
inline Vec wide_splat(uint16_t value) { return as_bytes(vdupq_n_u16(value)); }
inline Vec wide_add_signed(Vec a, Vec b) {
  return as_bytes(vqaddq_s16(as_signed_wide(a), as_signed_wide(b)));
}
inline Vec wide_subtract_signed(Vec a, Vec b) {
  return as_bytes(vqsubq_s16(as_signed_wide(a), as_signed_wide(b)));
}
inline Vec wide_subtract_unsigned(Vec a, Vec b) { return as_bytes(vqsubq_u16(as_wide(a), as_wide(b))); }
inline Vec wide_negate_where_negative(Vec value, Vec sign) {
  return vbslq_u8(as_bytes(vcltzq_s16(as_signed_wide(sign))), wide_subtract(splat(0), value), value);
}
inline Vec wide_magnitude(Vec a) { return as_bytes(vabsq_s16(as_signed_wide(a))); }
inline Vec wide_clamp_signed(Vec a, int16_t limit) {
  return as_bytes(vmaxq_s16(vminq_s16(as_signed_wide(a), vdupq_n_s16(limit)), vdupq_n_s16(int16_t(-limit))));
}
inline Vec wide_times(Vec a, Vec b) { return as_bytes(vqrdmulhq_s16(as_signed_wide(a), as_signed_wide(b))); }
template <int By>
inline Vec wide_right(Vec a) {
  return as_bytes(vshrq_n_u16(as_wide(a), By));
}
template <int By>
inline Vec wide_left(Vec a) {
  return as_bytes(vshlq_n_u16(as_wide(a), By));
}

}  // namespace
