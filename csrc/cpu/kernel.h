// The CPU kernel as the binding sees it. kernel.cpp is compiled once for each instruction set,
// into a namespace of that name. Nothing here includes a torch header.
#pragma once

#include <cstddef>
#include <cstdint>

#include "../core/rule.h"

namespace torch_polar::cpu {

enum class Dtype { kFloat32, kFloat64, kComplex64, kComplex128 };

// `count` contiguous matrices of rows × columns, none of them empty.
struct Batch {
  Dtype dtype;
  int64_t count, rows, columns;
};

// One optimizer step on `parameters` batches. For matrix Adam, `squares` hold one real number for
// each matrix. The moments that the direction lacks are not read.
struct Step {
  int64_t parameters;
  void* const* points;
  const void* const* grads;
  void* const* averages;
  void* const* squares;
  core::Rule rule;
};

// A matrix in a tensor's memory. Its steps count entries.
struct Operand {
  const void* data;
  int64_t row_step, column_step;
  bool conjugate;
};

// C = AB, a sum of at least one term. The entries in a row of B or C lie side by side.
struct Product {
  Dtype dtype;
  int64_t rows, columns, terms;
  Operand a, b;
  void* c;
  int64_t c_step;
};

struct Kernel {
  // If `easy_only`, leaves NaN for an ill-conditioned matrix.
  void (*factor)(Batch, const void* x, void* u, bool easy_only);
  void (*derivative)(Batch, const void* x, const void* u, const void* direction, void* result);
  // Five numbers for each matrix: see Geometry in torch_polar/linalg/_tangent.py.
  void (*measure)(Batch, const void* point, const void* gradient, const void* target, double* move);
  bool (*finite)(Batch, const void* x);
  double (*energy)(Batch, const void* x);  // the sum of all squares
  void (*step)(Batch, const Step&);
  void (*multiply)(const Product&);
  // The nearest rotation of real square matrices. Returns false unless they are of 2×2 to 4×4.
  bool (*rotation)(Batch, const void* x, void* u);
};

// Declares something in the namespace of each instruction set.
#define TP_FOR_EACH_TARGET(declaration) \
  namespace baseline {                  \
  declaration;                          \
  }                                     \
  namespace avx2 {                      \
  declaration;                          \
  }                                     \
  namespace avx512 {                    \
  declaration;                          \
  }

TP_FOR_EACH_TARGET(extern const Kernel kKernel)

// What the kernel needs from the program that links it.
namespace host {

int threads();
// Runs task(begin, end, context) on disjoint parts of [0, count), at most one for each thread.
void parallel(int64_t count, void (*task)(int64_t, int64_t, void*), void* context);

}  // namespace host

// Large pages make a fresh block several times cheaper to touch, and spare the TLB.
void ask_for_large_pages(void* data, size_t bytes);

// Working memory, aligned for any vector. A thread holds one at a time. Moderate sizes are kept
// for its next call, because fresh pages cost as much as the arithmetic.
class Scratch {
 public:
  explicit Scratch(size_t bytes);
  ~Scratch();
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  void* data;
};

}  // namespace torch_polar::cpu
