// Successive cancellation (Arikan) with the min-sum rule on bytes, compiled once for each
// instruction set; all give the same bits. A node that is wholly frozen or wholly free is a leaf.
#include "kernel.hpp"

#include <utility>

#include "word.hpp"
#include KEYMEND_VECTOR_HEADER

namespace keymend::polar {
namespace {

// Without vector instructions, or with a sanitiser's checks, 64 unrolled decoders take a minute to compile.
#if defined(KEYMEND_KEEP_SMALL) || defined(__SANITIZE_ADDRESS__)
#define KEYMEND_INLINE inline
#else
#define KEYMEND_INLINE inline __attribute__((always_inline))
#endif

constexpr unsigned kParts = kLanes / kWidth, kWordsAhead = 16;

// A node's first child believes in the XOR of its halves.
KEYMEND_INLINE Vec first_child(Vec low, Vec high) {
  return negate_where_negative(smaller(magnitude(low), magnitude(high)), bit_xor(low, high));
}

// Once that XOR is known, both halves speak of the second.
KEYMEND_INLINE Vec second_child(Vec low, Vec high, uint64_t first_sums) {
  return clamp_signed(add(high, negate_where_set(low, first_sums)), kMaxLlr);
}

// Near the root an LLR takes so few values that a bit or two a lane hold it.
struct Ones {
  uint64_t negative;
};
struct Twos {
  uint64_t negative, nonzero;
};

KEYMEND_INLINE Vec spelled_out(Ones ones) { return negate_where_set(splat(1), ones.negative); }
KEYMEND_INLINE Vec spelled_out(Twos twos) {
  return negate_where_set(bit_and(from_bits(twos.nonzero), splat(2)), twos.negative);
}
KEYMEND_INLINE Vec spelled_out(Vec llrs) { return llrs; }
KEYMEND_INLINE Ones first_child(Ones low, Ones high) { return {low.negative ^ high.negative}; }
KEYMEND_INLINE Twos first_child(Twos low, Twos high) {
  return {low.negative ^ high.negative, low.nonzero & high.nonzero};
}
KEYMEND_INLINE Twos second_child(Ones low, Ones high, uint64_t first_sums) {
  return {high.negative, ~(low.negative ^ first_sums ^ high.negative)};
}
KEYMEND_INLINE Vec second_child(Twos low, Twos high, uint64_t first_sums) {
  return add(spelled_out(high), spelled_out(Twos{low.negative ^ first_sums, low.nonzero}));
}

constexpr uint64_t low_bits(unsigned count) { return ~uint64_t(0) >> (kLanes - count); }

// A node inside a word. Each free leaf leaves its LLRs in `margins`, and spoils what follows.
template <unsigned Size, uint64_t Told>
KEYMEND_INLINE uint64_t decide_lanes(const Vec* llrs, uint64_t flips, int8_t* margins) {
  constexpr unsigned kHalf = Size / 2, kHalfParts = kHalf > kWidth ? kHalf / kWidth : 1;
  if constexpr (Told == low_bits(Size)) {
    return 0;
  } else if constexpr (Told == 0) {
    for (unsigned part = 0; part * kWidth < Size; ++part) {
      store(margins + part * kWidth, llrs[part]);
      flips ^= sign_bits(llrs[part]) << part * kWidth;
    }
    return flips & low_bits(Size);
  } else {
    constexpr uint64_t kFirstTold = Told & low_bits(kHalf);
    Vec high[kHalfParts], child[kHalfParts];
    for (unsigned part = 0; part < kHalfParts; ++part) {
      if constexpr (Size > kWidth)
        high[part] = llrs[kHalfParts + part];
      else
        high[part] = lanes_from<kHalf>(llrs[0]);
      child[part] = first_child(llrs[part], high[part]);
    }
    const uint64_t first = decide_lanes<kHalf, kFirstTold>(child, flips, margins);
    for (unsigned part = 0; part < kHalfParts; ++part)
      child[part] = kFirstTold == low_bits(kHalf)
                        ? clamp_signed(add(high[part], llrs[part]), kMaxLlr)
                        : second_child(llrs[part], high[part], first >> part * kWidth);
    const uint64_t second = decide_lanes<kHalf, (Told >> kHalf)>(child, flips >> kHalf, margins + kHalf);
    return (first ^ second) | second << kHalf;
  }
}

template <unsigned Told>
uint64_t decide_word(const int8_t* llrs, uint64_t flips, int8_t* margins) {
  Vec parts[kParts];
  for (unsigned part = 0; part < kParts; ++part) parts[part] = load(llrs + part * kWidth);
  return decide_lanes<kLanes, kOrder.first[Told]>(parts, flips, margins);
}

template <unsigned... Told>
uint64_t decide_any(std::integer_sequence<unsigned, Told...>, unsigned told, const int8_t* llrs,
                    uint64_t flips, int8_t* margins) {
  static constexpr decltype(&decide_word<0>) kByCount[] = {decide_word<Told>...};
  return kByCount[told](llrs, flips, margins);
}

KEYMEND_INLINE int8_t* llrs_at(const Walk& walk, unsigned level) {
  return walk.llrs + (size_t(kLanes) << level);
}

// Calls `use` with what gives the LLRs of a node, by word and part, from those of its `parent`.
template <class Parent, class Use>
KEYMEND_INLINE void with_child(const Walk& walk, unsigned level, uint32_t start, Parent parent, Use use) {
  const size_t size = size_t(1) << level;
  if (start & size) {
    use([=, sums = walk.sums + (start >> level << level) - size](size_t word, unsigned part) {
      return second_child(parent(word, part), parent(size + word, part), sums[word] >> part * kWidth);
    });
  } else {
    use([=](size_t word, unsigned part) {
      return first_child(parent(word, part), parent(size + word, part));
    });
  }
}

template <class Parent>
KEYMEND_INLINE void fill(Walk& walk, unsigned level, uint32_t start, Parent parent) {
  walk.held[level] = start >> level << level;
  walk.work += uint32_t(1) << level;
  with_child(walk, level, start, parent, [into = llrs_at(walk, level), level](auto child) {
    for (size_t word = 0; word < size_t(1) << level; ++word)
      for (unsigned part = 0; part < kParts; ++part) {
        if (part == 0) __builtin_prefetch(into + (word + kWordsAhead) * kLanes, 1);
        store(into + word * kLanes + part * kWidth, spelled_out(child(word, part)));
      }
  });
}

// Goes down so many more `Steps` before it stores anything, unless it gets to the level `wanted` first.
template <unsigned Steps, class Parent>
KEYMEND_INLINE unsigned descend(Walk& walk, unsigned level, unsigned wanted, uint32_t start, Parent parent) {
  unsigned filled = level;
  if constexpr (Steps > 0)
    if (level > wanted) {
      with_child(walk, level, start, parent,
                 [&](auto child) { filled = descend<Steps - 1>(walk, level - 1, wanted, start, child); });
      return filled;
    }
  fill(walk, level, start, parent);
  return filled;
}

// The top nodes would not fit the cache, so their LLRs are worked out from the bits again for each
// quarter or eighth of the frame. Returns the level filled.
__attribute__((flatten)) unsigned fill_from_root(Walk& walk, unsigned level, uint32_t start) {
  const uint64_t* const received = walk.received;
  const auto bits = [=](size_t word, unsigned part) { return Ones{received[word] >> part * kWidth}; };
  if (walk.words == uint32_t(1) << walk.levels) return descend<2>(walk, walk.levels - 1, level, start, bits);
  return descend<1>(walk, walk.levels - 1, level, start, [=, words = walk.words](size_t word, unsigned part) {
    return word < words ? spelled_out(bits(word, part)) : splat(kMaxLlr);
  });
}

// Works down from the lowest node above this one whose LLRs are at hand.
KEYMEND_INLINE const int8_t* llrs_of(Walk& walk, unsigned level, uint32_t start) {
  unsigned known = level;
  while (known < walk.levels && walk.held[known] != start >> known << known) ++known;
  if (known == walk.levels) known = fill_from_root(walk, level, start);
  while (known-- > level)
    fill(walk, known, start, [above = llrs_at(walk, known + 1)](size_t word, unsigned part) {
      if (part == 0) __builtin_prefetch(above + (word + kWordsAhead) * kLanes);
      return load(above + word * kLanes + part * kWidth);
    });
  return llrs_at(walk, level);
}

void note_close_calls(CloseCalls& close_calls, uint32_t leaf, uint32_t word, const int8_t* margins,
                      uint64_t free) {
  uint64_t close = 0;
  for (unsigned part = 0; part < kParts; ++part)
    close |=
        sign_bits(subtract(magnitude(load(margins + part * kWidth)), splat(close_calls.widest_margin + 1)))
        << part * kWidth;
  for (close &= free; close && close_calls.size < close_calls.capacity; close &= close - 1) {
    const uint32_t lane = __builtin_ctzll(close), bit = word * kLanes + lane;
    const int llr = margins[lane];
    if (bit >= close_calls.first_bit)
      close_calls.list[close_calls.size++] = {leaf, bit, uint32_t(llr < 0 ? -llr : llr)};
  }
}

uint32_t walk_leaves(Walk& walk, uint32_t from_leaf, uint32_t to_leaf, CloseCalls* close_calls) {
  alignas(kLanes) int8_t margins[2 * kLanes] = {};
  uint64_t *const sums = walk.sums, *const decided = walk.decided;
  for (uint32_t index = from_leaf; index < to_leaf; ++index) {
    if (close_calls && close_calls->size == close_calls->capacity) return index;
    const Leaf leaf = walk.leaves[index];
    const size_t start = leaf.start, size = size_t(1) << leaf.level, end = start + size;
    if (leaf.told == kLanes) {
      for (size_t word = start; word < end; ++word) sums[word] = decided[word] = 0;
    } else if (const int8_t* llrs = llrs_of(walk, leaf.level, leaf.start); leaf.told) {
      sums[start] = decided[start] = decide_any(std::make_integer_sequence<unsigned, kLanes>(), leaf.told,
                                                llrs, walk.flips[start], margins);
      if (close_calls) note_close_calls(*close_calls, index, leaf.start, margins, ~kOrder.first[leaf.told]);
    } else {
      for (size_t word = start; word < end; ++word, llrs += kLanes) {
        uint64_t bits = walk.flips[word];
        for (unsigned part = 0; part < kParts; ++part)
          bits ^= sign_bits(load(llrs + part * kWidth)) << part * kWidth;
        sums[word] = decided[word] = bits;
        if (close_calls) note_close_calls(*close_calls, index, uint32_t(word), llrs, ~uint64_t(0));
      }
      fold_words(decided + start, size);
    }
    for (size_t half = size; !(end & half); half *= 2) {
      uint64_t* __restrict const first = sums + end - 2 * half;
      const uint64_t* __restrict const second = sums + end - half;
      for (size_t word = 0; word < half; ++word) first[word] ^= second[word];
    }
  }
  return to_leaf;
}

}  // namespace

const Kernel Kernel::KEYMEND_KERNEL_SYMBOL = {KEYMEND_KERNEL_NAME, walk_leaves};

}  // namespace keymend::polar
