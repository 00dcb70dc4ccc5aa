// Guesses at rules by which bits follow from other bits. `imbalance` then shows where each one holds.
#pragma once
#include <vector>

#include "imbalance.hpp"
#include "landmarks.hpp"
#include "protocol/pulses.hpp"

namespace keymend {

// The rules that held in most places, and in how many places any other held.
using Suspects = std::pair<std::vector<Taps>, size_t>;

// A rule is the distance at which a stretch comes again, or the taps of a linear generator such as that of a
// PRBS. A random string seldom gives one. The landmarks are the string's own.
Suspects suspect_rules(const Stream& bits, const uint64_t* marks, const uint32_t* positions, size_t count,
                       size_t most);

// Whether the bits follow a loop of up to 2^16 pulses, although only some of the pulses have a row.
bool loops_by_pulse(const Stream& bits, Pulses pulses, double share);

}  // namespace keymend
