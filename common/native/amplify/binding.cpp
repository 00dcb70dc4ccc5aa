// The Python face of the Toeplitz hash.
#include "binding.hpp"

#if defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

#include "dispatch.hpp"
#include "toeplitz.hpp"

namespace keymend::amplify {
namespace {

// A CPU can have the vector instructions without it, as a Raspberry Pi 4 does.
bool has_carryless_multiplication() {
#if defined(__x86_64__)
  return __builtin_cpu_supports("pclmul");
#elif defined(__aarch64__) && defined(__linux__)
  return getauxval(AT_HWCAP) & HWCAP_PMULL;
#elif defined(__aarch64__) && defined(__APPLE__)
  return true;
#else
  return false;
#endif
}

nb::bytes toeplitz_hash(const std::string& name, nb::bytes input, size_t input_bits, nb::bytes seed,
                        size_t output_bits, size_t start, size_t end) {
  require(input_bits >= 1 && input_bits <= kMostBits && input.size() == (input_bits + 7) / 8 &&
              seed.size() == (input_bits + 6) / 8,
          "the input and the seed do not fit");
  require(start % kEntryBits == 0 && start <= end && end <= output_bits && output_bits <= input_bits,
          "the output does not fit");
  const Kernel& named = kernel_named<Kernel>(name);
  const Kernel& kernel = has_carryless_multiplication() ? named : Kernel::kernel_portable;
  const Hash task{static_cast<const uint8_t*>(input.data()), static_cast<const uint8_t*>(seed.data()),
                  input_bits, output_bits};
  nb::bytes output(nullptr, (end - start + 7) / 8);
  auto* into = static_cast<uint8_t*>(const_cast<void*>(output.data()));
  without_gil([&] { hash(kernel, task, start, end, into); });
  return output;
}

const Binding binding([](nb::module_& m) { m.def("toeplitz_hash", toeplitz_hash); });

}  // namespace
}  // namespace keymend::amplify
