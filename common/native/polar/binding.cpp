// The numpy face of the polar transform, its design and its decoder.
#include "binding.hpp"

#include "decoder.hpp"
#include "decoder_time.hpp"
#include "design.hpp"
#include "dispatch.hpp"
#include "frozen.hpp"
#include "shuffle.hpp"
#include "this_cpu.hpp"
#include "word.hpp"

namespace keymend::polar {
namespace {

Step step_of(const In<uint8_t>& before, const In<uint8_t>& after, size_t words) {
  require(before.size() == words && after.size() == words, "each word has a count of told lanes");
  return {before.data(), after.data(), words};
}

void bind_frozen(nb::module_& m) {
  m.def(
      "polar_shuffle",
      [](nb::bytes key, uint64_t seed, InOut<uint64_t> words) {
        const size_t bytes = key.size();
        require(words.size() == (bytes + 7) / 8 && words.size() < UINT32_MAX, "the words do not fit the key");
        const auto* data = static_cast<const uint8_t*>(key.data());
        without_gil([&] { shuffle(data, bytes, seed, words.data()); });
      },
      "key"_a, "seed"_a, "words"_a.noconvert());
  m.def(
      "polar_unshuffle",
      [](InOut<uint64_t> words, uint64_t seed) {
        without_gil([&] { unshuffle(words.data(), words.size(), seed); });
      },
      "words"_a.noconvert(), "seed"_a);
  m.def(
      "polar_fold",
      [](InOut<uint64_t> words) {
        nb::gil_scoped_release released;
        for_this_cpu([data = words.data(), size = words.size()] { fold_words(data, size); });
      },
      "words"_a.noconvert());
  m.def(
      "polar_tell",
      [](In<uint64_t> folded, In<uint8_t> before, In<uint8_t> after) {
        const Step step = step_of(before, after, folded.size());
        return to_bytes(without_gil([&] { return tell(folded.data(), step); }));
      },
      "folded"_a.noconvert(), "before"_a.noconvert(), "after"_a.noconvert());
  m.def(
      "polar_learn",
      [](InOut<uint64_t> difference, In<uint64_t> folded, In<uint8_t> before, In<uint8_t> after,
         nb::bytes told) {
        const Step step = step_of(before, after, folded.size());
        require(difference.size() == step.size && told.size() == (step.bits() + 7) / 8,
                "the told bits do not fit the counts");
        const auto* bytes = static_cast<const uint8_t*>(told.data());
        without_gil([&] { learn(difference.data(), folded.data(), step, bytes); });
      },
      "difference"_a.noconvert(), "folded"_a.noconvert(), "before"_a.noconvert(), "after"_a.noconvert(),
      "told"_a);
  m.def(
      "polar_checks",
      [](In<uint64_t> folded, uint32_t start, In<uint32_t> ends, uint64_t salt) {
        return to_numpy(without_gil([&] {
          std::vector<uint16_t> checks;
          for (uint32_t end : copy_of(ends)) {
            require(start < end && end <= folded.size(), "segments must rise, within the frame");
            checks.push_back(check(folded.data(), std::exchange(start, end), end, salt));
          }
          return checks;
        }));
      },
      "folded"_a.noconvert(), "start"_a, "ends"_a.noconvert(), "salt"_a);
}

void bind_polar(nb::module_& m) {
  bind_frozen(m);
  m.def(
      "polar_design",
      [](uint32_t words, double qber, double threshold) {
        Design found = without_gil([&] { return design(words, qber, threshold); });
        return std::pair(to_numpy(std::move(found.told)), to_numpy(std::move(found.risk)));
      },
      "words"_a, "qber"_a, "threshold"_a);
  m.def(
      "polar_decode",
      [](const std::string& kernel, InOut<uint64_t> difference, In<uint8_t> told, uint32_t start,
         In<uint32_t> ends, In<uint16_t> checks, uint64_t salt) {
        require(told.size() == difference.size() && told.size() <= UINT32_MAX,
                "each word has a count of told lanes");
        require(checks.size() == ends.size(), "each segment has a check");
        nb::gil_scoped_release released;
        DecoderTime timed;
        std::vector<Segment> segments;
        for (size_t at = 0; at < ends.size(); ++at) segments.push_back({ends(at), checks(at)});
        Progress progress = decode(kernel_named<Kernel>(kernel), difference.data(), told.data(),
                                   uint32_t(told.size()), start, segments, salt);
        return std::pair(progress.passed, progress.tries);
      },
      "kernel"_a, "difference"_a.noconvert(), "told"_a.noconvert(), "start"_a, "ends"_a.noconvert(),
      "checks"_a.noconvert(), "salt"_a);
}

const Binding binding(bind_polar);

}  // namespace
}  // namespace keymend::polar
