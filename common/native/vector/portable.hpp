// The vector layer on the compiler's generic vectors, and the definition of each operation.
// Lanes are bytes; `wide_` operations see two neighbouring bytes as one little-endian lane.
// Every layer has internal linkage, so that the linker cannot mix instruction sets.
#pragma once
#include <cstdint>
#include <cstring>

namespace {

constexpr unsigned kWidth = 16;
using Vec = uint8_t __attribute__((vector_size(kWidth)));
using Signed = int8_t __attribute__((vector_size(kWidth)));
using Wide = uint16_t __attribute__((vector_size(kWidth)));
using SignedWide = int16_t __attribute__((vector_size(kWidth)));

inline Vec load(const void* at) {
  Vec v;
  std::memcpy(&v, at, kWidth);
  return v;
}
inline void store(int8_t* at, Vec v) { std::memcpy(at, &v, kWidth); }
inline Vec splat(uint8_t value) { return Vec{} + value; }
inline Vec load_table(const uint8_t* table) { return load(table); }

// Plain sums wrap; signed and unsigned ones saturate.
inline Vec add(Vec a, Vec b) { return a + b; }
inline Vec subtract(Vec a, Vec b) { return a - b; }
inline Vec add_signed(Vec a, Vec b) { return Signed(~(a ^ b) & (a ^ (a + b))) < 0 ? (a >> 7) + 127 : a + b; }
inline Vec subtract_signed(Vec a, Vec b) {
  return Signed((a ^ b) & (a ^ (a - b))) < 0 ? (a >> 7) + 127 : a - b;
}
inline Vec smaller(Vec a, Vec b) { return a < b ? a : b; }
inline Vec larger(Vec a, Vec b) { return a < b ? b : a; }
inline Vec add_unsigned(Vec a, Vec b) { return a + smaller(b, ~a); }
inline Vec negate_where_negative(Vec value, Vec sign) { return Signed(sign) < 0 ? -value : value; }
inline Vec magnitude(Vec a) { return negate_where_negative(a, a); }
inline Vec halve_up(Vec a) { return a - (a >> 1); }
inline Vec bit_xor(Vec a, Vec b) { return a ^ b; }
inline Vec bit_and(Vec a, Vec b) { return a & b; }
inline Vec pick_if_equal(Vec a, Vec b, Vec equal, Vec other) { return a == b ? equal : other; }

// The entry named by the low four bits of the index, or zero where its top bit is set.
inline Vec look_up(Vec table, Vec index) {
  uint8_t entries[kWidth], found[kWidth];
  std::memcpy(entries, &table, kWidth);
  for (unsigned i = 0; i < kWidth; ++i) found[i] = entries[index[i] & 15];
  return Signed(index) < 0 ? Vec{} : load(found);
}
inline uint64_t sign_bits(Vec a) {
  uint64_t bits = 0;
  for (unsigned i = 0; i < kWidth; ++i) bits |= uint64_t(a[i] >> 7) << i;
  return bits;
}
// Lane i is all ones where bit i is set.
inline Vec from_bits(uint64_t bits) {
  Vec lanes{};
  for (unsigned i = 0; i < kWidth; ++i) lanes[i] = uint8_t(-((bits >> i) & 1));
  return lanes;
}
inline Vec negate_where_set(Vec value, uint64_t bits) {
  return negate_where_negative(value, from_bits(bits));
}
inline Vec clamp_signed(Vec a, int8_t limit) {
  return negate_where_negative(smaller(magnitude(a), splat(limit)), a);
}
// The first `From` lanes are those that follow them in `a`; the rest may be anything.
template <unsigned From>
inline Vec lanes_from(Vec a) {
  Vec moved{};
  std::memcpy(&moved, reinterpret_cast<const char*>(&a) + From, From);
  return moved;
}
inline Vec wide_add(Vec a, Vec b) { return Vec(Wide(a) + Wide(b)); }
inline Vec wide_subtract(Vec a, Vec b) { return Vec(Wide(a) - Wide(b)); }
inline Vec wide_smaller(Vec a, Vec b) { return Vec(Wide(a) < Wide(b) ? Wide(a) : Wide(b)); }
inline Vec wide_splat(uint16_t value) { return Vec(Wide{} + value); }
inline Vec wide_add_signed(Vec a, Vec b) {
  const Vec sum = wide_add(a, b);
  return Vec(SignedWide(~(a ^ b) & (a ^ sum)) < 0 ? (Wide(a) >> 15) + 0x7fff : Wide(sum));
}
inline Vec wide_subtract_signed(Vec a, Vec b) {
  const Vec rest = wide_subtract(a, b);
  return Vec(SignedWide((a ^ b) & (a ^ rest)) < 0 ? (Wide(a) >> 15) + 0x7fff : Wide(rest));
}
inline Vec wide_subtract_unsigned(Vec a, Vec b) { return wide_subtract(a, wide_smaller(a, b)); }
inline Vec wide_negate_where_negative(Vec value, Vec sign) {
  return Vec(SignedWide(sign) < 0 ? -Wide(value) : Wide(value));
}
inline Vec wide_magnitude(Vec a) { return wide_negate_where_negative(a, a); }
inline Vec wide_clamp_signed(Vec a, int16_t limit) {
  return wide_negate_where_negative(wide_smaller(wide_magnitude(a), wide_splat(limit)), a);
}
// The rounded product of two signed fractions of 2^15, which must not both be -1.
inline Vec wide_times(Vec a, Vec b) {
  using Long = int32_t __attribute__((vector_size(2 * kWidth)));
  const Long product =
      __builtin_convertvector(SignedWide(a), Long) * __builtin_convertvector(SignedWide(b), Long);
  return Vec(__builtin_convertvector((product + (1 << 14)) >> 15, SignedWide));
}
template <int By>
inline Vec wide_right(Vec a) {
  return Vec(Wide(a) >> By);
}
template <int By>
inline Vec wide_left(Vec a) {
  return Vec(Wide(a) << By);
}

}  // namespace
