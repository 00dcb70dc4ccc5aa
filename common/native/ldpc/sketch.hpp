// BCH power sums of a frame's set positions, and the few positions that have given sums.
// `modulus` is a primitive polynomial whose field has more elements than the frame has bits.
#pragma once
#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

namespace keymend {

// Sum j is that of x^((2j + 1) i) over the set bits i.
std::vector<uint32_t> power_sums(uint32_t modulus, const uint64_t* words, size_t columns, uint32_t first,
                                 uint32_t count);

// The pattern of at most as many bits as there are sums, if there is one.
std::optional<std::vector<uint64_t>> locate(uint32_t modulus, const std::vector<uint32_t>& sums,
                                            size_t columns);

}  // namespace keymend
