// One layered sum-product iteration in 16 bits, compiled once for each instruction set; all give the same
// bits. A weak row multiplies tanh(LLR / 2); any other sums its inputs by box-plus, forwards and backwards.
// The polynomials are close ones, for near the threshold an error of 3 % costs a tenth more iterations.
#include "kernel.hpp"

#include KEYMEND_VECTOR_HEADER

namespace keymend::soft {
namespace {

constexpr unsigned kParts = kRowBytes / kWidth;
constexpr int16_t kFourNats = 4 * kStepsPerNat - 1;

inline size_t column_of(uint32_t read) { return size_t(read / 64) * kColumnBytes; }

inline void prefetch(const int8_t* llrs, uint32_t read) {
  for (unsigned line = 0; line < kColumnBytes; line += 64) __builtin_prefetch(llrs + column_of(read) + line);
}

inline Vec load_rotated(const int8_t* llrs, uint32_t read, unsigned part) {
  return load(llrs + column_of(read) + (2 * read + part * kWidth) % kRowBytes);
}

inline void store_llrs(int8_t* llrs, uint32_t read, unsigned part, Vec after) {
  store(llrs + column_of(read) + part * kWidth, after);
  if (part == 0) store(llrs + column_of(read) + kRowBytes, after);
}

inline Vec squared(Vec fraction) { return wide_times(fraction, fraction); }

// With r = (1 - |x| / 8)^4, tanh |x / 2| is within 0.006 of (1 - r) + 0.5 r (1 - r)^2.
inline Vec tanh_of_half(Vec llr) {
  const Vec to_eight = wide_subtract_unsigned(wide_splat(8 * kStepsPerNat - 1), wide_magnitude(llr));
  const Vec rest = squared(squared(wide_left<2>(to_eight))), rough = wide_subtract(wide_splat(0x7fff), rest);
  return wide_negate_where_negative(wide_add(rough, wide_times(squared(rough), wide_right<1>(rest))), llr);
}

// 2 atanh(t), within 2 % up to 0.9.
inline Vec twice_atanh(Vec product) {
  const Vec square = squared(product), bend = wide_add(wide_splat(330), wide_times(square, wide_splat(1380)));
  return wide_times(product, wide_add(wide_times(square, bend), wide_splat(2056)));
}

// Step by step over the whole row, so that neighbouring instructions do not wait for each other.
template <unsigned Degree>
inline void weak_row(const Iteration& job, size_t begin, const int8_t* weights) {
  constexpr unsigned kCount = Degree * kParts;
  int8_t* const llrs = job.llrs;
  int8_t* const messages = job.messages + begin * kRowBytes;
  uint32_t reads[Degree];
  Vec inputs[kCount], biases[kCount], products[kCount];
#pragma GCC unroll 4
  for (unsigned edge = 0; edge < Degree; ++edge) {
    prefetch(llrs, job.reads[begin + edge + kLookAhead]);
    reads[edge] = job.reads[begin + edge];
  }
#pragma GCC unroll 16
  for (unsigned at = 0; at < kCount; ++at) {
    inputs[at] = wide_subtract_signed(load_rotated(llrs, reads[at / kParts], at % kParts),
                                      load(messages + at * kWidth));
    biases[at] = tanh_of_half(inputs[at]);
  }
#pragma GCC unroll 16
  for (unsigned at = 0; at < kCount; ++at)
    products[at] =
        at < kParts ? load(weights + at * kWidth) : wide_times(products[at - kParts], biases[at - kParts]);
#pragma GCC unroll 16
  for (unsigned back = kParts; back < kCount; ++back) {
    const unsigned at = kCount - 1 - back;
    products[at] = wide_times(products[at], biases[at + kParts]);
    biases[at] = wide_times(biases[at], biases[at + kParts]);
  }
#pragma GCC unroll 16
  for (unsigned at = 0; at < kCount; ++at) {
    const Vec message = twice_atanh(products[at]);
    store(messages + at * kWidth, message);
    store_llrs(llrs, reads[at / kParts], at % kParts, wide_add_signed(inputs[at], message));
  }
}

inline Vec cubed_distance_to_four(Vec size) {
  const Vec distance = wide_left<3>(wide_subtract_unsigned(wide_splat(kFourNats), size));
  return wide_times(wide_times(distance, distance), distance);
}

// Of sizes, one of which is at most `kSure`. It takes ln(1 + exp(-x)) for 0.66 (1 - x/4)^3.
inline Vec box_plus(Vec a, Vec b) {
  const Vec least = wide_smaller(a, b), sum = wide_add(a, b),
            gap = wide_subtract(sum, wide_add(least, least));
  const Vec bend = wide_subtract(cubed_distance_to_four(gap), cubed_distance_to_four(sum));
  return wide_subtract_unsigned(least, wide_times(bend, wide_splat(66 * kStepsPerNat / 100)));
}

inline void row(const Iteration& job, size_t begin, size_t degree, const int8_t* weights) {
  int8_t* const llrs = job.llrs;
  int8_t* const messages = job.messages + begin * kRowBytes;
  int8_t* const scratch = job.scratch;
  const uint32_t* const reads = job.reads + begin;
  Vec signs[kParts], sizes[kParts];
#pragma GCC unroll 4
  for (unsigned part = 0; part < kParts; ++part)
    sizes[part] = wide_magnitude(signs[part] = load(weights + part * kWidth));
  for (size_t edge = 0; edge < degree; ++edge) {
    prefetch(llrs, reads[edge + kLookAhead]);
#pragma GCC unroll 4
    for (unsigned part = 0; part < kParts; ++part) {
      const size_t at = edge * kRowBytes + part * kWidth;
      const Vec llr = load_rotated(llrs, reads[edge], part),
                input = wide_subtract_signed(llr, load(messages + at));
      store(scratch + 2 * at, llr);
      store(scratch + 2 * at + kWidth, sizes[part]);
      signs[part] = bit_xor(signs[part], input);
      if (edge + 1 < degree) sizes[part] = box_plus(sizes[part], wide_magnitude(input));
    }
  }
  for (size_t edge = degree; edge--;) {
    const bool last = edge + 1 == degree;
#pragma GCC unroll 4
    for (unsigned part = 0; part < kParts; ++part) {
      const size_t at = edge * kRowBytes + part * kWidth;
      const Vec llr = load(scratch + 2 * at), old = load(messages + at),
                input = wide_subtract_signed(llr, old);
      const Vec size = last ? sizes[part] : box_plus(load(scratch + 2 * at + kWidth), sizes[part]);
      if (last)
        sizes[part] = wide_smaller(wide_magnitude(input), wide_splat(kSure));
      else if (edge)
        sizes[part] = box_plus(sizes[part], wide_magnitude(input));
      const Vec fresh = wide_negate_where_negative(size, bit_xor(signs[part], input));
      const Vec after = wide_add_signed(llr, wide_subtract_signed(fresh, old));
      // Keep only what a saturated LLR took in: it then stays the exact sum of its messages.
      store(messages + at, wide_add(old, wide_subtract(after, llr)));
      store_llrs(llrs, reads[edge], part, after);
    }
  }
}

void iterate(const Iteration& shared) {
  const Iteration job = shared;  // which no store can reach
  for (size_t index = 0, begin = 0; index < job.rows; begin = job.row_ends[index++]) {
    const size_t degree = job.row_ends[index] - begin;
    const int8_t* const weights = job.weights + index * kRowBytes;
    switch (index < job.weak_rows ? degree : 0) {
      case 1:
        weak_row<1>(job, begin, weights);
        break;
      case 2:
        weak_row<2>(job, begin, weights);
        break;
      case 3:
        weak_row<3>(job, begin, weights);
        break;
      case kMostWeakEdges:
        weak_row<kMostWeakEdges>(job, begin, weights);
        break;
      default:
        row(job, begin, degree, weights);
    }
  }
}

}  // namespace

const Kernel Kernel::KEYMEND_KERNEL_SYMBOL = {KEYMEND_KERNEL_NAME, soft::iterate};

}  // namespace keymend::soft
