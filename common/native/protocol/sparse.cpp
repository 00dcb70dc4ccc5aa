#include "sparse.hpp"

#include <algorithm>
#include <memory>
#include <stdexcept>

#include "lane_stream.hpp"
#include "masks.hpp"
#include "this_cpu.hpp"
#include "words.hpp"

namespace keymend {
namespace {

constexpr size_t kMaxMaskBytes = size_t(1) << 25, kHeaderBytes = 4;
constexpr size_t kRun = 128;  // words, whose nibbles are moved in one loop

void refuse_unless(bool holds) {
  if (!holds) throw std::invalid_argument("the corrections are damaged, or are for another key");
}

size_t flag_bytes_for(size_t bytes) { return (bytes + 3) / 4; }
size_t words_for(size_t bytes) { return (bytes + 7) / 8; }

// Which nibbles of four words are nonzero, and how they close up: in steps of 1, 2, 4 and 8 places.
// PEXT and PDEP would do that, but are slow on AMD's CPUs before Zen 3.
class Nibbles {
 public:
  // Leaves the nonzero nibbles at the low end of each word, and a bit for each nibble in `flags`.
  static void close_up(Four& words, Four& flags) {
    const Four pairs = words | words >> 2, marks = (pairs | pairs >> 1) & kMarks;
    const Nibbles nibbles(marks);
    for (unsigned step = 0; step < 4; ++step) {
      const Four moving = words & nibbles.moving_[step];
      words ^= moving ^ moving >> (4 << step);
    }
    flags = marks;
    for (unsigned step = 0; step < 4; ++step) flags = (flags | flags >> (3 << step)) & kFlags[step + 1];
  }

  // Nibbles past the flagged ones are dropped.
  static void spread_out(Four& words, const Four& flags) {
    Four marks = flags;
    for (unsigned step = 4; step-- > 0;) marks = (marks | marks << (3 << step)) & kFlags[step];
    const Nibbles nibbles(marks);
    for (unsigned step = 4; step-- > 0;) words ^= (words ^ words << (4 << step)) & nibbles.moving_[step];
    words &= (marks << 4) - marks;
  }

 private:
  // Where the flags are, on their way from the lowest bit of each nibble to sixteen bits in a row.
  static constexpr uint64_t kMarks = 0x1111111111111111;
  static constexpr uint64_t kFlags[] = {kMarks, 0x0303030303030303, 0x000f000f000f000f, 0xff000000ff, 0xffff};

  explicit Nibbles(const Four& marks) {
    Four zeros_below = (marks ^ kMarks) << 4;
    for (unsigned step = 0; step < 4; ++step) zeros_below += zeros_below << (4 << step);
    for (unsigned step = 0; step < 4; ++step) {
      const Four due = zeros_below >> step & kMarks;
      moving_[step] = (due << 4) - due;
    }
  }

  Four moving_[4];
};

void append_level(const uint8_t* level, size_t bytes, std::vector<uint8_t>& coded) {
  if (bytes <= 1) return void(coded.insert(coded.end(), level, level + bytes));
  std::vector<uint16_t> flags(words_for(bytes) + kRun);
  const std::unique_ptr<uint64_t[]> nibbles(new uint64_t[flags.size() + 1]);
  const size_t bits = for_wide_cpu([=, flag = flags.data(), stream = nibbles.get()] {
    LaneWriter writer(stream);
    for (size_t start = 0; 8 * start < bytes; start += kRun) {
      Four words[kRun / 4] = {}, found[kRun / 4];
      std::memcpy(words, level + 8 * start, std::min(sizeof words, bytes - 8 * start));
      for (size_t four = 0; four < kRun / 4; ++four) Nibbles::close_up(words[four], found[four]);
      for (size_t four = 0; four < kRun / 4; ++four)
        for (unsigned at = 0; at < 4; ++at) {
          flag[start + 4 * four + at] = uint16_t(found[four][at]);
          writer.put(words[four][at], 4 * count_ones(found[four][at]));
        }
    }
    writer.flush();
    return writer.bits();
  });
  append_level(reinterpret_cast<const uint8_t*>(flags.data()), flag_bytes_for(bytes), coded);
  const auto* const packed = reinterpret_cast<const uint8_t*>(nibbles.get());
  coded.insert(coded.end(), packed, packed + (bits + 7) / 8);
}

// XORs a level into `into`, and returns where its code ends.
const uint8_t* read_level(const uint8_t* coded, const uint8_t* end, uint8_t* into, size_t bytes) {
  if (bytes <= 1) {
    refuse_unless(size_t(end - coded) >= bytes);
    if (bytes) *into ^= *coded;
    return coded + bytes;
  }
  std::vector<uint16_t> flags(words_for(bytes) + kRun);
  auto* const flag_bytes = reinterpret_cast<uint8_t*>(flags.data());
  coded = read_level(coded, end, flag_bytes, flag_bytes_for(bytes));
  const size_t packed = (count_marked(flag_bytes, flag_bytes_for(bytes)) + 1) / 2;
  refuse_unless(packed <= size_t(end - coded) && !(flags[bytes / 8] >> bytes % 8 * 2));
  std::vector<uint64_t> nibbles(packed / 8 + 2);
  std::memcpy(nibbles.data(), coded, packed);
  for_wide_cpu([=, flag = flags.data(), stream = nibbles.data()] {
    LaneReader reader(stream);
    for (size_t start = 0; 8 * start < bytes; start += kRun) {
      Four words[kRun / 4], found[kRun / 4];
      for (size_t four = 0; four < kRun / 4; ++four)
        for (unsigned at = 0; at < 4; ++at) {
          found[four][at] = flag[start + 4 * four + at];
          words[four][at] = reader.take(4 * count_ones(found[four][at]));
        }
      for (size_t four = 0; four < kRun / 4; ++four) Nibbles::spread_out(words[four], found[four]);
      for (size_t at = 0; at < std::min(sizeof words, bytes - 8 * start); ++at)
        into[8 * start + at] ^= reinterpret_cast<const uint8_t*>(words)[at];
    }
  });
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
