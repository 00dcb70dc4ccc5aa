// Picks a folder's kernel at run time. Never include it in a kernel.cpp, whose inline functions the
// linker could then hand to a CPU that lacks their instructions.
#pragma once
#include <stdexcept>
#include <string>
#include <vector>

namespace keymend {

// Those this CPU can run, fastest first.
template <class Kernel>
std::vector<const Kernel*> usable_kernels() {
  std::vector<const Kernel*> kernels;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw"))
    kernels.push_back(&Kernel::kernel_avx512);
  if (__builtin_cpu_supports("avx2")) kernels.push_back(&Kernel::kernel_avx2);
#elif defined(__aarch64__)
  kernels.push_back(&Kernel::kernel_neon);
#endif
  kernels.push_back(&Kernel::kernel_portable);
  return kernels;
}

template <class Kernel>
const Kernel& kernel_named(const std::string& name) {
  for (const Kernel* kernel : usable_kernels<Kernel>())
    if (name == kernel->name) return *kernel;
  throw std::invalid_argument("this CPU cannot run the kernel " + name);
}

}  // namespace keymend
