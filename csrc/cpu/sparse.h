// The loops over the entries of a sparse tensor, as the binding sees them. sparse.cpp is compiled
// once for each instruction set, like kernel.cpp.
#pragma once

#include "kernel.h"

namespace torch_polar::cpu {

constexpr int kMostLevels = 32;

// One of the modes other than the root: each entry's index along it, and its size × rank factor.
struct Level {
  const int32_t* indices;
  const void* factor;
  int64_t size, rank;
};

// One pass over entries that are grouped by their index along a root mode. With kₑ the Kronecker
// product of the factors' rows at entry e, and mᵢ row i of `model`, it takes the residual
// ρₑ = xₑ − mᵢ·kₑ. Absent `values` or `model` are zero. Neighbours that share leading indices
// share the work on them, so sorted entries are fastest, but any order is right.
struct Walk {
  Dtype dtype;
  int64_t rows;
  const int64_t* starts;  // row i has the entries from starts[i] to starts[i + 1]
  int levels;
  Level level[kMostLevels];
  const void* values;
  const void* model;  // rows × ∏ rank
  void* sums;         // Σ ρₑ k̄ₑ for each row, like `model`; or absent, and then
  void* residuals;    // ρₑ, beginning with the first row's first entry
  double* energies;   // Σ |ρₑ|² for each row
};

// Returns false if it met an index outside its mode, which it does not follow.
TP_FOR_EACH_TARGET(bool walk(const Walk&))

}  // namespace torch_polar::cpu
