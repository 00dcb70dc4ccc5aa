// Polar steps and short LDPC rows by the box-plus rule, compiled once for each instruction set; all give the
// same bits. Unlike those of polar/kernel.cpp, these steps keep the LLRs' true sizes, which a leaf's code
// needs.
#include "kernel.hpp"

#include KEYMEND_VECTOR_HEADER
#include "ldpc/columns.hpp"

namespace keymend::tree {
namespace {

// No LLR starts higher, so that two checks can overrule any bit.
constexpr int8_t kSurest = 100;

// Takes and returns sizes, which are at most 127.
inline Vec box_plus(Vec a, Vec b, uint8_t rounding = 2) {
  const Vec least = smaller(a, b), near = look_up_below_16(kBend, halve_up(subtract(larger(a, b), least)));
  const Vec bend = subtract(near, look_up_below_16(kBend, halve_up(add(a, b))));
  return subtract(least, smaller(least, shift_right<2>(add(bend, splat(rounding)))));
}

// The first child is the XOR of its parent's halves. Once that is known, both halves speak of the second.
template <class Parent>
inline void step_from(const Step job, Parent parent) {
  for (size_t word = 0; word < job.words; ++word)
    for (unsigned part = 0; part < kParts; ++part) {
      const Vec low = parent(word, part), high = parent(job.words + word, part);
      store(job.child + word * 64 + part * kWidth,
            job.first_done
                ? clamp_signed(add_signed(high, negate_where_set(low, job.first_done[word] >> part * kWidth)),
                               127)
                : negate_where_negative(box_plus(magnitude(low), magnitude(high), job.rounding),
                                        bit_xor(low, high)));
    }
}

void step(const Step& job) {
  if (const int8_t* llrs = job.parent)
    return step_from(job, [=](size_t word, unsigned part) { return load(llrs + word * 64 + part * kWidth); });
  const Vec of_zero = splat(job.priors[0]), change = splat(job.priors[0] ^ job.priors[1]);
  step_from(job, [=, bits = job.bobs_bits](size_t word, unsigned part) {
    return bit_xor(of_zero, bit_and(change, from_bits(bits[word] >> part * kWidth)));
  });
}

void lay_out(const int8_t* llrs, const uint8_t* shifts, size_t columns, int8_t* state) {
  for (size_t column = 0; column < columns; ++column)
    for (unsigned part = 0; part < kParts; ++part)
      store_column(state + column * kColumnBytes, part,
                   clamp_signed(load(llrs + column * 64 + part * kWidth), kSurest));
  for (size_t column = 0; column < columns; ++column) {
    Vec parts[kParts];
    for (unsigned part = 0; part < kParts; ++part)
      parts[part] = load(rotated(state, uint32_t(column * kColumnBytes + shifts[column]), part));
    for (unsigned part = 0; part < kParts; ++part)
      store_column(state + column * kColumnBytes, part, parts[part]);
  }
}

// Each edge gets the box-plus of the inputs before it and of those after it. An outer row's last edge gets
// nothing, since no other row would hear of it.
template <int Degree, bool Outer>
uint64_t short_row(const uint32_t* reads, uint64_t syndrome, int8_t* llrs, int8_t* messages) {
  Vec before[kParts][Degree];
  for (int edge = 0; edge < Degree; ++edge) {
    prefetch_column(llrs, reads[edge + kLlrsAhead]);
    for (unsigned part = 0; part < kParts; ++part)
      before[part][edge] = load(rotated(llrs, reads[edge], part));
  }
  uint64_t unsatisfied = 0;
  for (unsigned part = 0; part < kParts; ++part) {
    Vec inputs[Degree], sizes[Degree], earlier[Degree], sign = from_bits(syndrome >> part * kWidth);
#pragma GCC unroll 8
    for (int edge = 0; edge < Degree; ++edge) {
      inputs[edge] = before[part][edge];
      if (edge < Degree - Outer)
        inputs[edge] = subtract_signed(inputs[edge], load(messages + edge * 64 + part * kWidth));
      sign = bit_xor(sign, inputs[edge]);
      sizes[edge] = smaller(magnitude(inputs[edge]), splat(kSurest));
      if (edge) earlier[edge] = edge > 1 ? box_plus(earlier[edge - 1], sizes[edge - 1]) : sizes[0];
    }
    unsatisfied += __builtin_popcountll(sign_bits(sign));
    Vec later = sizes[Degree - 1];
#pragma GCC unroll 8
    for (int edge = Degree - 1 - Outer; edge >= 0; --edge) {
      const Vec size = edge == Degree - 1 ? earlier[edge] : edge ? box_plus(earlier[edge], later) : later;
      if (edge && edge < Degree - 1) later = box_plus(later, sizes[edge]);
      int8_t* const slot = messages + edge * 64 + part * kWidth;
      const Vec fresh = negate_where_negative(smaller(size, splat(kMaxMessage)), bit_xor(inputs[edge], sign));
      send(fresh, load(slot), before[part][edge], slot, llrs + (reads[edge] & ~63u), part);
    }
  }
  return unsatisfied;
}

template <bool Outer>
uint64_t iterate_short(const Iteration& job) {
  static constexpr decltype(&short_row<2, Outer>) kRules[] = {short_row<2, Outer>, short_row<3, Outer>,
                                                              short_row<4, Outer>, short_row<5, Outer>};
  uint64_t unsatisfied = 0;
  for (size_t row = job.first_row, begin = row ? job.row_ends[row - 1] : 0; row < job.rows;
       begin = job.row_ends[row++])
    unsatisfied += kRules[job.row_ends[row] - begin - 2](job.reads + begin, job.syndrome[row], job.llrs,
                                                         job.messages + begin * 64);
  return unsatisfied;
}

}  // namespace

const Kernel Kernel::KEYMEND_KERNEL_SYMBOL = {
    KEYMEND_KERNEL_NAME, tree::step, tree::lay_out, {tree::iterate_short<false>, tree::iterate_short<true>}};

}  // namespace keymend::tree
