// Runs one instruction set's kernels outside Python, so that they can be emulated and sanitised.
// It fails unless they find the errors, and leave the same state as the portable ones.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>

#include "ldpc/construct.hpp"
#include "ldpc/decoder.hpp"
#include "ldpc/edge.hpp"
#include "polar/decoder.hpp"
#include "polar/design.hpp"
#include "polar/frozen.hpp"
#include "polar/word.hpp"
#include "protocol/interleaver.hpp"
#include "soft/decoder.hpp"
#include "tree/decoder.hpp"

using namespace keymend;

namespace {

void check(bool holds, const char* what) {
  if (holds) return;
  std::printf("%s: %s\n", Kernel::KERNEL.name, what);
  std::exit(1);
}

void decode(uint32_t columns, uint32_t rows, double qber, bool decodable, const char* placement) {
  Degrees column_degrees(columns, std::min(rows, 3u)), row_degrees(rows);
  std::fill(column_degrees.begin(), column_degrees.begin() + rows / 2, 2);
  std::fill(column_degrees.end() - columns / 6, column_degrees.end(), std::min(rows, 12u));
  uint32_t edges = std::accumulate(column_degrees.begin(), column_degrees.end(), 0u);
  for (uint32_t edge = 0; edge < edges; ++edge) ++row_degrees[edge % rows];
  Graph graph = build_graph(column_degrees, row_degrees, columns, placement);

  SharedRandom random(rows);
  std::vector<uint64_t> errors(columns), known(columns), erased(columns), syndrome(rows);
  for (uint32_t bit = 0; bit < columns * kLanes; ++bit) {
    uint32_t kind = random.below(400);
    known[bit / kLanes] |= uint64_t(kind == 0) << bit % kLanes;
    erased[bit / kLanes] |= uint64_t(kind == 1) << bit % kLanes;
    errors[bit / kLanes] |= uint64_t(kind && random.below(1000) < (kind == 1 ? 500 : 1000 * qber))
                            << bit % kLanes;
  }
  check(deinterleave(interleave(errors.data(), columns, 1).data(), columns, 1) == errors,
        "interleaving loses bits");
  for (uint32_t row = 0, edge = 0; row < rows; ++row)
    for (; edge < graph.row_ends[row]; ++edge) syndrome[row] ^= edge_word(errors.data(), graph.edges[edge]);

  Decoder tested(Kernel::KERNEL, graph.edges, columns, qber, known.data(), erased.data());
  Decoder portable(Kernel::kernel_portable, graph.edges, columns, qber, known.data(), erased.data());
  for (int iteration = 0; iteration < 30; ++iteration) {
    Run ours = tested.run(graph.row_ends.data(), syndrome.data(), rows, 1, 1);
    Run theirs = portable.run(graph.row_ends.data(), syndrome.data(), rows, 1, 1);
    check(ours.unsatisfied_on_input == theirs.unsatisfied_on_input && tested.pattern() == portable.pattern(),
          "it differs from the portable kernel");
  }
  check((tested.pattern() == errors) == decodable, "the outcome is not the one expected");
}

// Returns how many flips were tried.
unsigned decode_polar(uint32_t words, double qber, double designed_for) {
  SharedRandom random(words);
  std::vector<uint64_t> errors(words), zeros(words), ours(words);
  for (uint32_t bit = 0; bit < words * kLanes; ++bit)
    errors[bit / kLanes] |= uint64_t(random.below(1000) < 1000 * qber) << bit % kLanes;
  polar::fold_words(errors.data(), words);
  const std::vector<uint8_t> none(words), told = polar::design(words, designed_for, 4e-3).told;
  const polar::Step step{none.data(), told.data(), words};
  polar::learn(ours.data(), zeros.data(), step, polar::tell(errors.data(), step).data());
  std::vector<polar::Segment> segments;
  for (uint32_t start = 0, end; start < words; start = end) {
    end = std::min(start + 7, words);
    segments.push_back({end, polar::check(errors.data(), start, end, 1)});
  }
  std::vector<uint64_t> theirs = ours;
  const auto tested = polar::decode(polar::Kernel::KERNEL, ours.data(), told.data(), words, 0, segments, 1);
  const auto portable =
      polar::decode(polar::Kernel::kernel_portable, theirs.data(), told.data(), words, 0, segments, 1);
  check(ours == theirs && tested.passed == portable.passed && tested.tries == portable.tries,
        "its polar kernel differs from the portable one");
  check((ours == errors) == (qber <= designed_for), "the polar outcome is not the one expected");
  return tested.tries;
}

// A frame of 40 core words and 600 outer ones, with LLRs of up to `most`, and then reveals until it decodes.
void decode_soft(int most) {
  constexpr uint32_t kCore = 40, kColumns = 640;
  SharedRandom random(most);
  std::vector<int16_t> sizes(kColumns * kLanes);
  std::vector<uint64_t> errors(kColumns), syndrome;
  for (size_t bit = 0; bit < sizes.size(); ++bit) {
    sizes[bit] = int16_t(random.below(most + 1));
    const bool wrong = random.below(1 << 20) * (1 + std::exp(sizes[bit] / 1024.0)) < 1 << 20;
    errors[bit / kLanes] |= uint64_t(wrong) << bit % kLanes;
  }
  auto rows = [&](uint32_t count, const uint64_t* own) {
    soft::Rows made;
    syndrome.assign(count, 0);
    for (uint32_t row = 0; row < count; made.ends.push_back(uint32_t(made.edges.size())), ++row) {
      const std::vector<uint32_t> order = random.permutation(kCore);
      for (uint32_t edge = 0; edge <= row * 6 / count; ++edge) {
        made.edges.push_back(order[edge] * kLanes + random.below(kLanes));
        syndrome[row] ^= edge_word(errors.data(), made.edges.back());
      }
      syndrome[row] ^= own ? own[row] : 0;
    }
    return made;
  };
  const soft::Rows outer = rows(kColumns - kCore, &errors[kCore]);
  soft::Decoder tested(soft::Kernel::KERNEL, outer, syndrome.data(), kCore, sizes.data(), kColumns);
  soft::Decoder portable(soft::Kernel::kernel_portable, outer, syndrome.data(), kCore, sizes.data(),
                         kColumns);
  for (int reveal = 0; reveal < 6; ++reveal) {
    const soft::Rows more = rows(12, nullptr);
    tested.reveal(more, syndrome.data()), portable.reveal(more, syndrome.data());
    const soft::Run ours = tested.run(4, 4, 0), theirs = portable.run(4, 4, 0);
    check(ours.doubt == theirs.doubt && ours.agreement == theirs.agreement &&
              tested.pattern() == portable.pattern(),
          "its 16-bit kernel differs from the portable one");
  }
  errors.resize(kCore);
  check(tested.pattern() == errors, "the 16-bit outcome is not the one expected");
}

// A frame of four leaves: one told whole, two with outer rows of 2 to 7 edges, and one with a core alone.
void decode_tree() {
  constexpr uint32_t kWords = 256, kLeaf = 64;
  SharedRandom random(1);
  std::vector<uint64_t> bits(kWords), errors(kWords), ours(kWords), theirs(kWords);
  for (uint32_t bit = 0; bit < kWords * kLanes; ++bit) {
    const bool one = random.below(2);
    bits[bit / kLanes] |= uint64_t(one) << bit % kLanes;
    errors[bit / kLanes] |= uint64_t(random.below(1000) < (one ? 90 : 50)) << bit % kLanes;
  }
  std::vector<uint64_t> folded = errors;
  for (uint32_t half : {2 * kLeaf, kLeaf})
    for (uint32_t word = 0; word < kWords; ++word) folded[word] ^= word & half ? 0 : folded[word + half];
  std::vector<tree::Leaf> leaves{{kLeaf, 0, kLeaf, nullptr, nullptr, folded.data(), 0}};
  Graph graphs[4];
  std::vector<uint64_t> syndromes[4];
  for (uint32_t leaf = 1; leaf < 4; ++leaf) {
    const uint32_t core = leaf < 3 ? 40 : kLeaf, start = leaf * kLeaf;
    const Graph inner = build_graph(Degrees(core, 3), Degrees(24, core / 8), leaf, "dealt");
    auto& [edges, ends] = graphs[leaf];
    for (uint32_t word = core; word < kLeaf; ends.push_back(uint32_t(edges.size())), ++word) {
      for (uint32_t edge = 0; edge <= (word - core) / 4; ++edge)
        edges.push_back((word + 7 * edge) % core * kLanes + random.below(kLanes));
      edges.push_back(word * kLanes);
    }
    for (uint32_t end : inner.row_ends) ends.push_back(uint32_t(edges.size()) + end);
    edges.insert(edges.end(), inner.edges.begin(), inner.edges.end());
    syndromes[leaf].resize(ends.size());
    for (uint32_t row = 0, edge = 0; row < ends.size(); ++row)
      for (; edge < ends[row]; ++edge) syndromes[leaf][row] ^= edge_word(&folded[start], edges[edge]);
    leaves.push_back({kLeaf, core, uint32_t(ends.size()), edges.data(), ends.data(), syndromes[leaf].data(),
                      polar::check(folded.data(), start, start + kLeaf, 1)});
  }
  const tree::Evolution noise = tree::evolve(0.05, 0.09);
  auto run = [&](tree::Kernels kernels, std::vector<uint64_t>& found) {
    return tree::decode(kernels,
                        {kWords, bits.data(), noise.priors.data(), noise.roundings.data(), found.data(), 1},
                        0, leaves);
  };
  const tree::Progress tested = run({Kernel::KERNEL, tree::Kernel::KERNEL}, ours);
  const tree::Progress portable = run({Kernel::kernel_portable, tree::Kernel::kernel_portable}, theirs);
  check(ours == theirs && tested.work == portable.work, "its tree kernel differs from the portable one");
  check(tested.passed == 4 && ours == errors, "the tree's outcome is not the one expected");
}

}  // namespace

int main() {
  decode(200, 110, 0.08, true, "sockets");
  decode(200, 60, 0.08, false, "growth");
  decode(600, 16, 0.0005, true, "sockets");
  decode(130, 30, 0.02, true, "growth");
  decode(1, 1, 0.1, true, "sockets");
  unsigned tries = 0;
  for (uint32_t words : {1, 2, 77, 512, 513, 1500}) tries += decode_polar(words, 0.05, 0.054);
  check(tries > 0, "no polar decision was overturned");
  decode_polar(300, 0.1, 0.02);
  for (int most : {1500, 6000, 32767}) decode_soft(most);
  decode_tree();
  std::printf("%s: ok\n", Kernel::KERNEL.name);
}
