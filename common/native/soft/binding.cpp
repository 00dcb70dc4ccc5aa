// The numpy face of multi-edge codes, their decoder, and the mapping of samples.
#include "binding.hpp"

#include <algorithm>

#include "decoder.hpp"
#include "decoder_time.hpp"
#include "dispatch.hpp"
#include "ldpc/construct.hpp"
#include "mapping.hpp"
#include "words.hpp"

namespace keymend::soft {
namespace {

// Each row gets distinct columns, and each edge a random shift.
std::vector<uint32_t> random_rows(const Degrees& rows, const Degrees& columns, uint64_t seed) {
  auto total = [](const Degrees& degrees) {
    return std::accumulate(degrees.begin(), degrees.end(), uint64_t(0));
  };
  require(
      total(rows) == total(columns) && total(rows) <= 1 << 26 && columns.size() <= kMaxColumns &&
          std::all_of(rows.begin(), rows.end(), [&](uint32_t degree) { return degree <= columns.size(); }),
      "the row and column degrees do not describe a graph");
  SharedRandom random(seed);
  std::vector<uint32_t> edges;
  for (const auto& row : random_sockets(rows, columns, random))
    for (uint32_t column : row) edges.push_back(column * kLanes + random.below(kLanes));
  return edges;
}

Rows rows_of(const In<uint32_t>& edges, const In<uint32_t>& ends, const In<uint64_t>& syndrome) {
  require(ends.size() == syndrome.size(), "the syndrome has a word a row");
  return {copy_of(edges), copy_of(ends)};
}

void bind_decoder(nb::module_& m) {
  m.def(
      "random_rows",
      [](In<uint32_t> rows, In<uint32_t> columns, uint64_t seed) {
        return to_numpy(without_gil([&] { return random_rows(copy_of(rows), copy_of(columns), seed); }));
      },
      "row_degrees"_a.noconvert(), "column_degrees"_a.noconvert(), "seed"_a);
  nb::class_<Decoder>(m, "SoftDecoder")
      .def(
          "__init__",
          [](Decoder* self, const std::string& kernel, In<uint32_t> edges, In<uint32_t> row_ends,
             In<uint64_t> syndrome, uint32_t core, In<int16_t> sizes) {
            require(sizes.size() % kLanes == 0, "a frame has whole words");
            nb::gil_scoped_release released;
            DecoderTime timed;
            new (self) Decoder(kernel_named<Kernel>(kernel), rows_of(edges, row_ends, syndrome),
                               syndrome.data(), core, sizes.data(), sizes.size() / kLanes);
          },
          "kernel"_a, "edges"_a.noconvert(), "row_ends"_a.noconvert(), "syndrome"_a.noconvert(), "core"_a,
          "sizes"_a.noconvert())
      .def(
          "reveal",
          [](Decoder& self, In<uint32_t> edges, In<uint32_t> row_ends, In<uint64_t> syndrome) {
            without_gil([&] { self.reveal(rows_of(edges, row_ends, syndrome), syndrome.data()); });
          },
          "edges"_a.noconvert(), "row_ends"_a.noconvert(), "syndrome"_a.noconvert())
      .def(
          "run",
          [](Decoder& self, unsigned max_iterations, unsigned patience, double progress) {
            const Run run = without_gil([&] {
              DecoderTime timed;
              return self.run(max_iterations, patience, progress);
            });
            return std::tuple(to_numpy(self.pattern()), run.iterations, run.unsatisfied_checks, run.doubt,
                              run.agreement, run.expected);
          },
          "max_iterations"_a, "patience"_a, "progress"_a);
}

size_t groups_in(size_t samples) {
  require(samples && samples % kDimension == 0 && samples <= kMaxGroups * kDimension,
          "a stretch has 1 to 2^15 groups of eight");
  return samples / kDimension;
}

template <class Number, class Work>
Out<Number> filled(size_t size, Work work) {
  std::vector<Number> values(size);
  without_gil([&] { work(groups_in(size), values.data()); });
  return to_numpy(std::move(values));
}

const uint8_t* octets(const nb::bytes& data) { return reinterpret_cast<const uint8_t*>(data.c_str()); }

void bind_mapping(nb::module_& m) {
  m.def(
      "standardise",
      [](In<int16_t> samples) {
        return filled<int16_t>(
            samples.size(), [&](size_t groups, int16_t* out) { standardise(samples.data(), groups, out); });
      },
      "samples"_a.noconvert());
  m.def(
      "survey",
      [](In<int16_t> standard) {
        Survey found = without_gil([&] { return survey(standard.data(), groups_in(standard.size())); });
        return std::tuple(to_numpy(std::move(found.series)), to_numpy(std::move(found.in_groups)),
                          to_numpy(std::move(found.in_symbols)));
      },
      "standard"_a.noconvert());
  m.def(
      "find_repeats",
      [](In<int16_t> numbers, unsigned window, size_t shortest, uint32_t most) {
        require(window > 1 && 64 % window == 0, "the window is 2, 4, 8, 16, 32 or 64");
        require(numbers.size() <= UINT32_MAX, "there are too many numbers");
        return to_numpy(without_gil(
            [&] { return find_repeats(numbers.data(), numbers.size(), window, shortest, most); }));
      },
      "numbers"_a.noconvert(), "window"_a, "shortest"_a, "most"_a);
  m.def("entropy_bytes", entropy_bytes);
  m.def(
      "gaussianise",
      [](In<int16_t> standard, nb::bytes entropy) {
        require(entropy.size() == entropy_bytes(standard.size() / kDimension), "the entropy does not fit");
        return filled<float>(standard.size(), [&, bytes = octets(entropy)](size_t groups, float* out) {
          gaussianise(standard.data(), groups, bytes, out);
        });
      },
      "standard"_a.noconvert(), "entropy"_a);
  m.def(
      "tell_signs",
      [](In<float> gaussian, In<uint8_t> signs) {
        require(signs.size() * kDimension == gaussian.size(), "each sample has a sign");
        return filled<int8_t>(gaussian.size(), [&](size_t groups, int8_t* out) {
          tell(gaussian.data(), signs.data(), groups, out);
        });
      },
      "gaussian"_a.noconvert(), "signs"_a.noconvert());
  m.def(
      "hear_signs",
      [](In<int8_t> told, In<int16_t> standard) {
        require(told.size() == standard.size(), "each sample has a byte");
        return filled<int16_t>(told.size(), [&](size_t groups, int16_t* out) {
          hear(told.data(), standard.data(), groups, out);
        });
      },
      "told"_a.noconvert(), "standard"_a.noconvert());
}

const Binding binding([](nb::module_& m) {
  bind_decoder(m);
  bind_mapping(m);
});

}  // namespace
}  // namespace keymend::soft
