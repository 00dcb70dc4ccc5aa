// The numpy face of what both sides derive from a seed, of masks, and of the tag.
#include "binding.hpp"

#include <cstring>

#include "interleaver.hpp"
#include "random.hpp"
#include "sparse.hpp"

namespace keymend {
namespace {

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
    const auto* data = static_cast<const uint8_t*>(mask.data());
    const size_t size = mask.size();
    return to_bytes(without_gil([&] { return shrink_mask(data, size); }));
  });
  m.def("flip_marked", [](nb::bytes bits, nb::bytes coded) {
    const size_t size = bits.size(), coded_size = coded.size();
    nb::bytes flipped(nullptr, size);
    auto* into = static_cast<uint8_t*>(const_cast<void*>(flipped.data()));
    const void *from = bits.data(), *gaps = coded.data();
    without_gil([&] {
      std::memcpy(into, from, size);
      flip_marked(static_cast<const uint8_t*>(gaps), coded_size, into, size);
    });
    return flipped;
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
  m.def("toeplitz_tag", toeplitz_tag);
}

const Binding binding(bind_protocol);

}  // namespace
}  // namespace keymend
