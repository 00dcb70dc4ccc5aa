// Bob's bookkeeping for Cascade on one frame.
//
// A pass is an order of the frame's bits. Alice only ever tells the parity of a prefix of a pass,
// so what Bob knows is a set of cuts, and every stretch between two cuts is a block whose parity
// he can compare. A corrected bit flips the verdict of the block that holds it in every pass.
#pragma once
#include <cstdint>
#include <memory>
#include <vector>

namespace keymend {

// A position in a pass, as it travels: pass << 24 | position.
constexpr unsigned kPositionBits = 24;

// Stands for a parity that Alice need not tell.
constexpr uint8_t kSameAsMine = 2;

struct PassOrder {
  PassOrder(std::vector<uint32_t> order, uint32_t frame_bits);
  std::vector<uint32_t> bit_at, place_of;  // a bit left out of the pass has no place
};

class CascadeSearch {
 public:
  // With `thrifty`, bits known for sure are left out of searches, and large blocks wait for small.
  CascadeSearch(std::vector<uint8_t> bits, bool thrifty);

  // `cuts` rise to the end of the pass; `parities` are Alice's, of the prefixes that end there.
  void add_pass(std::shared_ptr<const PassOrder> order, const std::vector<uint32_t>& cuts,
                const std::vector<uint8_t>& parities);
  // The prefixes to ask for next; none when every block agrees.
  const std::vector<uint32_t>& questions();
  void answer(const std::vector<uint8_t>& parities);
  const std::vector<uint8_t>& bits() const { return bits_; }

 private:
  class BitRow {
   public:
    explicit BitRow(size_t size) : words_(size / 64 + 1) {}
    bool get(uint32_t at) const { return (words_[at / 64] >> (at % 64)) & 1; }
    void flip(uint32_t at) { words_[at / 64] ^= uint64_t(1) << (at % 64); }
    void set(uint32_t at, bool value) {
      if (get(at) != value) flip(at);
    }
    uint32_t count(uint32_t begin, uint32_t end) const;
    uint32_t last_set_up_to(uint32_t at) const;
    uint32_t first_set_after(uint32_t at) const;

   private:
    std::vector<uint64_t> words_;
  };

  struct Pass {
    std::shared_ptr<const PassOrder> order;
    BitRow mine, settled, cut, alice_prefix;
  };
  struct Place {
    uint32_t pass, position;
  };
  struct Block {
    uint32_t pass, begin, end;
  };

  Block block_at(Place place) const;
  bool is_odd(const Block& block) const;
  uint32_t open_bits(const Block& block) const;
  uint32_t after_open_bits(const Block& block, uint32_t count) const;
  void settle(uint32_t bit, bool wrong);
  std::vector<Block> infer();

  std::vector<uint8_t> bits_, settled_;
  bool thrifty_;
  std::vector<Pass> passes_;
  std::vector<Place> to_examine_;
  std::vector<uint32_t> asked_;
};

}  // namespace keymend
