// The vector layer for AVX-512 F and BW. portable.hpp says what each operation means.
#pragma once
#ifdef KEYMEND_EMULATE_AVX512  // lets the tests run this layer on any CPU
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#else
#include <immintrin.h>
#endif

#include <cstdint>

namespace {

using Vec = __m512i;
constexpr unsigned kWidth = 64;

inline Vec load(const int8_t* at) { return _mm512_loadu_si512(at); }
inline void store(int8_t* at, Vec v) { _mm512_storeu_si512(at, v); }
inline Vec splat(uint8_t value) { return _mm512_set1_epi8(char(value)); }
inline Vec load_table(const uint8_t* table) {
  // The unmasked form makes GCC 12 warn about its own header; this compiles to the same instruction.
  return _mm512_maskz_broadcast_i32x4(0xffff, _mm_loadu_si128(reinterpret_cast<const __m128i*>(table)));
}
inline Vec add(Vec a, Vec b) { return _mm512_add_epi8(a, b); }
inline Vec subtract(Vec a, Vec b) { return _mm512_sub_epi8(a, b); }
inline Vec add_signed(Vec a, Vec b) { return _mm512_adds_epi8(a, b); }
inline Vec subtract_signed(Vec a, Vec b) { return _mm512_subs_epi8(a, b); }
inline Vec add_unsigned(Vec a, Vec b) { return _mm512_adds_epu8(a, b); }
inline Vec smaller(Vec a, Vec b) { return _mm512_min_epu8(a, b); }
inline Vec larger(Vec a, Vec b) { return _mm512_max_epu8(a, b); }
inline Vec magnitude(Vec a) { return _mm512_abs_epi8(a); }
inline Vec halve_up(Vec a) { return _mm512_avg_epu8(a, splat(0)); }
inline Vec bit_xor(Vec a, Vec b) { return _mm512_xor_si512(a, b); }
inline Vec bit_and(Vec a, Vec b) { return _mm512_and_si512(a, b); }
inline Vec look_up(Vec table, Vec index) { return _mm512_shuffle_epi8(table, index); }
inline Vec pick_if_equal(Vec a, Vec b, Vec equal, Vec other) {
  return _mm512_mask_blend_epi8(_mm512_cmpeq_epi8_mask(a, b), other, equal);
}
inline Vec negate_where_negative(Vec value, Vec sign) {
  return _mm512_mask_sub_epi8(value, _mm512_movepi8_mask(sign), splat(0), value);
}
inline uint64_t sign_bits(Vec a) { return _mm512_movepi8_mask(a); }
inline Vec from_bits(uint64_t bits) { return _mm512_movm_epi8(bits); }
inline Vec negate_where_set(Vec value, uint64_t bits) {
  return _mm512_mask_sub_epi8(value, bits, splat(0), value);
}
inline Vec clamp_signed(Vec a, int8_t limit) {
  return _mm512_max_epi8(_mm512_min_epi8(a, splat(limit)), splat(-limit));
}
template <unsigned From>
inline Vec lanes_from(Vec a) {
  // A permutation, since SIMDe cannot stand in for the shuffles of 128-bit blocks.
  if (From >= 16)
    return _mm512_maskz_permutexvar_epi64(
        0xff, _mm512_set_epi64(7, 7, 7, 7, From / 8 + 3, From / 8 + 2, From / 8 + 1, From / 8), a);
  return _mm512_shuffle_epi8(a, add(_mm512_set1_epi64(0x0706050403020100), splat(From)));
}
inline Vec wide_add(Vec a, Vec b) { return _mm512_add_epi16(a, b); }
inline Vec wide_subtract(Vec a, Vec b) { return _mm512_sub_epi16(a, b); }
inline Vec wide_smaller(Vec a, Vec b) { return _mm512_min_epu16(a, b); }
inline Vec wide_splat(uint16_t value) { return _mm512_set1_epi16(short(value)); }
inline Vec wide_add_signed(Vec a, Vec b) { return _mm512_adds_epi16(a, b); }
inline Vec wide_subtract_signed(Vec a, Vec b) { return _mm512_subs_epi16(a, b); }
inline Vec wide_subtract_unsigned(Vec a, Vec b) { return _mm512_subs_epu16(a, b); }
inline Vec wide_negate_where_negative(Vec value, Vec sign) {
  return wide_subtract(bit_xor(value, _mm512_srai_epi16(sign, 15)), _mm512_srai_epi16(sign, 15));
}
inline Vec wide_magnitude(Vec a) { return _mm512_abs_epi16(a); }
inline Vec wide_clamp_signed(Vec a, int16_t limit) {
  return _mm512_max_epi16(_mm512_min_epi16(a, wide_splat(limit)), wide_splat(-limit));
}
inline Vec wide_times(Vec a, Vec b) { return _mm512_mulhrs_epi16(a, b); }
template <int By>
inline Vec wide_right(Vec a) {
  return _mm512_srli_epi16(a, By);
}
template <int By>
inline Vec wide_left(Vec a) {
  return _mm512_slli_epi16(a, By);
}

}  // namespace
