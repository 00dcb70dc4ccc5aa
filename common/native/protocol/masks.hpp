// Takes the bits that a mask marks out of a string, or puts them back. Strings are packed, most significant
// bit first.
#pragma once
#include <cstddef>
#include <cstdint>

namespace keymend {

size_t count_marked(const uint8_t* mask, size_t bytes);

// `dense` has a bit for each that the mask marks, and `sparse` is as long as the mask. `portable` does
// without the CPU's own instructions for this.
void gather_marked(const uint8_t* sparse, const uint8_t* mask, size_t bytes, uint8_t* dense,
                   size_t dense_bytes, bool portable);
void scatter_marked(const uint8_t* dense, size_t dense_bytes, const uint8_t* mask, size_t bytes,
                    uint8_t* sparse, bool portable);

}  // namespace keymend
