// The vector layer for AVX2. portable.hpp says what each operation means.
#pragma once
#include <immintrin.h>

#include <cstdint>

namespace {

using Vec = __m256i;
constexpr unsigned kWidth = 32;

inline Vec load(const int8_t* at) { return _mm256_loadu_si256(reinterpret_cast<const Vec*>(at)); }
inline void store(int8_t* at, Vec v) { _mm256_storeu_si256(reinterpret_cast<Vec*>(at), v); }
inline Vec splat(uint8_t value) { return _mm256_set1_epi8(char(value)); }
inline Vec load_table(const uint8_t* table) {
  return _mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(table)));
}
inline Vec add(Vec a, Vec b) { return _mm256_add_epi8(a, b); }
inline Vec subtract(Vec a, Vec b) { return _mm256_sub_epi8(a, b); }
inline Vec add_signed(Vec a, Vec b) { return _mm256_adds_epi8(a, b); }
inline Vec subtract_signed(Vec a, Vec b) { return _mm256_subs_epi8(a, b); }
inline Vec add_unsigned(Vec a, Vec b) { return _mm256_adds_epu8(a, b); }
inline Vec smaller(Vec a, Vec b) { return _mm256_min_epu8(a, b); }
inline Vec larger(Vec a, Vec b) { return _mm256_max_epu8(a, b); }
inline Vec magnitude(Vec a) { return _mm256_abs_epi8(a); }
inline Vec halve_up(Vec a) { return _mm256_avg_epu8(a, _mm256_setzero_si256()); }
inline Vec bit_xor(Vec a, Vec b) { return _mm256_xor_si256(a, b); }
inline Vec bit_and(Vec a, Vec b) { return _mm256_and_si256(a, b); }
inline Vec look_up(Vec table, Vec index) { return _mm256_shuffle_epi8(table, index); }
inline Vec pick_if_equal(Vec a, Vec b, Vec equal, Vec other) {
  return _mm256_blendv_epi8(other, equal, _mm256_cmpeq_epi8(a, b));
}
inline Vec negate_where_negative(Vec value, Vec sign) {
  return _mm256_sign_epi8(value, _mm256_or_si256(sign, splat(1)));
}
inline uint64_t sign_bits(Vec a) { return uint32_t(_mm256_movemask_epi8(a)); }
inline Vec from_bits(uint64_t bits) {
  const int64_t each = 0x0101010101010101;
  Vec bytes =
      _mm256_shuffle_epi8(_mm256_set1_epi32(int(bits)), _mm256_setr_epi64x(0, each, 2 * each, 3 * each));
  Vec selector = _mm256_set1_epi64x(int64_t(0x8040201008040201));
  return _mm256_cmpeq_epi8(bit_and(bytes, selector), selector);
}
inline Vec negate_where_set(Vec value, uint64_t bits) {
  Vec where = from_bits(bits);
  return subtract(bit_xor(value, where), where);
}
inline Vec clamp_signed(Vec a, int8_t limit) {
  return _mm256_max_epi8(_mm256_min_epi8(a, splat(limit)), splat(-limit));
}
template <unsigned From>
inline Vec lanes_from(Vec a) {
  return From == 16 ? _mm256_permute2x128_si256(a, a, 1) : _mm256_srli_si256(a, From);
}
inline Vec wide_add(Vec a, Vec b) { return _mm256_add_epi16(a, b); }
inline Vec wide_subtract(Vec a, Vec b) { return _mm256_sub_epi16(a, b); }
inline Vec wide_smaller(Vec a, Vec b) { return _mm256_min_epu16(a, b); }
inline Vec wide_splat(uint16_t value) { return _mm256_set1_epi16(short(value)); }
inline Vec wide_add_signed(Vec a, Vec b) { return _mm256_adds_epi16(a, b); }
inline Vec wide_subtract_signed(Vec a, Vec b) { return _mm256_subs_epi16(a, b); }
inline Vec wide_subtract_unsigned(Vec a, Vec b) { return _mm256_subs_epu16(a, b); }
inline Vec wide_negate_where_negative(Vec value, Vec sign) {
  return _mm256_sign_epi16(value, _mm256_or_si256(sign, wide_splat(1)));
}
inline Vec wide_magnitude(Vec a) { return _mm256_abs_epi16(a); }
inline Vec wide_clamp_signed(Vec a, int16_t limit) {
  return _mm256_max_epi16(_mm256_min_epi16(a, wide_splat(limit)), wide_splat(-limit));
}
inline Vec wide_times(Vec a, Vec b) { return _mm256_mulhrs_epi16(a, b); }
template <int By>
inline Vec wide_right(Vec a) {
  return _mm256_srli_epi16(a, By);
}
template <int By>
inline Vec wide_left(Vec a) {
  return _mm256_slli_epi16(a, By);
}

}  // namespace
