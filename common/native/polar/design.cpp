#include "design.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <unordered_map>

#include "kernel.hpp"
#include "this_cpu.hpp"
#include "word.hpp"

namespace keymend::polar {
namespace {

constexpr int kTop = kMaxLlr, kValues = 2 * kTop + 1;
constexpr float kNegligible = 1e-13f;  // also keeps products clear of slow subnormal numbers

constexpr unsigned kSharedLevels = 4, kGradesANat = 26;  // half as many grades cost 0.002 in efficiency

typedef float Eight __attribute__((vector_size(32)));
constexpr int kEights = (kValues + 1) / 8;

// The chance of each LLR about a bit that is zero.
class Density {
 public:
  float& operator[](int llr) { return chances_[kTop + llr]; }
  float operator[](int llr) const { return chances_[kTop + llr]; }

  float error() const {
    float sum = (*this)[0] / 2;
    for (int llr = -kTop; llr < 0; ++llr) sum += (*this)[llr];
    return sum;
  }

  // Bhattacharyya's measure, from 0 for a sure bit to 1 for a useless one. A second child squares it.
  float noise() const {
    float sum = 0;
    for (int size = 1; size <= kTop; ++size) sum += std::sqrt((*this)[size] * (*this)[-size]);
    return 2 * sum + (*this)[0];
  }

  static Density first_child(const Density& a, const Density& b) {
    Density child;
    float a_right = 0, a_wrong = 0, b_right = 0, b_wrong = 0;  // LLRs larger than `size`
    for (int size = kTop; size > 0; --size) {
      a_right += a[size], a_wrong += a[-size];
      child[size] = a[size] * b_right + a[-size] * b_wrong + b[size] * a_right + b[-size] * a_wrong;
      child[-size] = a[size] * b_wrong + a[-size] * b_right + b[size] * a_wrong + b[-size] * a_right;
      b_right += b[size], b_wrong += b[-size];
    }
    child[0] = a[0] + b[0] - a[0] * b[0];
    return child.tidied();
  }

  static Density second_child(const Density& a, const Density& b) {
    return for_this_cpu([&] {
      // The sums stay in registers, and `b` slides past them.
      float padded[2 * (kValues + 1)] = {};
      std::copy_n(b.chances_.begin(), kValues, padded + kTop);
      Eight sums[kEights] = {};
      for (int i = 0; i < kValues; ++i)
        if (const float chance = a.chances_[i])
#pragma GCC unroll 8
          for (int at = 0; at < kEights; ++at) {
            Eight slid;
            std::memcpy(&slid, padded + 2 * kTop - i + 8 * at, sizeof slid);
            sums[at] += chance * slid;
          }
      Density child;
      std::memcpy(child.chances_.data(), sums, kValues * sizeof(float));
      float b_high = 0, b_low = 0, too_high = 0, too_low = 0;  // LLRs are clamped
      for (int size = 1; size <= kTop; ++size) {
        b_high += b[kTop + 1 - size], b_low += b[size - kTop - 1];
        too_high += a[size] * b_high, too_low += a[-size] * b_low;
      }
      child[kTop] += too_high, child[-kTop] += too_low;
      return child.tidied();
    });
  }

 private:
  // Rounding would otherwise double at every level.
  Density& tidied() {
    float totals[8] = {};
    for (int at = 0; at < kEights; ++at)
      for (int each = 0; each < 8; ++each) totals[each] += chances_[8 * at + each];
    const float scale = 1 / std::accumulate(totals, totals + 8, 0.f);
    for (float& chance : chances_) chance = (chance < kNegligible ? 0 : chance) * scale;
    return *this;
  }

  std::array<float, kValues + 1> chances_{};
};

// Padding makes a node's words differ, but only ever in one place.
struct Node {
  unsigned level;
  uint32_t head_words;
  Density head, tail;

  bool even() const { return head_words == uint32_t(1) << level; }

  Node child(Density (*rule)(const Density&, const Density&)) const {
    const uint32_t half = uint32_t(1) << (level - 1);
    if (even()) return {level - 1, half, rule(head, head), {}};
    if (head_words > half) return {level - 1, head_words - half, rule(head, head), rule(head, tail)};
    return {level - 1, head_words, rule(head, tail), rule(tail, tail)};
  }
};

class Designer {
 public:
  Designer(uint32_t words, float threshold)
      : design{std::vector<uint8_t>(words), std::vector<float>(words)}, threshold_(threshold) {}

  void visit(const Node& node, uint32_t start) {
    const uint32_t size = uint32_t(1) << node.level;
    if (start >= design.told.size()) return;
    const float bits = float(size) * kLanes, noise = node.head.noise();
    if (const float risk = bits * node.head.error(); risk < threshold_) {
      design.risk[start] = risk;
    } else if (node.even() && hopeless(noise, bits)) {
      std::fill_n(&design.told[start], std::min<size_t>(size, design.told.size() - start), kLanes);
    } else if (const uint32_t twin = twin_of(node, noise, start); twin != start) {
      std::copy_n(&design.told[twin], size, &design.told[start]);
      std::copy_n(&design.risk[twin], size, &design.risk[start]);
    } else if (node.level == 0) {
      std::tie(design.told[start], design.risk[start]) = plan_word(node.head);
    } else {
      visit(node.child(Density::first_child), start);
      visit(node.child(Density::second_child), start + size / 2);
    }
  }

  Design design;

 private:
  using WordPlan = std::pair<uint8_t, float>;

  // Even the best of so many bits would be wrong too often.
  bool hopeless(float noise, float bits) const { return bits * (1 - noise) < 1.5f * noise; }

  // Small nodes of about the same noise and error share a plan, which spares most of the work.
  uint32_t twin_of(const Node& node, float noise, uint32_t start) {
    if (node.level > kSharedLevels || !node.even() || start + node.head_words > design.told.size())
      return start;
    noise = std::clamp(noise, kNegligible, 0.99999f);
    const long grade = std::lround(kGradesANat * std::log(-std::log(noise)));
    const long shape = std::lround(4 * std::log(node.head.error() / noise));
    return twins_[node.level].try_emplace(grade * 1000 + shape, start).first->second;
  }

  WordPlan plan_word(const Density& density) const {
    float errors[kLanes];
    lane_errors(density, kLanes, errors);
    WordPlan best{kLanes, 0.f};
    float risk = 0;
    for (int told = kLanes - 1; told >= 0; --told) {
      risk += errors[kOrder.lane[told]];
      if (risk - best.second < threshold_ * (best.first - told)) best = {told, risk};
    }
    return best;
  }

  void lane_errors(const Density& density, unsigned lanes, float* errors) const {
    const float error = density.error();
    if (lanes == 1 || error * lanes < threshold_ || hopeless(density.noise(), lanes)) {
      std::fill_n(errors, lanes, error);
    } else {
      lane_errors(Density::first_child(density, density), lanes / 2, errors);
      lane_errors(Density::second_child(density, density), lanes / 2, errors + lanes / 2);
    }
  }

  const float threshold_;
  std::unordered_map<long, uint32_t> twins_[kSharedLevels + 1];
};

}  // namespace

Design design(uint32_t words, double qber, double threshold) {
  if (!(words > 0 && words <= uint32_t(1) << kMaxLevels && qber >= 0 && qber <= 0.5 && threshold >= 1e-9))
    throw std::invalid_argument("a design needs 1 to 2^18 words, a QBER up to 0.5, and a threshold");
  Node root{0, words, {}, {}};
  while (uint32_t(1) << root.level < words) ++root.level;
  root.head[1] = float(1 - qber), root.head[-1] = float(qber), root.tail[kTop] = 1;
  Designer designer(words, float(threshold));
  designer.visit(root, 0);
  return std::move(designer.design);
}

}  // namespace keymend::polar
