// Finds the stretches in which a string's share of ones departs from what is due, beyond chance.
//
// The string is cut into cells, then into cells four times as long, and so on up to the whole. At each scale,
// a cell that is off by itself is noted and taken out, so that a short fault is not smeared over the rest.
// The cells that are left are then tested together, by the sum of their squared departures.
#pragma once
#include <vector>

#include "stream.hpp"

namespace keymend {

// A sound string fails one test, at one scale, with a chance of about e^-kSurprise at most.
constexpr double kSurprise = 20;

// Bit i is tested after XOR with the bits that lie these distances after it.
using Taps = std::vector<uint32_t>;

// Returns, for each word, how far the share of ones is from `share` there; or nothing, if nowhere beyond
// chance.
// A `coarse` test of a long string starts with longer cells, which is quicker.
std::vector<float> imbalance(const Stream& bits, const Taps& taps, double share, bool coarse);

// Counts the ones that have another one so many bits after them.
size_t count_pairs(const Stream& bits, size_t lag);

// -ln of Chernoff's bound on the chance of so many ones, or a count further out, among `size` bits.
double surprise_at(double ones, double size, double share);

}  // namespace keymend
