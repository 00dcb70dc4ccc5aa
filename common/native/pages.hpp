// Memory for a decoder's state, which is about the size of a core's cache.
//
// On huge pages it maps evenly onto the cache, and when reused it costs no page faults: together a
// tenth of the decoding time. Past the pool's cap it is not reused, and small states get small pages.
#pragma once
#include <cstddef>
#include <cstdint>

namespace keymend {

// Aligned to 64 bytes, and not cleared.
class Pages {
 public:
  explicit Pages(size_t bytes);
  Pages(const Pages& other);
  Pages& operator=(const Pages&) = delete;
  ~Pages();

  int8_t* data() const { return data_; }

 private:
  size_t bytes_;
  int8_t* data_;
};

// By default glibc hands a block's buffers back to the system, and faults them in again for the next.
void keep_freed_memory();

// For a buffer that is about to be filled. A short one is left alone.
void prefer_huge_pages(void* data, size_t bytes);

}  // namespace keymend
