// What the files that register CPU operators share.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include "cpu/variants.h"

namespace torch_polar::cpu {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

// The instruction set in use.
const Variant& variant();
inline const Kernel& kernel() { return *variant().kernel; }

inline Dtype dtype_of(const Tensor& x) {
  switch (x.scalar_type()) {
    case ScalarType::Float:
      return Dtype::kFloat32;
    case ScalarType::Double:
      return Dtype::kFloat64;
    case ScalarType::ComplexFloat:
      return Dtype::kComplex64;
    default:
      STD_TORCH_CHECK(x.scalar_type() == ScalarType::ComplexDouble,
                      "the polar kernel takes float32, float64, complex64 or complex128");
      return Dtype::kComplex128;
  }
}

inline Tensor dense(const Tensor& x) {
  return x.is_contiguous() ? x : torch::stable::contiguous(x);
}

}  // namespace torch_polar::cpu
