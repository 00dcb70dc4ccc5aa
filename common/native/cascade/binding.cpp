// The numpy face of Bob's Cascade search.
#include "binding.hpp"

#include "search.hpp"

namespace keymend {
namespace {

void bind_cascade(nb::module_& m) {
  nb::class_<PassOrder>(m, "PassOrder")
      .def(
          "__init__",
          [](PassOrder* self, In<uint32_t> order, uint32_t frame_bits) {
            new (self) PassOrder(copy_of(order), frame_bits);
          },
          "order"_a.noconvert(), "frame_bits"_a);
  nb::class_<CascadeSearch>(m, "CascadeSearch")
      .def(
          "__init__",
          [](CascadeSearch* self, In<uint8_t> bits, bool thrifty) {
            new (self) CascadeSearch(copy_of(bits), thrifty);
          },
          "bits"_a.noconvert(), "thrifty"_a)
      .def(
          "add_pass",
          [](CascadeSearch& self, std::shared_ptr<PassOrder> order, In<uint32_t> cuts, In<uint8_t> parities) {
            without_gil([&] { self.add_pass(order, copy_of(cuts), copy_of(parities)); });
          },
          "order"_a, "cuts"_a.noconvert(), "parities"_a.noconvert())
      .def("questions",
           [](CascadeSearch& self) { return to_numpy(without_gil([&] { return self.questions(); })); })
      .def(
          "answer", [](CascadeSearch& self, In<uint8_t> parities) { self.answer(copy_of(parities)); },
          "parities"_a.noconvert())
      .def("bits", [](CascadeSearch& self) { return to_numpy(self.bits()); });
}

const Binding binding(bind_cascade);

}  // namespace
}  // namespace keymend
