// The numpy face of codes, the decoder and power sums.
#include "binding.hpp"

#include <algorithm>
#include <memory>

#include "batch.hpp"
#include "construct.hpp"
#include "decoder.hpp"
#include "decoder_time.hpp"
#include "dispatch.hpp"
#include "edge.hpp"
#include "sketch.hpp"

namespace keymend {
namespace {

std::vector<uint64_t> running_parities(const In<uint64_t>& words, const In<uint32_t>& edges,
                                       const In<uint32_t>& cuts) {
  const size_t columns = words.size(), size = edges.size();
  const uint64_t* const word = words.data();
  const uint32_t* const edge = edges.data();
  const std::unique_ptr<uint64_t[]> prefix(new uint64_t[size + 1]);
  uint64_t parity = prefix[0] = 0;
  for (size_t i = 0; i < size; ++i) {
    require(edge[i] / kLanes < columns, "an edge names a column past the frame");
    prefix[i + 1] = parity ^= edge_word(word, edge[i]);
  }
  std::vector<uint64_t> found(cuts.size());
  for (size_t i = 0; i < found.size(); ++i) {
    require(cuts.data()[i] <= size, "a cut lies past the last edge");
    found[i] = prefix[cuts.data()[i]];
  }
  return found;
}

// Sorts the cuts, and takes each running parity from the next. Cuts come as a few sorted runs.
auto checks(const In<uint32_t>& cuts, const In<uint64_t>& parities) {
  require(cuts.size() == parities.size(), "each cut has one running parity");
  std::vector<std::pair<uint32_t, uint64_t>> sorted(cuts.size());
  for (size_t i = 0; i < sorted.size(); ++i) sorted[i] = {cuts.data()[i], parities.data()[i]};
  for (auto end = sorted.begin(); end != sorted.end();) {
    auto run = std::exchange(end, std::is_sorted_until(end, sorted.end()));
    std::inplace_merge(sorted.begin(), run, end);
  }
  std::vector<uint32_t> row_ends(sorted.size());
  std::vector<uint64_t> syndrome(sorted.size());
  for (size_t i = 0; i < sorted.size(); ++i) {
    row_ends[i] = sorted[i].first;
    syndrome[i] = sorted[i].second ^ (i ? sorted[i - 1].second : 0);
  }
  return std::pair(to_numpy(std::move(row_ends)), to_numpy(std::move(syndrome)));
}

void bind_codes(nb::module_& m) {
  m.def("checks", checks, "cuts"_a.noconvert(), "running_parities"_a.noconvert());
  m.def(
      "build_graph",
      [](In<uint32_t> columns, In<uint32_t> rows, uint64_t seed, const std::string& placement) {
        Graph graph =
            without_gil([&] { return build_graph(copy_of(columns), copy_of(rows), seed, placement); });
        return std::pair(to_numpy(std::move(graph.edges)), to_numpy(std::move(graph.row_ends)));
      },
      "column_degrees"_a.noconvert(), "row_degrees"_a.noconvert(), "seed"_a, "placement"_a);
  m.def(
      "running_parities",
      [](In<uint64_t> words, In<uint32_t> edges, In<uint32_t> cuts) {
        return to_numpy(running_parities(words, edges, cuts));
      },
      "words"_a.noconvert(), "edges"_a.noconvert(), "cuts"_a.noconvert());
}

void bind_sketch(nb::module_& m) {
  m.def(
      "power_sums",
      [](uint32_t modulus, In<uint64_t> words, uint32_t first, uint32_t count) {
        return without_gil([&] { return power_sums(modulus, words.data(), words.size(), first, count); });
      },
      "modulus"_a, "words"_a.noconvert(), "first"_a, "count"_a);
  m.def(
      "locate",
      [](uint32_t modulus, const std::vector<uint32_t>& sums, uint32_t columns) {
        auto pattern = without_gil([&] { return locate(modulus, sums, columns); });
        return pattern ? std::optional(to_numpy(std::move(*pattern))) : std::nullopt;
      },
      "modulus"_a, "sums"_a, "columns"_a);
}

void bind_decoder(nb::module_& m) {
  m.def("kernels", [] {
    std::vector<std::string> names;
    for (const Kernel* kernel : usable_kernels<Kernel>()) names.push_back(kernel->name);
    return names;
  });
  m.def("decoder_cpu_seconds", DecoderTime::seconds);
  using Mask = std::optional<In<uint64_t>>;
  nb::class_<Decoder>(m, "Decoder")
      .def(
          "__init__",
          [](Decoder* self, const std::string& kernel, In<uint32_t> edges, uint32_t columns, double qber,
             Mask known, Mask erased) {
            for (const Mask& mask : {known, erased})
              require(!mask || mask->size() == columns, "a mask has a word a column");
            nb::gil_scoped_release released;
            DecoderTime timed;
            new (self) Decoder(kernel_named<Kernel>(kernel), copy_of(edges), columns, qber,
                               known ? known->data() : nullptr, erased ? erased->data() : nullptr);
          },
          "kernel"_a, "edges"_a.noconvert(), "columns"_a, "qber"_a, "known"_a.noconvert().none(),
          "erased"_a.noconvert().none())
      .def(
          "weigh",
          [](Decoder& self, In<uint64_t> planes, In<double> qbers) {
            const size_t columns = self.pattern().size(), count = planes.size() / columns;
            require(planes.size() % columns == 0 && count <= kMaxPlanes && qbers.size() == size_t(1) << count,
                    "each plane has a word a column, and each group a QBER");
            without_gil([&] {
              DecoderTime timed;
              self.weigh(planes.data(), count, qbers.data());
            });
          },
          "planes"_a.noconvert(), "qbers"_a.noconvert())
      .def("count_llrs",
           [](const Decoder& self) {
             return to_numpy(without_gil([&] {
               DecoderTime timed;
               return self.count_llrs();
             }));
           })
      .def(
          "run",
          [](Decoder& self, In<uint32_t> row_ends, In<uint64_t> syndrome, unsigned max_iterations,
             unsigned patience) {
            require(row_ends.size() == syndrome.size(), "the syndrome has a word a row");
            Run result = without_gil([&] {
              DecoderTime timed;
              return self.run(row_ends.data(), syndrome.data(), row_ends.size(), max_iterations, patience);
            });
            return std::tuple(to_numpy(self.pattern()), result.iterations, result.unsatisfied_checks,
                              result.unsatisfied_on_input);
          },
          "row_ends"_a.noconvert(), "syndrome"_a.noconvert(), "max_iterations"_a, "patience"_a);
}

// Frames lie end to end.
void bind_batch_decoder(nb::module_& m) {
  nb::class_<BatchDecoder>(m, "BatchDecoder")
      .def(
          "__init__",
          [](BatchDecoder* self, const std::string& kernel, In<uint32_t> columns, In<uint32_t> row_ends,
             uint32_t bits) {
            new (self) BatchDecoder(kernel_named<Kernel>(kernel), copy_of(columns), copy_of(row_ends), bits);
          },
          "kernel"_a, "columns"_a.noconvert(), "row_ends"_a.noconvert(), "bits"_a)
      .def(
          "syndromes",
          [](const BatchDecoder& self, In<uint8_t> frames) {
            require(frames.size() % self.bits() == 0, "frames are whole");
            const size_t count = frames.size() / self.bits();
            std::vector<uint8_t> found(count * self.checks());
            without_gil([&] { self.syndromes(frames.data(), count, found.data()); });
            return to_numpy(std::move(found));
          },
          "frames"_a.noconvert())
      .def(
          "decode",
          [](const BatchDecoder& self, InOut<uint8_t> frames, In<uint8_t> syndromes, In<double> qbers,
             unsigned max_iterations) {
            std::vector<uint8_t> converged(frames.size() / self.bits());
            require(frames.size() % self.bits() == 0 &&
                        syndromes.size() == converged.size() * self.checks() && qbers.size() == self.bits(),
                    "each whole frame has a syndrome, and each column a QBER");
            without_gil([&] {
              self.decode(frames.data(), syndromes.data(), converged.size(), qbers.data(), max_iterations,
                          converged.data(), HeedSignals());
            });
            return to_numpy(std::move(converged));
          },
          "frames"_a.noconvert(), "syndromes"_a.noconvert(), "qbers"_a.noconvert(), "max_iterations"_a)
      .def(
          "decode_soft",
          [](const BatchDecoder& self, const std::string& kernel, InOut<uint8_t> frames,
             In<uint8_t> syndromes, In<int16_t> sizes, unsigned max_iterations) {
            std::vector<uint8_t> converged(frames.size() / self.bits());
            const bool shared = sizes.size() == self.bits();
            require(frames.size() % self.bits() == 0 &&
                        syndromes.size() == converged.size() * self.checks() &&
                        (shared || sizes.size() == frames.size()),
                    "each whole frame has a syndrome, and each bit an LLR");
            without_gil([&] {
              self.decode_soft(kernel_named<soft::Kernel>(kernel), frames.data(), syndromes.data(),
                               converged.size(), sizes.data(), shared, max_iterations, converged.data(),
                               HeedSignals());
            });
            return to_numpy(std::move(converged));
          },
          "kernel"_a, "frames"_a.noconvert(), "syndromes"_a.noconvert(), "sizes"_a.noconvert(),
          "max_iterations"_a);
}

void bind_ldpc(nb::module_& m) {
  bind_batch_decoder(m);
  bind_codes(m);
  bind_sketch(m);
  bind_decoder(m);
}

const Binding binding(bind_ldpc);

}  // namespace
}  // namespace keymend
