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

// As `for_this_cpu`, but with AVX-512 where the CPU can count the ones of a whole vector.
#if defined(__x86_64__)
template <class Work>
__attribute__((target("avx512vl,avx512bw,avx512dq,avx512vpopcntdq,bmi,bmi2,lzcnt,popcnt"),
               flatten)) auto with_wide_vectors(const Work& work) {
  const Work local = work;
  return local();
}
#endif

template <class Work>
auto for_wide_cpu(Work work) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512vpopcntdq") && __builtin_cpu_supports("avx512bw"))
    return with_wide_vectors(work);
#endif
  return for_this_cpu(work);
}

}  // namespace keymend
