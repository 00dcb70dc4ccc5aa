// The numpy face of the tree's density evolution and its decoder.
#include "binding.hpp"

#include <algorithm>

#include "decoder.hpp"
#include "decoder_time.hpp"
#include "dispatch.hpp"
#include "this_cpu.hpp"
#include "words.hpp"

namespace keymend::tree {
namespace {

// These are a leaf's words, core, edges, row ends, syndrome and check.
using Given = std::tuple<uint32_t, uint32_t, In<uint32_t>, In<uint32_t>, In<uint64_t>, uint16_t>;

Leaf leaf_of(const Given& given) {
  const auto& [words, core, edges, ends, syndrome, check] = given;
  require(
      !core || (ends.size() == syndrome.size() && edges.size() == (ends.size() ? ends(ends.size() - 1) : 0)),
      "each row has a word of syndrome, and the last row ends at the last edge");
  return {words, core, uint32_t(syndrome.size()), edges.data(), ends.data(), syndrome.data(), check};
}

Kernels kernels_named(const std::string& name) {
  return {kernel_named<keymend::Kernel>(name), kernel_named<Kernel>(name)};
}

void bind_tree(nb::module_& m) {
  m.def("tree_evolve", [](double qber_of_zeros, double qber_of_ones) {
    Evolution found = without_gil([&] { return evolve(qber_of_zeros, qber_of_ones); });
    return std::tuple(to_bytes(found.priors), to_bytes(found.roundings),
                      to_numpy(std::move(found.densities)));
  });
  m.def(
      "tree_fold",
      [](InOut<uint64_t> words, size_t down_to) {
        for_this_cpu([data = words.data(), size = words.size(), down_to] {
          for (size_t half = size / 2; half >= down_to && half; half /= 2)
            for (size_t word = 0; word < half; ++word) data[word] ^= data[half + word];
        });
      },
      "words"_a.noconvert(), "down_to"_a);
  m.def(
      "tree_decode_leaf",
      [](const std::string& kernel, const Given& given, In<int8_t> llrs, InOut<uint64_t> errors) {
        const Leaf leaf = leaf_of(given);
        require(errors.size() == leaf.words && llrs.size() == errors.size() * kLanes, "each bit has an LLR");
        const Progress run =
            without_gil([&] { return decode_leaf(kernels_named(kernel), leaf, llrs.data(), errors.data()); });
        return std::pair(run.unsatisfied, run.work);
      },
      "kernel"_a, "leaf"_a, "llrs"_a.noconvert(), "errors"_a.noconvert());
  m.def(
      "tree_decode",
      [](const std::string& kernel, InOut<uint64_t> errors, In<uint64_t> bobs_bits, nb::bytes priors,
         nb::bytes roundings, uint32_t start, const std::vector<Given>& given, uint64_t salt) {
        require(bobs_bits.size() == errors.size() && errors.size() <= UINT32_MAX / kLanes &&
                    priors.size() == 2 && roundings.size() == kUnits,
                "the bits, priors or roundings do not fit the frame");
        std::vector<Leaf> leaves(given.size());
        std::transform(given.begin(), given.end(), leaves.begin(), leaf_of);
        const Frame frame{uint32_t(errors.size()),
                          bobs_bits.data(),
                          static_cast<const uint8_t*>(priors.data()),
                          static_cast<const uint8_t*>(roundings.data()),
                          errors.data(),
                          salt};
        nb::gil_scoped_release released;
        DecoderTime timed;
        const Progress progress = decode(kernels_named(kernel), frame, start, leaves);
        return std::tuple(progress.passed, progress.unsatisfied, progress.work);
      },
      "kernel"_a, "errors"_a.noconvert(), "bobs_bits"_a.noconvert(), "priors"_a, "roundings"_a, "start"_a,
      "leaves"_a, "salt"_a);
}

const Binding binding(bind_tree);

}  // namespace
}  // namespace keymend::tree
