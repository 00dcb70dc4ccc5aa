#include "sparse.hpp"

#include <stdexcept>

#include "this_cpu.hpp"
#include "words.hpp"

namespace keymend {
namespace {

constexpr size_t kMaxMaskBytes = size_t(1) << 25, kHeaderBytes = 4;

void refuse_unless(bool holds) {
  if (!holds) throw std::invalid_argument("the corrections are damaged, or are for another key");
}

size_t flag_bytes_for(size_t bytes) { return (bytes + 3) / 4; }

// A flag for each nibble, in whole words.
std::vector<uint64_t> no_flags(size_t bytes) { return std::vector<uint64_t>((bytes + 31) / 32); }

size_t count_flags(const std::vector<uint64_t>& flags) {
  size_t count = 0;
  for (const uint64_t word : flags) count += count_ones(word);
  return count;
}

// Calls `use(nibble, flags before)`. PDEP and PEXT would take ten times as long on AMD's CPUs before Zen 3.
template <class Use>
void for_each_flag(const std::vector<uint64_t>& flags, Use use) {
  for_this_cpu([use, words = flags.data(), size = flags.size()] {
    for (size_t at = 0, before = 0; at < size; ++at)
      for (uint64_t left = words[at]; left; left &= left - 1)
        use(kLanes * at + __builtin_ctzll(left), before++);
  });
}

inline uint8_t nibble_at(const uint8_t* bytes, size_t at) { return bytes[at / 2] >> 4 * (at % 2) & 15; }

inline uint16_t flags_of(uint64_t word) {
  word |= word >> 2;
  word = (word | word >> 1) & 0x1111111111111111;
  word = (word | word >> 3) & 0x0303030303030303;
  word = (word | word >> 6) & 0x000f000f000f000f;
  word |= word >> 12;
  return uint16_t((word & 0xff) | (word >> 24 & 0xff00));
}

void append_level(const uint8_t* level, size_t bytes, std::vector<uint8_t>& coded) {
  if (bytes <= 1) return void(coded.insert(coded.end(), level, level + bytes));
  std::vector<uint64_t> flags = no_flags(bytes);
  auto* const flag_bytes = reinterpret_cast<uint8_t*>(flags.data());
  for_this_cpu([=] {
    const auto flag = [&](size_t at, uint16_t sixteen) { std::memcpy(flag_bytes + 2 * at, &sixteen, 2); };
    for (size_t at = 0; at < bytes / 8; ++at) flag(at, flags_of(word_at(level + 8 * at, 8, 0)));
    if (bytes % 8) flag(bytes / 8, flags_of(word_at(level, bytes, bytes / 8 * 8)));
  });
  append_level(flag_bytes, flag_bytes_for(bytes), coded);
  const size_t start = coded.size();
  coded.resize(start + (count_flags(flags) + 1) / 2);
  for_each_flag(flags, [level, packed = coded.data() + start](size_t at, size_t before) {
    packed[before / 2] |= nibble_at(level, at) << 4 * (before % 2);
  });
}

// XORs a level into `into`, and returns where its code ends.
const uint8_t* read_level(const uint8_t* coded, const uint8_t* end, uint8_t* into, size_t bytes) {
  if (bytes <= 1) {
    refuse_unless(size_t(end - coded) >= bytes);
    if (bytes) *into ^= *coded;
    return coded + bytes;
  }
  std::vector<uint64_t> flags = no_flags(bytes);
  coded = read_level(coded, end, reinterpret_cast<uint8_t*>(flags.data()), flag_bytes_for(bytes));
  const size_t packed = (count_flags(flags) + 1) / 2, rest = bytes % 32;
  refuse_unless(packed <= size_t(end - coded) && !(rest && flags.back() >> 2 * rest));
  for_each_flag(flags,
                [=](size_t at, size_t before) { into[at / 2] ^= nibble_at(coded, before) << 4 * (at % 2); });
  return coded + packed;
}

}  // namespace

std::vector<uint8_t> shrink_mask(const uint8_t* mask, size_t bytes) {
  if (bytes > kMaxMaskBytes) throw std::invalid_argument("a mask has at most 2^28 bits");
  std::vector<uint8_t> coded(kHeaderBytes);
  std::memcpy(coded.data(), &bytes, kHeaderBytes);
  append_level(mask, bytes, coded);
  return coded;
}

void flip_marked(const uint8_t* coded, size_t coded_bytes, uint8_t* bits, size_t bytes) {
  refuse_unless(coded_bytes >= kHeaderBytes && word_at(coded, kHeaderBytes, 0) == bytes);
  const uint8_t* const end = coded + coded_bytes;
  refuse_unless(read_level(coded + kHeaderBytes, end, bits, bytes) == end);
}

}  // namespace keymend
