#include "masks.hpp"

#include "this_cpu.hpp"
#include "words.hpp"

#if defined(__x86_64__)
#include <immintrin.h>
#endif

namespace keymend {
namespace {

uint64_t load(const uint8_t* bytes, size_t size, size_t at) {
  return __builtin_bswap64(word_at(bytes, size, at));
}

void store(uint64_t word, uint8_t* bytes, size_t size, size_t at) {
  word = __builtin_bswap64(word);
  if (at + 8 <= size)
    std::memcpy(bytes + at, &word, 8);
  else if (at < size)
    std::memcpy(bytes + at, &word, size - at);
}

struct Portable {
  static uint64_t extract(uint64_t word, uint64_t mask) {
    uint64_t packed = 0;
    for (unsigned at = 0; mask; mask &= mask - 1) packed |= uint64_t((word & mask & -mask) != 0) << at++;
    return packed;
  }
  static uint64_t deposit(uint64_t packed, uint64_t mask) {
    uint64_t word = 0;
    for (; mask; mask &= mask - 1, packed >>= 1) word |= mask & -mask & -(packed & 1);
    return word;
  }
};

#if defined(__x86_64__)
struct Bmi2 {
  __attribute__((target("bmi2"))) static uint64_t extract(uint64_t word, uint64_t mask) {
    return _pext_u64(word, mask);
  }
  __attribute__((target("bmi2"))) static uint64_t deposit(uint64_t packed, uint64_t mask) {
    return _pdep_u64(packed, mask);
  }
};
#endif

template <class Work>
void with_instructions(bool portable, Work work) {
#if defined(__x86_64__)
  if (!portable && has_new_instructions()) return with_new_instructions([work] { work(Bmi2()); });
#endif
  work(Portable());
}

}  // namespace

size_t count_marked(const uint8_t* mask, size_t bytes) {
  return for_wide_cpu([=] {
    size_t count = count_ones(word_at(mask, bytes, bytes / 8 * 8));
    for (size_t word = 0; word < bytes / 8; ++word) count += count_ones(word_at(mask + 8 * word, 8, 0));
    return count;
  });
}

void gather_marked(const uint8_t* sparse, const uint8_t* mask, size_t bytes, uint8_t* dense,
                   size_t dense_bytes, bool portable) {
  with_instructions(portable, [=](auto cpu) {
    uint64_t held = 0;  // the last word's bits so far, from the top
    size_t size = 0;
    for (size_t at = 0; at < bytes; at += 8) {
      const uint64_t marks = load(mask, bytes, at);
      const unsigned count = count_ones(marks), used = size % kLanes;
      const uint64_t taken = cpu.extract(load(sparse, bytes, at), marks) << (-count & 63);
      held |= taken >> used;
      store(held, dense, dense_bytes, size / kLanes * 8);
      const uint64_t spilled = taken << 1 << (63 - used), full = -uint64_t(used + count >= kLanes);
      held = spilled | (held & ~full);
      size += count;
    }
    store(held, dense, dense_bytes, size / kLanes * 8);
  });
}

void scatter_marked(const uint8_t* dense, size_t dense_bytes, const uint8_t* mask, size_t bytes,
                    uint8_t* sparse, bool portable) {
  with_instructions(portable, [=](auto cpu) {
    size_t size = 0;
    for (size_t at = 0; at < bytes; at += 8) {
      const uint64_t marks = load(mask, bytes, at);
      const unsigned count = count_ones(marks), used = size % kLanes;
      const size_t from = size / kLanes * 8;
      const uint64_t next =
          load(dense, dense_bytes, from) << used | load(dense, dense_bytes, from + 8) >> 1 >> (63 - used);
      store(cpu.deposit(next >> (-count & 63), marks), sparse, bytes, at);
      size += count;
    }
  });
}

}  // namespace keymend
