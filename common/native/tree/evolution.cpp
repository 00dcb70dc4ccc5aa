// Density evolution of the kernel's own arithmetic. It is not protocol: Alice names the plan that she draws
// from it, and Bob only decodes worse if his roundings differ from those that she expected.
#include <algorithm>
#include <array>
#include <cmath>

#include "decoder.hpp"
#include "ldpc/decoder.hpp"
#include "this_cpu.hpp"

namespace keymend::tree {
namespace {

constexpr int kTop = 127, kZero = 128, kValues = 256;
constexpr float kNegligible = 1e-14f;  // This also keeps products clear of slow subnormal numbers.

int bend(int steps) { return steps <= 30 ? kBend[(steps + 1) / 2] : 0; }

// These are the nats that it takes to correct a bit, for a decoder that believes the bit's LLR.
const auto kSurprise = [] {
  std::array<float, kValues> nats{};
  for (int at = 0; at < kValues; ++at) nats[at] = float(std::log1p(std::exp((kZero - at) / kStepsPerNat)));
  return nats;
}();

// Each density is passed as a pointer to the chance of an LLR of zero. Returns the best rounding.
uint8_t first_child(const float* parent, float* child) {
  // These are the chances of a right sign and of a wrong one, for each size in quarter steps, plus 4.
  std::array<float, 4 * kTop + 5> right{}, wrong{};
  for (int a = 1; a <= kTop; ++a)
    for (int b = a; b <= kTop && parent[a] + parent[-a] > 0; ++b) {
      const int quarters = std::max(4 * a + 4 - bend(b - a) + bend(a + b), 0), orders = 1 + (a != b);
      right[quarters] += orders * (parent[a] * parent[b] + parent[-a] * parent[-b]);
      wrong[quarters] += orders * (parent[a] * parent[-b] + parent[-a] * parent[b]);
    }
  const auto size_of = [](int quarters, int rounding) { return std::max(quarters - 1 - rounding, 0) / 4; };
  double costs[kRoundings] = {};
  for (int rounding = 0; rounding < kRoundings; ++rounding)
    for (int at = 0; at < int(right.size()); ++at)
      costs[rounding] += right[at] * kSurprise[kZero + size_of(at, rounding)] +
                         wrong[at] * kSurprise[kZero - size_of(at, rounding)];
  const auto best = uint8_t(std::min_element(costs, costs + kRoundings) - costs);
  for (int at = 0; at < int(right.size()); ++at)
    child[size_of(at, best)] += right[at], child[-size_of(at, best)] += wrong[at];
  child[0] += parent[0] * (2 - parent[0]);
  return best;
}

void second_child(const float* parent, float* child) {
  float sums[4 * kTop + 1] = {};
  for (int a = -kTop; a <= kTop; ++a)
    if (const float chance = parent[a])
      for (int b = -kTop; b <= kTop; ++b) sums[2 * kTop + a + b] += chance * parent[b];
  for (int sum = -2 * kTop; sum <= 2 * kTop; ++sum)
    child[std::clamp(sum, -kTop, kTop)] += sums[2 * kTop + sum];
}

}  // namespace

Evolution evolve(double qber_of_zeros, double qber_of_ones) {
  Evolution tree{{}, std::vector<uint8_t>(kUnits), std::vector<float>(2 * kUnits * kValues)};
  const auto at = [&](size_t node) { return &tree.densities[node * kValues + kZero]; };
  for (const double qber : {qber_of_zeros, qber_of_ones}) {
    const int prior = tree.priors.emplace_back(prior_for(qber));
    at(1)[prior] += float(1 - qber) / 2, at(1)[-prior] += float(qber) / 2;
  }
  for_this_cpu([&] {
    for (size_t node = 1; node < kUnits; ++node) {
      // Errors of rounding in the total would otherwise double at every level.
      double total = 0;
      for (int llr = -kTop; llr <= kTop; ++llr) total += at(node)[llr];
      for (int llr = -kTop; llr <= kTop; ++llr)
        at(node)[llr] *= at(node)[llr] < kNegligible ? 0 : float(1 / total);
      tree.roundings[node] = first_child(at(node), at(2 * node));
      second_child(at(node), at(2 * node + 1));
    }
  });
  return tree;
}

}  // namespace keymend::tree
