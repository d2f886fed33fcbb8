// The compiled variants of the kernel that this processor can run, fastest first.
#pragma once

#include <vector>

#include "kernel.h"
#include "sparse.h"

namespace torch_polar::cpu {

struct Variant {
  const char* name;
  const Kernel* kernel;
  bool (*walk)(const Walk&);
};

inline std::vector<Variant> supported_variants() {
  std::vector<Variant> variants;
#if defined(__x86_64__)
  __builtin_cpu_init();
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    variants.push_back({"avx512", &avx512::kKernel, avx512::walk});
  }
  if (has_avx2) variants.push_back({"avx2", &avx2::kKernel, avx2::walk});
#endif
#if defined(__aarch64__)
  variants.push_back({"neon", &baseline::kKernel, baseline::walk});
#else
  variants.push_back({"baseline", &baseline::kKernel, baseline::walk});
#endif
  return variants;
}

}  // namespace torch_polar::cpu
