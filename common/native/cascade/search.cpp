#include "search.hpp"

#include <algorithm>
#include <stdexcept>
#include <tuple>

namespace keymend {
namespace {
constexpr uint32_t kNoPlace = UINT32_MAX;
// A lower ratio leaks a little less, in many more rounds.
constexpr uint32_t kWaitRatio = 32;
constexpr uint32_t kPositionMask = (1u << kPositionBits) - 1;
uint64_t below(uint32_t bit) { return (uint64_t(1) << (bit % 64)) - 1; }
}  // namespace

PassOrder::PassOrder(std::vector<uint32_t> order, uint32_t frame_bits) : bit_at(std::move(order)) {
  if (frame_bits > kPositionMask) throw std::invalid_argument("the frame is too long for Cascade");
  place_of.assign(frame_bits, kNoPlace);
  for (uint32_t place = 0; place < bit_at.size(); ++place) {
    if (bit_at[place] >= frame_bits || place_of[bit_at[place]] != kNoPlace)
      throw std::invalid_argument("a pass holds each bit of its frame at most once");
    place_of[bit_at[place]] = place;
  }
}

uint32_t CascadeSearch::BitRow::count(uint32_t begin, uint32_t end) const {
  uint32_t total = 0;
  for (uint32_t word = begin / 64; word < end / 64; ++word) total += __builtin_popcountll(words_[word]);
  return total + __builtin_popcountll(words_[end / 64] & below(end)) -
         __builtin_popcountll(words_[begin / 64] & below(begin));
}

uint32_t CascadeSearch::BitRow::last_set_up_to(uint32_t at) const {
  uint32_t word = at / 64;
  uint64_t bits = words_[word] & (2 * below(at) + 1);
  while (!bits) bits = words_[--word];
  return word * 64 + 63 - __builtin_clzll(bits);
}

uint32_t CascadeSearch::BitRow::first_set_after(uint32_t at) const {
  uint32_t word = at / 64;
  uint64_t bits = words_[word] & ~(2 * below(at) + 1);
  while (!bits) bits = words_[++word];
  return word * 64 + __builtin_ctzll(bits);
}

CascadeSearch::CascadeSearch(std::vector<uint8_t> bits, bool thrifty)
    : bits_(std::move(bits)), settled_(bits_.size()), thrifty_(thrifty) {}

void CascadeSearch::add_pass(std::shared_ptr<const PassOrder> order, const std::vector<uint32_t>& cuts,
                             const std::vector<uint8_t>& parities) {
  const uint32_t size = uint32_t(order->bit_at.size());
  bool fits = order->place_of.size() == bits_.size() && cuts.size() == parities.size() &&
              (cuts.empty() ? 0 : cuts.back()) == size && passes_.size() < 256;
  for (size_t i = 0; fits && i < cuts.size(); ++i) fits = cuts[i] > (i ? cuts[i - 1] : 0);
  if (!fits) throw std::invalid_argument("the cuts do not fit the pass");
  BitRow blank(size);
  Pass pass{order, blank, blank, blank, blank};
  for (uint32_t place = 0; place < size; ++place) {
    pass.mine.set(place, bits_[order->bit_at[place]]);
    pass.settled.set(place, thrifty_ && settled_[order->bit_at[place]]);
  }
  pass.cut.set(0, true);
  bool my_prefix = false;
  for (size_t i = 0; i < cuts.size(); ++i) {
    my_prefix ^= pass.mine.count(i ? cuts[i - 1] : 0, cuts[i]) & 1;
    pass.cut.set(cuts[i], true);
    pass.alice_prefix.set(cuts[i], parities[i] == kSameAsMine ? my_prefix : parities[i]);
    to_examine_.push_back({uint32_t(passes_.size()), cuts[i] - 1});
  }
  passes_.push_back(std::move(pass));
}

CascadeSearch::Block CascadeSearch::block_at(Place place) const {
  const BitRow& cut = passes_[place.pass].cut;
  return {place.pass, cut.last_set_up_to(place.position), cut.first_set_after(place.position)};
}

bool CascadeSearch::is_odd(const Block& block) const {
  const Pass& pass = passes_[block.pass];
  return (pass.mine.count(block.begin, block.end) & 1) ^ pass.alice_prefix.get(block.begin) ^
         pass.alice_prefix.get(block.end);
}

uint32_t CascadeSearch::open_bits(const Block& block) const {
  return block.end - block.begin - passes_[block.pass].settled.count(block.begin, block.end);
}

// The position just after the block's first `count` open bits.
uint32_t CascadeSearch::after_open_bits(const Block& block, uint32_t count) const {
  uint32_t position = block.begin;
  for (; count; ++position) count -= !passes_[block.pass].settled.get(position);
  return position;
}

void CascadeSearch::settle(uint32_t bit, bool wrong) {
  if (settled_[bit] && wrong) throw std::invalid_argument("the parities contradict each other");
  if (!thrifty_ && !wrong) return;
  bits_[bit] ^= wrong;
  settled_[bit] = true;
  for (uint32_t index = 0; index < passes_.size(); ++index) {
    Pass& pass = passes_[index];
    uint32_t position = pass.order->place_of[bit];
    if (position == kNoPlace) continue;
    if (wrong) pass.mine.flip(position);
    pass.settled.set(position, thrifty_);
    to_examine_.push_back({index, position});
  }
}

// Draws every conclusion that needs no question, and returns the blocks still odd.
std::vector<CascadeSearch::Block> CascadeSearch::infer() {
  std::vector<Place> suspects;
  while (!to_examine_.empty()) {
    Place place = to_examine_.back();
    to_examine_.pop_back();
    Block block = block_at(place);
    if (open_bits(block) == 1)
      settle(passes_[block.pass].order->bit_at[after_open_bits(block, 1) - 1], is_odd(block));
    else
      suspects.push_back({block.pass, block.begin});
  }
  std::vector<Block> odd;
  for (Place place : suspects) {
    Block block = block_at(place);
    if (!is_odd(block)) continue;
    if (open_bits(block) == 0) throw std::invalid_argument("the parities contradict each other");
    odd.push_back(block);
  }
  auto key = [](const Block& block) { return std::pair(block.pass, block.begin); };
  std::sort(odd.begin(), odd.end(), [&](auto& a, auto& b) { return key(a) < key(b); });
  odd.erase(std::unique(odd.begin(), odd.end(), [&](auto& a, auto& b) { return key(a) == key(b); }),
            odd.end());
  return odd;
}

const std::vector<uint32_t>& CascadeSearch::questions() {
  asked_.clear();
  std::vector<Block> odd = infer();
  uint32_t smallest = UINT32_MAX;
  for (const Block& block : odd) smallest = std::min(smallest, open_bits(block));
  for (const Block& block : odd) {
    to_examine_.push_back({block.pass, block.begin});
    // A smaller block may find the same error for fewer bits.
    if (thrifty_ && passes_.size() > 1 && open_bits(block) > kWaitRatio * smallest) continue;
    asked_.push_back(block.pass << kPositionBits | after_open_bits(block, (open_bits(block) + 1) / 2));
  }
  return asked_;
}

void CascadeSearch::answer(const std::vector<uint8_t>& parities) {
  if (parities.size() != asked_.size()) throw std::invalid_argument("one parity answers each question");
  for (size_t i = 0; i < asked_.size(); ++i) {
    uint32_t pass = asked_[i] >> kPositionBits, position = asked_[i] & kPositionMask;
    passes_[pass].cut.set(position, true);
    passes_[pass].alice_prefix.set(position, parities[i]);
    to_examine_.push_back({pass, position});
  }
  asked_.clear();
}

}  // namespace keymend
