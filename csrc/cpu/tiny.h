// The smallest matrices, which have code of their own in tiny.cpp.
#pragma once

#include "kernel.h"

namespace torch_polar::cpu::TP_TARGET::tiny {

// The polar factor, or with `special` the nearest rotation. Returns false, with nothing done,
// unless both sizes are from 2 to 4.
bool factor(Batch, const void* x, void* u, bool special);
// The derivative of either. Returns false unless the matrices are real and 3×3.
bool derivative(Batch, const void* x, const void* u, const void* direction, void* result);

}  // namespace torch_polar::cpu::TP_TARGET::tiny
