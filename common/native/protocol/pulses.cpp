#include "pulses.hpp"

#include <algorithm>
#include <cstring>
#include <stdexcept>
#include <utility>

namespace keymend {
namespace {

constexpr uint64_t kEnd = uint64_t(1) << 63;  // no pulse number is as high
constexpr size_t kShortestRun = 8;

[[noreturn]] void refuse() { throw std::invalid_argument("the pulse numbers are damaged, or not one a row"); }

uint8_t* put_varint(uint64_t value, uint8_t* into) {
  if (value < 1 << 14) {  // without a branch on the length, which is a toss-up on many links
    const unsigned more = value > 127;
    into[0] = uint8_t(value | more << 7), into[1] = uint8_t(value >> 7);
    return into + 1 + more;
  }
  for (; value > 127; value >>= 7) *into++ = uint8_t(value | 128);
  *into++ = uint8_t(value);
  return into;
}

// Reads a list as runs of consecutive pulses.
class Runs {
 public:
  uint64_t start = 0, end = 0;
  size_t rows = 0;  // up to `end`

  explicit Runs(Pulses pulses)
      : at_(pulses.coded), stop_(pulses.coded + pulses.bytes), implied_(pulses.bytes ? 0 : pulses.count) {}

  bool next() {
    if (at_ == stop_) return implied_ && (end = rows = std::exchange(implied_, 0));
    const uint64_t gap = varint(), length = gap ? 1 : varint(), step = gap ? gap : length;
    if (!length || step > kEnd - end) refuse();
    end += step, start = end - length, rows += length;
    return true;
  }

  size_t row_of(uint64_t pulse) const { return rows - (end - pulse); }

 private:
  uint64_t varint() {
    uint64_t value = 0;
    for (unsigned shift = 0; at_ != stop_ && shift < 64; shift += 7) {
      value |= uint64_t(*at_ & 127) << shift;
      if (*at_++ < 128) return value;
    }
    refuse();
  }

  const uint8_t *at_, *stop_;
  size_t implied_;
};

void mark(uint8_t* mask, size_t row, size_t count) {
  for (; count && (row % 8 || count < 8); --count, ++row) mask[row / 8] |= 0x80 >> row % 8;
  if (!count) return;
  std::memset(mask + row / 8, 0xff, count / 8);
  if (count % 8) mask[(row + count) / 8] |= uint8_t(0xff00 >> count % 8);
}

}  // namespace

size_t code_pulses(const int64_t* pulses, size_t count, uint8_t* coded) {
  uint8_t* into = coded;
  int64_t last = -1;
  for (size_t row = 0; row < count;) {
    // Seldom true by chance, so that the branch is cheap. The loop below makes sure.
    size_t run = 0;
    if (row + kShortestRun <= count &&
        uint64_t(pulses[row + kShortestRun - 1]) - uint64_t(last) == kShortestRun)
      while (row + run < count && pulses[row + run] >= 0 &&
             uint64_t(pulses[row + run]) - uint64_t(last) == run + 1)
        ++run;
    if (run) {
      *into++ = 0;
      into = put_varint(run, into), row += run;
    } else {
      if (pulses[row] <= last) return 0;
      into = put_varint(uint64_t(pulses[row++]) - uint64_t(last), into);
    }
    last = pulses[row - 1];
  }
  return size_t(into - coded);
}

int64_t last_pulse(Pulses pulses) {
  Runs runs(pulses);
  while (runs.next()) {
  }
  if (runs.rows != pulses.count || !runs.rows) refuse();
  return int64_t(runs.end - 1);
}

std::vector<uint64_t> first_pulses(Pulses pulses, size_t most) {
  std::vector<uint64_t> numbers;
  most = std::min(most, pulses.count);
  for (Runs runs(pulses); numbers.size() < most && runs.next();)
    for (uint64_t pulse = runs.start; pulse < runs.end && numbers.size() < most; ++pulse)
      numbers.push_back(pulse);
  return numbers;
}

void mark_common_pulses(Pulses first, Pulses second, uint8_t* firsts_mask, uint8_t* seconds_mask) {
  Runs a(first), b(second);
  for (bool more = a.next() && b.next(); more;) {
    if (a.rows > first.count || b.rows > second.count) refuse();
    const uint64_t start = std::max(a.start, b.start), end = std::min(a.end, b.end);
    if (start < end) {
      mark(firsts_mask, a.row_of(start), end - start);
      mark(seconds_mask, b.row_of(start), end - start);
    }
    more = (a.end != end || a.next()) && (b.end != end || b.next());
  }
}

}  // namespace keymend
