// Carry-less multiplication of four pairs of words: PCLMULQDQ on x86, PMULL on ARM, or plain integers.
#pragma once
#if defined(__PCLMUL__) && defined(__AVX2__)
#include <immintrin.h>
#elif defined(__ARM_FEATURE_AES) || defined(__ARM_FEATURE_CRYPTO)
#include <arm_neon.h>
#endif

#include "words.hpp"

namespace {

using keymend::Four;

struct Products {
  Four low, high;
};

#if defined(__PCLMUL__) && defined(__AVX2__)

inline Products carryless(Four a, Four b) {
  const __m128i a0 = _mm256_castsi256_si128(__m256i(a)), a1 = _mm256_extracti128_si256(__m256i(a), 1);
  const __m128i b0 = _mm256_castsi256_si128(__m256i(b)), b1 = _mm256_extracti128_si256(__m256i(b), 1);
  const __m256i even = _mm256_set_m128i(_mm_clmulepi64_si128(a1, b1, 0), _mm_clmulepi64_si128(a0, b0, 0));
  const __m256i odd =
      _mm256_set_m128i(_mm_clmulepi64_si128(a1, b1, 0x11), _mm_clmulepi64_si128(a0, b0, 0x11));
  return {Four(_mm256_unpacklo_epi64(even, odd)), Four(_mm256_unpackhi_epi64(even, odd))};
}

#else

using Wide = unsigned __int128;

#if defined(__ARM_FEATURE_AES) || defined(__ARM_FEATURE_CRYPTO)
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

inline Products carryless(const Four& a, const Four& b) {
  Products products{};
  for (unsigned lane = 0; lane < 4; ++lane) {
    const Wide product = carryless(a[lane], b[lane]);
    products.low[lane] = uint64_t(product), products.high[lane] = uint64_t(product >> 64);
  }
  return products;
}

#endif

}  // namespace
