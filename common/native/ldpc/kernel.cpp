// One layered sum-product iteration, compiled once for each instruction set; all give the same bits.
//
// A check sends two magnitudes: one to its least reliable input, one to the rest (the A-min* rule
// of Jones, Valles, Smith and Villasenor). Sums of phi are kept at two scales; past their range
// the rule is min-sum.
#include "kernel.hpp"

#include KEYMEND_VECTOR_HEADER
#include "columns.hpp"

namespace keymend {
namespace {

class PhiSum {
 public:
  void include(Vec coarse_table, Vec fine_table, Vec reliability) {
    Vec index = halve_up(reliability);
    coarse_ = add_unsigned(coarse_, look_up(coarse_table, add(index, splat(0x70))));
    Vec fine = look_up(fine_table, add(index, splat(0x60)));
    fine_mixed_ = wide_add(fine_mixed_, fine);
    fine_odd_ = wide_add(fine_odd_, wide_right<8>(fine));
  }

  Vec reliability(const uint8_t (*rung)[16]) const {
    Vec even = wide_subtract(fine_mixed_, wide_left<8>(fine_odd_));
    Vec total = add_unsigned(coarse_, narrow<6>(even, fine_odd_));
    Vec sixteenths = add_unsigned(wide_left<4>(smaller(coarse_, splat(15))), narrow<2>(even, fine_odd_));
    Vec low = larger(look_up(load_table(rung[0]), shift_right<4>(total)),
                     look_up_below_16(rung[1], shift_right<3>(total)));
    Vec middle = larger(look_up_below_16(rung[2], shift_right<2>(total)),
                        look_up_below_16(rung[3], shift_right<1>(total)));
    Vec high =
        larger(look_up_below_16(rung[4], total), look_up_below_16(rung[5], shift_right<2>(sixteenths)));
    return larger(larger(low, middle), larger(high, look_up_below_16(rung[6], sixteenths)));
  }

 private:
  template <int By>
  static Vec narrow(Vec even, Vec odd) {
    Vec top = wide_splat(255);
    return bit_xor(wide_smaller(wide_right<By>(even), top),
                   wide_left<8>(wide_smaller(wide_right<By>(odd), top)));
  }

  Vec coarse_ = splat(0);
  // 16-bit sums of byte lanes without unpacking: the even lanes are what the odd ones leave over.
  Vec fine_mixed_ = splat(0), fine_odd_ = splat(0);
};

struct Verdict {
  Vec least, to_least, to_rest;
};

template <class Slot>
uint64_t iterate_with(const Iteration& job, Slot slot_of) {
  const PhiTables& tables = *job.tables;
  const Vec coarse = load_table(tables.coarse), fine = load_table(tables.fine);
  const uint32_t* const reads = job.reads;
  int8_t* const llrs = job.llrs;
  int8_t* const messages = job.messages;
  uint64_t unsatisfied = 0;
  size_t begin = job.first_row ? job.row_ends[job.first_row - 1] : 0;
  for (size_t row = job.first_row; row < job.rows; ++row) {
    const size_t end = job.row_ends[row];
    Verdict verdicts[kParts];
#pragma GCC unroll 4
    for (unsigned part = 0; part < kParts; ++part) {
      auto input = [&](size_t edge) {
        return subtract_signed(load(rotated(llrs, reads[edge], part)),
                               load(messages + slot_of(edge) * 64 + part * kWidth));
      };
      Vec first = input(begin);
      Vec sign = bit_xor(first, from_bits(job.syndrome[row] >> (part * kWidth)));
      Vec least = magnitude(first), second = splat(kMaxMessage);
      PhiSum sum;
      for (size_t edge = begin + 1; edge < end; ++edge) {
        // Here, so that these loads and those of the LLRs do not queue for the same buffers.
        if (part == kParts - 1) __builtin_prefetch(messages + slot_of(edge + kLookAhead) * 64);
        Vec value = input(edge);
        sign = bit_xor(sign, value);
        Vec loser = larger(magnitude(value), least);
        least = smaller(magnitude(value), least);
        second = smaller(second, loser);
        sum.include(coarse, fine, loser);
      }
      unsatisfied += __builtin_popcountll(sign_bits(sign));
      Vec to_least = smaller(sum.reliability(tables.inverse), second);
      sum.include(coarse, fine, least);
      Vec to_rest = smaller(sum.reliability(tables.inverse), least);
      verdicts[part] = {least, negate_where_negative(to_least, sign), negate_where_negative(to_rest, sign)};
    }
    for (size_t edge = begin; edge < end; ++edge) {
      prefetch_column(llrs, reads[edge + kLlrsAhead]);
      const uint32_t read = reads[edge];
      int8_t* const sent = messages + slot_of(edge) * 64;
      Vec before[kParts];
#pragma GCC unroll 4
      for (unsigned part = 0; part < kParts; ++part) before[part] = load(rotated(llrs, read, part));
      int8_t* column = llrs + (read & ~63u);
#pragma GCC unroll 4
      for (unsigned part = 0; part < kParts; ++part) {
        const Verdict& verdict = verdicts[part];
        int8_t* slot = sent + part * kWidth;
        Vec old = load(slot), value = subtract_signed(before[part], old);
        Vec fresh = negate_where_negative(
            pick_if_equal(magnitude(value), verdict.least, verdict.to_least, verdict.to_rest), value);
        send(fresh, old, before[part], slot, column, part);
      }
    }
    begin = end;
  }
  return unsatisfied;
}

uint64_t iterate(const Iteration& job) {
  if (job.slots) return iterate_with(job, [slots = job.slots](size_t edge) { return size_t(slots[edge]); });
  return iterate_with(job, [](size_t edge) { return edge; });
}

void decide(const int8_t* llrs, size_t columns, uint64_t* words) {
  for (size_t column = 0; column < columns; ++column) {
    uint64_t word = 0;
    for (unsigned part = 0; part < kParts; ++part)
      word |= sign_bits(load(llrs + column * kColumnBytes + part * kWidth)) << (part * kWidth);
    words[column] = word;
  }
}

void find_sure(const int8_t* llrs, size_t columns, uint8_t size, uint8_t* sure) {
  for (size_t column = 0; column < columns; ++column) {
    Vec least = splat(size);
    for (unsigned part = 0; part < kParts; ++part)
      least = smaller(least, magnitude(load(llrs + column * kColumnBytes + part * kWidth)));
    sure[column] = !sign_bits(subtract(least, splat(size)));
  }
}

}  // namespace

const Kernel Kernel::KEYMEND_KERNEL_SYMBOL = {KEYMEND_KERNEL_NAME, keymend::iterate, keymend::decide,
                                              keymend::find_sure};

}  // namespace keymend
