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

// Without `wide`, it leaves VPCLMULQDQ unused.
const Kernel& kernel_for(const std::string& name, [[maybe_unused]] bool wide) {
  const Kernel& named = kernel_named<Kernel>(name);
  if (!has_carryless_multiplication()) return Kernel::kernel_portable;
#if defined(__x86_64__)
  if (wide && __builtin_cpu_supports("vpclmulqdq")) {
    if (&named == &Kernel::kernel_avx512) return Kernel::kernel_avx512_wide;
    if (&named == &Kernel::kernel_avx2) return Kernel::kernel_avx2_wide;
  }
#endif
  return named;
}

unsigned multiplier_bits(const std::string& name, bool wide) {
  return kernel_for(name, wide).multiplier_bits;
}

nb::bytes toeplitz_hash(const std::string& name, bool wide, nb::bytes input, size_t input_bits,
                        nb::bytes seed, size_t output_bits, size_t start, size_t end) {
  require(input_bits >= 1 && input_bits <= kMostBits && input.size() == (input_bits + 7) / 8 &&
              seed.size() == (input_bits + 6) / 8,
          "the input and the seed do not fit");
  require(start % 64 == 0 && start <= end && end <= output_bits && output_bits <= input_bits,
          "the output does not fit");
  const Kernel& kernel = kernel_for(name, wide);
  const Hash task{static_cast<const uint8_t*>(input.data()), static_cast<const uint8_t*>(seed.data()),
                  input_bits, output_bits};
  nb::bytes output(nullptr, (end - start + 7) / 8);
  auto* into = static_cast<uint8_t*>(const_cast<void*>(output.data()));
  without_gil([&] { hash(kernel, task, start, end, into); });
  return output;
}

const Binding binding([](nb::module_& m) {
  m.def("toeplitz_hash", toeplitz_hash);
  m.def("multiplier_bits", multiplier_bits);
});

}  // namespace
}  // namespace keymend::amplify
