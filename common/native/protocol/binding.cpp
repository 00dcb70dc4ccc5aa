// The numpy face of what both sides derive from a seed, of masks, of pulse numbers and of the tag.
#include "binding.hpp"

#include <cstring>
#include <memory>

#include "interleaver.hpp"
#include "masks.hpp"
#include "pulses.hpp"
#include "random.hpp"
#include "sparse.hpp"

namespace keymend {
namespace {

const uint8_t* octets(const nb::bytes& bytes) { return static_cast<const uint8_t*>(bytes.data()); }

// For bytes that have just been made.
uint8_t* writable(nb::bytes& bytes) { return const_cast<uint8_t*>(octets(bytes)); }

void bind_shared_randomness(nb::module_& m) {
  m.def("random_word", SharedRandom::output);
  m.def("random_words", [](uint64_t seed, uint32_t count) {
    std::vector<uint64_t> words(count);
    SharedRandom random(seed);
    for (auto& word : words) word = random.next();
    return to_numpy(std::move(words));
  });
  m.def("permutation", [](uint64_t seed, uint32_t size) {
    return to_numpy(without_gil([&] { return SharedRandom(seed).permutation(size); }));
  });
  m.def("choose", [](uint64_t seed, uint32_t size, uint32_t count) {
    require(count <= size, "there are not so many to choose from");
    return to_numpy(without_gil([&] { return SharedRandom(seed).choose(size, count); }));
  });
  for (auto [name, move] :
       {std::make_pair("interleave", &interleave), std::make_pair("deinterleave", &deinterleave)})
    m.def(
        name,
        [move = move](In<uint64_t> words, uint64_t seed) {
          return to_numpy(without_gil([&] { return move(words.data(), uint32_t(words.size()), seed); }));
        },
        "words"_a.noconvert(), "seed"_a);
}

void bind_masks(nb::module_& m) {
  // Straight into the new bytes, where numpy would take a copy more.
  m.def("xor", [](nb::bytes first, nb::bytes second) {
    const size_t size = first.size();
    require(second.size() == size, "the two strings differ in length");
    nb::bytes sum(nullptr, size);
    auto* __restrict into = const_cast<char*>(sum.c_str());
    const char *a = first.c_str(), *b = second.c_str();
    for (size_t at = 0; at < size; ++at) into[at] = a[at] ^ b[at];
    return sum;
  });
  m.def("shrink_mask", [](nb::bytes mask) {
    const uint8_t* data = octets(mask);
    const size_t size = mask.size();
    return to_bytes(without_gil([&] { return shrink_mask(data, size); }));
  });
  m.def("flip_marked", [](nb::bytes bits, nb::bytes coded) {
    const size_t size = bits.size(), coded_size = coded.size();
    nb::bytes flipped(nullptr, size);
    uint8_t* into = writable(flipped);
    const uint8_t *from = octets(bits), *gaps = octets(coded);
    without_gil([&] {
      std::memcpy(into, from, size);
      flip_marked(gaps, coded_size, into, size);
    });
    return flipped;
  });
}

void bind_selection(nb::module_& m) {
  m.def("count_marked", [](In<uint8_t> mask) { return count_marked(mask.data(), mask.size()); });
  m.def(
      "gather_marked",
      [](nb::bytes bits, nb::bytes mask, bool portable) {
        const size_t bytes = mask.size(), count = count_marked(octets(mask), bytes);
        require(bits.size() == bytes, "the bits and the mask differ in length");
        nb::bytes dense(nullptr, (count + 7) / 8);
        const uint8_t *from = octets(bits), *marks = octets(mask);
        uint8_t* into = writable(dense);
        without_gil([&] { gather_marked(from, marks, bytes, into, (count + 7) / 8, portable); });
        return std::make_pair(dense, count);
      },
      "bits"_a, "mask"_a, "portable"_a = false);
  m.def(
      "scatter_marked",
      [](nb::bytes bits, nb::bytes mask, bool portable) {
        const size_t bytes = mask.size(), dense_bytes = bits.size();
        nb::bytes sparse(nullptr, bytes);
        const uint8_t *from = octets(bits), *marks = octets(mask);
        uint8_t* into = writable(sparse);
        without_gil([&] { scatter_marked(from, dense_bytes, marks, bytes, into, portable); });
        return sparse;
      },
      "bits"_a, "mask"_a, "portable"_a = false);
}

void bind_pulses(nb::module_& m) {
  m.def(
      "code_pulses",
      [](In<int64_t> pulses) {
        // Left unfilled, so that only the pages that are written take memory.
        const std::unique_ptr<uint8_t[]> coded(new uint8_t[kMostBytesAPulse * pulses.size()]);
        const size_t bytes =
            without_gil([&] { return code_pulses(pulses.data(), pulses.size(), coded.get()); });
        return nb::bytes(coded.get(), bytes);
      },
      "pulses"_a.noconvert());
  m.def("last_pulse", [](nb::bytes coded, size_t count) {
    const Pulses pulses{octets(coded), coded.size(), count};
    return without_gil([&] { return last_pulse(pulses); });
  });
  m.def("first_pulses", [](nb::bytes coded, size_t count, size_t most) {
    return to_numpy(first_pulses({octets(coded), coded.size(), count}, most));
  });
  m.def("pulse_span", [](nb::bytes coded, size_t count) {
    const Pulses pulses{octets(coded), coded.size(), count};
    return without_gil([&] { return last_pulse(pulses) + uint64_t(1) - first_pulses(pulses, 1).at(0); });
  });
  m.def("common_pulses",
        [](nb::bytes first, uint32_t firsts_count, nb::bytes second, uint32_t seconds_count) {
          const Pulses a{octets(first), first.size(), firsts_count},
              b{octets(second), second.size(), seconds_count};
          std::vector<uint8_t> firsts((a.count + 7) / 8), seconds((b.count + 7) / 8);
          without_gil([&] { mark_common_pulses(a, b, firsts.data(), seconds.data()); });
          return std::make_pair(to_bytes(firsts), to_bytes(seconds));
        });
}

// Bit j is the parity of the digest AND the diagonals moved down by j. All are little-endian.
uint64_t toeplitz_tag(nb::bytes digest, nb::bytes diagonals, unsigned bits) {
  uint64_t vector[2], row[3], tag = 0;
  require(digest.size() == sizeof vector && diagonals.size() == sizeof row && bits <= 64,
          "the hash is malformed");
  std::memcpy(vector, digest.data(), sizeof vector);
  std::memcpy(row, diagonals.data(), sizeof row);
  for (unsigned bit = 0; bit < bits; ++bit) {
    tag |= uint64_t(__builtin_parityll((vector[0] & row[0]) ^ (vector[1] & row[1]))) << bit;
    row[0] = row[0] >> 1 | row[1] << 63, row[1] = row[1] >> 1 | row[2] << 63, row[2] >>= 1;
  }
  return tag;
}

void bind_protocol(nb::module_& m) {
  bind_shared_randomness(m);
  bind_masks(m);
  bind_selection(m);
  bind_pulses(m);
  m.def("toeplitz_tag", toeplitz_tag);
}

const Binding binding(bind_protocol);

}  // namespace
}  // namespace keymend
