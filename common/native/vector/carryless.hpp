// Carry-less multiplication of vectors of words: (V)PCLMULQDQ on x86, PMULL on ARM, or plain integers.
#pragma once
#if defined(KEYMEND_EMULATE_MULTIPLIER)  // of so many bits, so that the tests can run it on any CPU
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/clmul.h>
#define KEYMEND_MULTIPLIER_BITS KEYMEND_EMULATE_MULTIPLIER
#elif defined(__PCLMUL__) && defined(__AVX2__)
#include <immintrin.h>
#if !defined(__VPCLMULQDQ__)
#define KEYMEND_MULTIPLIER_BITS 128
#elif defined(__AVX512F__)
#define KEYMEND_MULTIPLIER_BITS 512
#else
#define KEYMEND_MULTIPLIER_BITS 256
#endif
#elif defined(__ARM_FEATURE_AES) || defined(__ARM_FEATURE_CRYPTO)
#include <arm_neon.h>
#define KEYMEND_MULTIPLIER_BITS 64
#else
#define KEYMEND_MULTIPLIER_BITS 0
#endif

#include <utility>

#include "words.hpp"

namespace {

constexpr unsigned kWords = KEYMEND_MULTIPLIER_BITS == 512 ? 8 : 4;
typedef uint64_t Words __attribute__((vector_size(8 * kWords)));
constexpr auto kPlaces = std::make_index_sequence<kWords>{};

inline Words each(uint64_t word) { return Words{} ^ word; }

// The words of `a` are numbered first, and then those of `b`.
template <size_t... from, class Vector>
inline Vector pick(const Vector& a, const Vector& b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, from...);
#else
  return __builtin_shuffle(a, b, Vector{from...});
#endif
}

template <unsigned span, size_t... at>
inline void exchange(Words& a, Words& b, std::index_sequence<at...>) {
  const Words low = pick<(at & span ? kWords + at - span : at)...>(a, b);
  const Words high = pick<(at & span ? kWords + at : at + span)...>(a, b);
  a = low, b = high;
}

// The odd runs of `span` words in `a` change places with the even ones in `b`.
template <unsigned span>
inline void exchange(Words& a, Words& b) {
  exchange<span>(a, b, kPlaces);
}

struct Halves {
  Words low, high;
};

// Those of the even words, and of the odd ones. Each takes two words.
struct Products {
  Words even, odd;

  Products operator^(const Products& other) const { return {even ^ other.even, odd ^ other.odd}; }

  Halves halves() const {
    Words low = even, high = odd;
    exchange<1>(low, high);
    return {low, high};
  }
};

#if KEYMEND_MULTIPLIER_BITS >= 128

template <int which>
inline Words every_other_product(Words a, Words b) {
#if KEYMEND_MULTIPLIER_BITS == 512
  return Words(_mm512_clmulepi64_epi128(__m512i(a), __m512i(b), which));
#elif KEYMEND_MULTIPLIER_BITS == 256
  return Words(_mm256_clmulepi64_epi128(__m256i(a), __m256i(b), which));
#else
  const __m128i a0 = _mm256_castsi256_si128(__m256i(a)), a1 = _mm256_extracti128_si256(__m256i(a), 1);
  const __m128i b0 = _mm256_castsi256_si128(__m256i(b)), b1 = _mm256_extracti128_si256(__m256i(b), 1);
  return Words(_mm256_set_m128i(_mm_clmulepi64_si128(a1, b1, which), _mm_clmulepi64_si128(a0, b0, which)));
#endif
}

inline Products carryless(Words a, Words b) {
  return {every_other_product<0x00>(a, b), every_other_product<0x11>(a, b)};
}

#else

using Wide = unsigned __int128;

#if KEYMEND_MULTIPLIER_BITS
inline Wide carryless(uint64_t a, uint64_t b) { return Wide(vmull_p64(a, b)); }
#else
// With only every fifth bit set, an integer product's carries die before the next bit that counts.
// A table would be faster, but its look-ups would depend on the key.
inline Wide carryless(uint64_t a, uint64_t b) {
  constexpr uint64_t kFifths = 0x1084210842108421;
  Wide product = 0;
#pragma GCC unroll 5
  for (unsigned place = 0; place < 5; ++place) {
    Wide sum = 0;
#pragma GCC unroll 5
    for (unsigned first = 0; first < 5; ++first)
      sum ^= Wide(a & kFifths << first) * (b & kFifths << (place + 5 - first) % 5);
    product |= sum & (Wide(kFifths) << 65 | kFifths) << place;
  }
  return product;
}
#endif

inline Products carryless(const Words& a, const Words& b) {
  Products products{};
  for (unsigned lane = 0; lane < kWords; ++lane) {
    const Wide product = carryless(a[lane], b[lane]);
    Words& pair = lane % 2 ? products.odd : products.even;
    pair[lane & ~1] = uint64_t(product), pair[lane | 1] = uint64_t(product >> 64);
  }
  return products;
}

#endif

}  // namespace
