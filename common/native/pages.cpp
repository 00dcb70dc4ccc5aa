#include "pages.hpp"

#include <sys/mman.h>

#include <algorithm>
#include <cstring>
#include <mutex>
#include <new>
#include <vector>

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace keymend {
namespace {

constexpr size_t kHugePage = 2 << 20, kPoolBytes = 56 << 20, kLongestKept = 6 << 20;
#ifdef __SANITIZE_ADDRESS__
constexpr size_t kSmallest = SIZE_MAX;  // the pool would hide overruns
#else
constexpr size_t kSmallest = 1 << 19;
#endif

void ask_for_huge_pages([[maybe_unused]] int8_t* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

// Stalled decoders can fill the pool, and the next long frame needs huge pages no less.
bool huge_outside_pool(size_t bytes) { return bytes >= std::max(2 * kHugePage, kSmallest); }

std::align_val_t alignment(size_t bytes) {
  return std::align_val_t{huge_outside_pool(bytes) ? kHugePage : 64};
}

class Pool {
 public:
  int8_t* take(size_t bytes) {
    bytes = (bytes + kHugePage - 1) / kHugePage * kHugePage;
    const std::lock_guard lock(mutex_);
    for (Region& region : regions_)
      if (!region.taken && region.bytes == bytes) return region.taken = true, region.data;
    for (size_t at = regions_.size(); at-- > 0 && bytes_ + bytes > kPoolBytes;)
      if (!regions_[at].taken) unmap(at);
    return bytes_ + bytes <= kPoolBytes ? map(bytes) : nullptr;
  }

  bool give_back(int8_t* data) {
    const std::lock_guard lock(mutex_);
    for (Region& region : regions_)
      if (region.data == data) return region.taken = false, true;
    return false;
  }

 private:
  struct Region {
    void* mapping;  // a huge page longer, so that an aligned stretch lies inside
    int8_t* data;
    size_t bytes;
    bool taken;
  };

  int8_t* map(size_t bytes) {
    void* mapping =
        mmap(nullptr, bytes + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapping == MAP_FAILED) return nullptr;
    int8_t* data = static_cast<int8_t*>(mapping) + -reinterpret_cast<uintptr_t>(mapping) % kHugePage;
    ask_for_huge_pages(data, bytes);
    regions_.push_back({mapping, data, bytes, true});
    bytes_ += bytes;
    return data;
  }

  void unmap(size_t at) {
    munmap(regions_[at].mapping, regions_[at].bytes + kHugePage);
    bytes_ -= regions_[at].bytes;
    regions_.erase(regions_.begin() + at);
  }

  std::mutex mutex_;
  std::vector<Region> regions_;
  size_t bytes_ = 0;
};

Pool& pool = *new Pool;  // never destroyed: a thread may still be decoding when the process exits

}  // namespace

void keep_freed_memory() {
#ifdef __GLIBC__
  mallopt(M_MMAP_THRESHOLD, kLongestKept);
  mallopt(M_TRIM_THRESHOLD, 32 << 20);
  // With one heap for all threads, a buffer that one has freed serves the next while it is still in the
  // cache.
  mallopt(M_ARENA_MAX, 1);
  // The heap's first pages are faulted in now, so that no block waits for them.
  const std::vector<std::vector<int8_t>> first(4, std::vector<int8_t>(kLongestKept - kHugePage / 2, 1));
#endif
}

void prefer_huge_pages(void* data, size_t bytes) {
  const size_t skipped = -reinterpret_cast<uintptr_t>(data) % kHugePage;
  if (data && bytes >= kLongestKept)
    ask_for_huge_pages(static_cast<int8_t*>(data) + skipped, bytes - skipped);
}

Pages::Pages(size_t bytes) : bytes_(bytes), data_(bytes >= kSmallest ? pool.take(bytes) : nullptr) {
  if (data_) return;
  data_ = static_cast<int8_t*>(operator new(bytes, alignment(bytes)));
  if (huge_outside_pool(bytes)) ask_for_huge_pages(data_, bytes);
}

Pages::Pages(const Pages& other) : Pages(other.bytes_) { std::memcpy(data_, other.data_, bytes_); }

Pages::~Pages() {
  if (bytes_ < kSmallest || !pool.give_back(data_)) operator delete(data_, alignment(bytes_));
}

}  // namespace keymend
