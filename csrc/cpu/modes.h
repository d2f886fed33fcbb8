// Mode products and Gram matrices, as the binding sees them. modes.cpp is compiled once for each
// instruction set, like kernel.cpp.
#pragma once

#include "kernel.h"

namespace torch_polar::cpu {

// The fibres along the middle axis of a contiguous tensor.
struct Mode {
  Dtype dtype;
  int64_t before, size, after;
  const void* data;
};

// Each fibre, multiplied by a matrix of `rank` rows. Entry (i, j, k) of the result lies at
// i·before_step + j·rank_step + k.
struct ModeProduct {
  Mode x;
  Operand matrix;
  int64_t rank;
  void* result;
  int64_t before_step, rank_step;
};

TP_FOR_EACH_TARGET(void multiply(const Product&))
TP_FOR_EACH_TARGET(void mode_product(const ModeProduct&))
// V Vᴴ, where the columns of V are the fibres: in their own precision, or in double.
TP_FOR_EACH_TARGET(void gram(const Mode&, bool doubled, void* result))
// The squared norm of each fibre, in the precision of the tensor.
TP_FOR_EACH_TARGET(void fibre_energies(const Mode&, void* result))

}  // namespace torch_polar::cpu
