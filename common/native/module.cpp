// The one extension module, which each folder's binding.cpp adds to.
#include "binding.hpp"
#include "pages.hpp"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "words are read straight from the wire");

namespace {

// Page faults would be most of the cost of copying a long block, so Python's strings get huge pages, as
// numpy's arrays do.
void tune_memory() {
  keymend::keep_freed_memory();
  static PyMemAllocatorEx plain{};
  if (plain.malloc) return;
  PyMem_GetAllocator(PYMEM_DOMAIN_RAW, &plain);
  PyMemAllocatorEx advised = plain;
  advised.malloc = [](void* context, size_t bytes) {
    void* data = plain.malloc(context, bytes);
    keymend::prefer_huge_pages(data, bytes);
    return data;
  };
  PyMem_SetAllocator(PYMEM_DOMAIN_RAW, &advised);
}

}  // namespace

NB_MODULE(_native, m) {
  for (auto bind : keymend::Binding::all()) bind(m);
  m.def("tune_memory", tune_memory);
}
