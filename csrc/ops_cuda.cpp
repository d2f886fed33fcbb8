// Registers the CUDA kernel as torch operators, through LibTorch's stable ABI. The caller passes
// its stream's handle, so this binary needs neither libtorch_cuda nor the CPU kernel's binary.
#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <optional>

#include "cuda/kernel.h"

namespace torch_polar::cuda {
namespace {

using torch::headeronly::ScalarType;
using torch::stable::contiguous;
using torch::stable::Tensor;

// x is contiguous, and the other arguments are as in Job.
Tensor run(const Tensor& x, const void* u, const void* direction, int64_t stream) {
  const ScalarType type = x.scalar_type();
  const bool is_complex = type == ScalarType::ComplexFloat || type == ScalarType::ComplexDouble;
  const bool is_double = type == ScalarType::Double || type == ScalarType::ComplexDouble;
  STD_TORCH_CHECK(is_complex || is_double || type == ScalarType::Float,
                  "the CUDA polar kernel takes float32, float64, complex64 or complex128");
  STD_TORCH_CHECK(x.dim() >= 2 && x.numel() > 0, "the CUDA polar kernel takes non-empty matrices");
  const int64_t rows = x.size(x.dim() - 2), columns = x.size(x.dim() - 1);
  STD_TORCH_CHECK(rows * columns <= kMostEntries, "the CUDA polar kernel takes matrices of up to ",
                  kMostEntries, " entries, got ", rows, " by ", columns);

  const torch::stable::accelerator::DeviceGuard guard(x.get_device_index());
  const Tensor result = torch::stable::empty_like(x);
  const Job job{is_complex, is_double,    x.numel() / (rows * columns),
                int(rows),  int(columns), x.const_data_ptr(),
                u,          direction,    result.mutable_data_ptr()};
  const Plan plan = make_plan(job);
  // Freed before the kernel ends, but torch's allocator reuses it only later on the same stream.
  std::optional<Tensor> workspace;
  if (const int64_t bytes = plan.workspace_bytes()) {
    workspace = torch::stable::new_empty(x, {bytes}, ScalarType::Byte);
  }
  launch(job, plan, workspace ? workspace->mutable_data_ptr() : nullptr,
         reinterpret_cast<void*>(stream));
  return result;
}

Tensor factor(const Tensor& x, int64_t stream) {
  return run(contiguous(x), nullptr, nullptr, stream);
}

Tensor derivative(const Tensor& x, const Tensor& u, const Tensor& direction, int64_t stream) {
  for (const Tensor* other : {&u, &direction}) {
    STD_TORCH_CHECK(other->get_device_index() == x.get_device_index() &&
                        other->scalar_type() == x.scalar_type() && other->numel() == x.numel(),
                    "the CUDA polar kernel takes tensors of one device, dtype and size");
  }
  const Tensor dense_u = contiguous(u), dense_direction = contiguous(direction);
  return run(contiguous(x), dense_u.const_data_ptr(), dense_direction.const_data_ptr(), stream);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_polar, m) {
  m.def("_cuda_factor(Tensor x, int stream) -> Tensor");
  m.def("_cuda_derivative(Tensor x, Tensor u, Tensor direction, int stream) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torch_polar, CUDA, m) {
  m.impl("_cuda_factor", TORCH_BOX(&factor));
  m.impl("_cuda_derivative", TORCH_BOX(&derivative));
}

}  // namespace torch_polar::cuda
