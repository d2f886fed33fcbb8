// The compiled variants of the kernel that this processor can run, fastest first.
#pragma once

#include <vector>

#include "align.h"
#include "kernel.h"
#include "modes.h"
#include "sparse.h"

namespace torch_polar::cpu {

struct Variant {
  const char* name;
  const Kernel* kernel;
  bool (*walk)(const Walk&);
  void (*align)(const Alignment&);
  void (*mode_product)(const ModeProduct&);
  void (*gram)(const Mode&, bool, void*);
  void (*fibre_energies)(const Mode&, void*);
};

#define TP_VARIANT(name, target)                                                             \
  Variant {                                                                                  \
    name, &target::kKernel, target::walk, target::align, target::mode_product, target::gram, \
        target::fibre_energies                                                               \
  }

inline std::vector<Variant> supported_variants() {
  std::vector<Variant> variants;
#if defined(__x86_64__)
  __builtin_cpu_init();
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    variants.push_back(TP_VARIANT("avx512", avx512));
  }
  if (has_avx2) variants.push_back(TP_VARIANT("avx2", avx2));
#endif
#if defined(__aarch64__)
  variants.push_back(TP_VARIANT("neon", baseline));
#else
  variants.push_back(TP_VARIANT("baseline", baseline));
#endif
  return variants;
}

}  // namespace torch_polar::cpu
