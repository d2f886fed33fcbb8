// The alignment of point sets, as the binding sees it. align.cpp is compiled once for each
// instruction set, like kernel.cpp. torch_polar/linalg/_align.py states the method.
#pragma once

#include "kernel.h"

namespace torch_polar::cpu {

// Real numbers, with `step` of them from one set to the next. It is 0 where all sets share them.
struct Sets {
  const void* data;
  int64_t step;
};

// `sets` pairs of `count` points in 2 to 4 dimensions. Weights are finite and ≥ 0, or absent.
struct Alignment {
  Dtype dtype;
  int64_t sets, count, dimension;
  Sets source, target, weights;
  bool with_scale, reflection;
  void *rotation, *translation, *scale;
};

TP_FOR_EACH_TARGET(void align(const Alignment&))

}  // namespace torch_polar::cpu
