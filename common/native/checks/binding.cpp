// The numpy face of the landmarks, and of the tests of whether bits are random.
#include "binding.hpp"

#include <algorithm>

#include "patterns.hpp"

namespace keymend {
namespace {

using Test = std::tuple<Taps, double, bool>;

constexpr size_t kMostBits = size_t(1) << 31;

const uint8_t* data_of(const nb::bytes& packed, size_t size) {
  require(size < kMostBits && (size + 7) / 8 == packed.size(), "the bytes do not hold so many bits");
  return static_cast<const uint8_t*>(packed.data());
}

// Runs `work` on the packed bits, without the GIL.
template <class Work>
auto with_stream(const nb::bytes& packed, size_t size, Work work) {
  const uint8_t* data = data_of(packed, size);
  return without_gil([&] { return work(Stream(data, size)); });
}

void bind_landmarks(nb::module_& m) {
  m.def("find_landmarks", [](nb::bytes packed, size_t size, unsigned least_run) {
    require(least_run >= 1 && least_run <= kLongestRun, "the run is out of range");
    const uint8_t* data = data_of(packed, size);
    Landmarks found = without_gil([&] { return find_landmarks(data, size, least_run); });
    return std::make_pair(to_numpy(std::move(found.marks)), to_numpy(std::move(found.positions)));
  });
  // It keeps the GIL, which is all that guards its table.
  nb::class_<RecentMarks>(m, "RecentMarks")
      .def(nb::init<>())
      .def("clear", &RecentMarks::clear)
      .def("meet", [](RecentMarks& recent, In<uint64_t> marks, uint64_t owner) {
        return recent.meet(marks.data(), marks.size(), owner);
      });
}

void bind_checks(nb::module_& m) {
  bind_landmarks(m);
  m.def("imbalances", [](nb::bytes packed, size_t size, const std::vector<Test>& tests) {
    std::vector<std::vector<float>> found;
    with_stream(packed, size, [&](const Stream& bits) {
      for (const auto& [taps, share, coarse] : tests) found.push_back(imbalance(bits, taps, share, coarse));
    });
    std::vector<Out<float>> arrays;
    for (auto& each : found) arrays.push_back(to_numpy(std::move(each)));
    return arrays;
  });
  m.def("suspect_rules",
        [](nb::bytes packed, size_t size, In<uint64_t> marks, In<uint32_t> positions, size_t most) {
          const uint32_t *first = positions.data(), *last = first + positions.size();
          require(marks.size() == positions.size() && std::is_sorted(first, last) &&
                      (first == last || last[-1] < size),
                  "these are not the string's landmarks");
          return with_stream(packed, size, [&](const Stream& bits) {
            return suspect_rules(bits, marks.data(), first, marks.size(), most);
          });
        });
  m.def("loops_by_pulse", [](nb::bytes packed, size_t size, nb::bytes coded, double share) {
    require(share >= 0 && share <= 1, "a share is from 0 to 1");
    const Pulses pulses{static_cast<const uint8_t*>(coded.data()), coded.size(), size};
    return with_stream(packed, size, [&](const Stream& bits) { return loops_by_pulse(bits, pulses, share); });
  });
  m.def("count_pairs", [](nb::bytes packed, size_t size, const std::vector<uint32_t>& lags) {
    return with_stream(packed, size, [&](const Stream& bits) {
      std::vector<size_t> counts;
      for (const uint32_t lag : lags) counts.push_back(count_pairs(bits, lag));
      return counts;
    });
  });
  m.def("surprise_at", surprise_at);
}

const Binding binding(bind_checks);

}  // namespace
}  // namespace keymend
