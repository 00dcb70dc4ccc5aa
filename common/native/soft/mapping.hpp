// Eight-dimensional reconciliation (Leverrier, Alleaume, Boutros, Zemor and Grangier, 2008), on one stretch
// of samples. Each eight are an octonion y. Alice draws eight signs u and tells u y*, which is independent
// of u if y is spherical. Bob multiplies that by his x, and has u in noise.
#pragma once
#include <cstddef>
#include <cstdint>
#include <vector>

namespace keymend::soft {

constexpr unsigned kDimension = 8;
constexpr size_t kMaxGroups = 1 << 15;  // of eight samples, in a stretch
constexpr int kStepsPerDeviation = 1024;

// Gives each of the eight places in a group the mean 0 and the deviation `kStepsPerDeviation`.
void standardise(const int16_t* samples, size_t groups, int16_t* standard);

// Replaces each place's samples by fresh Gaussian numbers, dealt out in the order of their sizes. So
// independent samples come out spherical and continuous, whatever their distribution.
constexpr size_t entropy_bytes(size_t groups) { return 17 * groups + 64; }
void gaussianise(const int16_t* standard, size_t groups, const uint8_t* entropy, float* gaussian);

// For the tests of independence. A sample's scores are the means of the first three Hermite polynomials, at
// unit variance, over the Gaussian numbers that `gaussianise` may deal to it: its value, power and skew. So
// the tests see what the mapping is made of, and no distribution has wilder scores than the Gaussian.
// Each two samples are taken for the quadratures I and Q of a symbol.
constexpr unsigned kScores = 3, kSeries = 5;
struct Survey {
  // Five series, with a number a symbol: the values of I and Q, their powers, and the product of the values.
  std::vector<float> series;
  std::vector<float> in_groups;   // 8 x 8 sums of products of values, between the places of a group
  std::vector<float> in_symbols;  // 3 x 3 sums of products of scores, between I and Q
};
Survey survey(const int16_t* standard, size_t groups);

// Finds stretches of `shortest` numbers or more that are equal to an earlier one, which they may overlap. It
// gives the earlier start, the later start and the length of the first `most`. Only one place in `window`,
// chosen by a hash of the `window` numbers before it, is looked up; so a stretch of a few windows may be
// missed, and so may one whose every window is common. `window` divides 64.
std::vector<uint32_t> find_repeats(const int16_t* numbers, size_t size, unsigned window, size_t shortest,
                                   size_t most);

// `signs` has a byte a group, whose top bit is the first; a one stands for -1.
void tell(const float* gaussian, const uint8_t* signs, size_t groups, int8_t* told);

// The product, in 128ths. It is exact, so every CPU gives the same.
void hear(const int8_t* told, const int16_t* standard, size_t groups, int16_t* heard);

}  // namespace keymend::soft
