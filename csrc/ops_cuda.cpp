// Registers the CUDA kernel as torch operators, through LibTorch's stable ABI. The caller passes
// its stream's handle, so this binary needs neither libtorch_cuda nor the CPU kernel's binary.
#include <torch/csrc/stable/accelerator.h>
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <optional>
#include <vector>

#include "cuda/kernel.h"

namespace torch_polar::cuda {
namespace {

using torch::headeronly::ScalarType;
using torch::stable::contiguous;
using torch::stable::Tensor;

// x is contiguous, and the arguments after the stream are as in Job.
Tensor run(Task task, const Tensor& x, int64_t stream, const void* u = nullptr,
           const void* direction = nullptr, Step step = {}) {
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
  const Job job{task,
                is_complex,
                is_double,
                x.numel() / (rows * columns),
                int(rows),
                int(columns),
                x.const_data_ptr(),
                result.mutable_data_ptr(),
                u,
                direction,
                step};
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

void check_alike(const Tensor& x, const Tensor& model, ScalarType type, int64_t count) {
  STD_TORCH_CHECK(x.get_device_index() == model.get_device_index() && x.scalar_type() == type &&
                      x.numel() == count && x.is_contiguous(),
                  "the CUDA polar kernel takes tensors of one device, dtype and size");
}

void check_alike(const Tensor& x, const Tensor& model) {
  check_alike(x, model, model.scalar_type(), model.numel());
}

Tensor factor(const Tensor& x, int64_t stream) { return run(Task::kFactor, contiguous(x), stream); }

Tensor derivative(const Tensor& x, const Tensor& output, const Tensor& change, int64_t stream) {
  const Tensor u = contiguous(output), direction = contiguous(change);
  check_alike(u, x), check_alike(direction, x);
  return run(Task::kDerivative, contiguous(x), stream, u.const_data_ptr(),
             direction.const_data_ptr());
}

// `point` has the shape (tensors, matrices, rows, columns), and `schedule` a row for each tensor.
Tensor step(const Tensor& point, const Tensor& grad, std::vector<Tensor> moments,
            const Tensor& schedule, double beta1, double beta2, double eps, bool maximize,
            int64_t direction, double grad_eps, int64_t stream) {
  STD_TORCH_CHECK(point.dim() == 4 && int(moments.size()) == core::moments_of(direction),
                  "a step takes a stack of batches of matrices, and the moments of its direction");
  check_alike(grad, point), check_alike(schedule, point, ScalarType::Double, 3 * point.size(0));
  const double length = double(std::max(point.size(2), point.size(3)));
  Step step{{core::Direction(direction), maximize, length, 0, beta1, beta2, eps, 0, 0, grad_eps},
            static_cast<const double*>(schedule.const_data_ptr()),
            point.size(1),
            nullptr,
            nullptr};
  if (moments.size() > 0)
    check_alike(moments[0], point), step.average = moments[0].mutable_data_ptr();
  if (moments.size() > 1) {
    const ScalarType type = point.scalar_type();
    const bool single = type == ScalarType::Float || type == ScalarType::ComplexFloat;
    const bool per_matrix = step.rule.direction == core::Direction::kMatrixAdam;
    per_matrix ? check_alike(moments[1], point, single ? ScalarType::Float : ScalarType::Double,
                             point.size(0) * point.size(1))
               : check_alike(moments[1], point);
    step.square = moments[1].mutable_data_ptr();
  }
  return run(Task::kStep, contiguous(point), stream, nullptr, grad.const_data_ptr(), step);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_polar, m) {
  m.def("_cuda_factor(Tensor x, int stream) -> Tensor");
  m.def("_cuda_derivative(Tensor x, Tensor u, Tensor direction, int stream) -> Tensor");
  m.def(
      "_cuda_step(Tensor point, Tensor grad, Tensor(a!)[] moments, Tensor schedule, float beta1, "
      "float beta2, float eps, bool maximize, int direction, float grad_eps, int stream) -> "
      "Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(torch_polar, CUDA, m) {
  m.impl("_cuda_factor", TORCH_BOX(&factor));
  m.impl("_cuda_derivative", TORCH_BOX(&derivative));
  m.impl("_cuda_step", TORCH_BOX(&step));
}

}  // namespace torch_polar::cuda
