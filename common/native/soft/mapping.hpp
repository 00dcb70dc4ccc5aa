// Eight-dimensional reconciliation (Leverrier, Alleaume, Boutros, Zemor and Grangier, 2008), on one stretch
// of samples. Each eight are an octonion y. Alice draws eight signs u and tells u y*, which is independent
// of u if y is spherical. Bob multiplies that by his x, and has u in noise.
#pragma once
#include <cstddef>
#include <cstdint>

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

// For the tests of independence: the samples clipped at three deviations, or two outliers would make a
// correlation; each group's sum of sizes; and the 8 x 8 sums of products within the groups.
void survey(const int16_t* standard, size_t groups, float* clipped, float* strengths, float* covariances);

// `signs` has a byte a group, whose top bit is the first; a one stands for -1.
void tell(const float* gaussian, const uint8_t* signs, size_t groups, int8_t* told);

// The product, in 128ths. It is exact, so every CPU gives the same.
void hear(const int8_t* told, const int16_t* standard, size_t groups, int16_t* heard);

}  // namespace keymend::soft
