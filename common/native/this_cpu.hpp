// Compiles a plain loop a second time, for x86 CPUs with AVX2 and BMI2, and picks one at run time.
// It is for bit-twiddling outside the kernels, which those instructions make two or three times as fast.
#pragma once

namespace keymend {

#if defined(__x86_64__)
inline bool has_new_instructions() {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi2");
}

template <class Work>
__attribute__((target("avx2,bmi,bmi2,lzcnt,popcnt"), flatten)) auto with_new_instructions(const Work& work) {
  const Work local = work;  // its captures can stay in registers, since no store can reach them
  return local();
}
#endif

// Only what `work` can inline gains.
template <class Work>
auto for_this_cpu(Work work) {
#if defined(__x86_64__)
  if (has_new_instructions()) return with_new_instructions(work);
#endif
  return work();
}

}  // namespace keymend
