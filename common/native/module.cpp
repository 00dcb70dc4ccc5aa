// The one extension module, which each folder's binding.cpp adds to.
#include "binding.hpp"
#include "pages.hpp"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "words are read straight from the wire");

NB_MODULE(_native, m) {
  for (auto bind : keymend::Binding::all()) bind(m);
  m.def("keep_freed_memory", keymend::keep_freed_memory);
}
