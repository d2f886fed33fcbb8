// Registers the CPU kernel as torch operators, through LibTorch's stable ABI. Gradients, fake
// tensors and the messages for users are in Python; the checks here guard memory.
#include <algorithm>
#include <atomic>
#include <cfloat>
#include <cmath>
#include <string>
#include <vector>

#include "binding.h"

namespace torch_polar::cpu {

int host::threads() { return int(torch::stable::get_num_threads()); }

void host::parallel(int64_t count, void (*task)(int64_t, int64_t, void*), void* context) {
  torch::stable::parallel_for(0, count, 1,
                              [&](int64_t begin, int64_t end) { task(begin, end, context); });
}

namespace {

const std::vector<Variant> variants = supported_variants();
std::atomic<int64_t> selected{0};

std::string instruction_sets() {
  std::string names;
  for (const Variant& variant : variants) names += std::string(variant.name) + " ";
  return names;
}

// Returns the index of the variant in use, after choosing one if `index` names it.
int64_t select(int64_t index) {
  if (index >= 0 && index < int64_t(variants.size())) selected = index;
  return selected;
}

Batch batch_of(const Tensor& x, int64_t rows, int64_t columns) {
  STD_TORCH_CHECK(
      rows > 0 && columns > 0 && x.numel() % rows == 0 && x.numel() / rows % columns == 0,
      "cannot read ", x.numel(), " numbers as matrices of ", rows, " by ", columns);
  return {dtype_of(x), x.numel() / rows / columns, rows, columns};
}

Batch batch_of(const Tensor& x) {
  STD_TORCH_CHECK(x.dim() >= 2, "the polar kernel takes matrices, got ", x.dim(), " dimensions");
  return batch_of(x, x.size(x.dim() - 2), x.size(x.dim() - 1));
}

void check_alike(const Tensor& x, const Tensor& model) {
  STD_TORCH_CHECK(x.is_cpu() && x.is_contiguous() && x.scalar_type() == model.scalar_type() &&
                      x.numel() == model.numel(),
                  "the polar kernel takes contiguous CPU tensors of one dtype and size");
}

Tensor factor(const Tensor& input, bool easy_only) {
  const Tensor x = dense(input), u = torch::stable::empty_like(x);
  kernel().factor(batch_of(x), x.const_data_ptr(), u.mutable_data_ptr(), easy_only);
  return u;
}

Tensor derivative(const Tensor& input, const Tensor& output, const Tensor& direction) {
  const Tensor x = dense(input), u = dense(output), d = dense(direction);
  check_alike(u, x);
  check_alike(d, x);
  const Tensor result = torch::stable::empty_like(x);
  kernel().derivative(batch_of(x), x.const_data_ptr(), u.const_data_ptr(), d.const_data_ptr(),
                      result.mutable_data_ptr());
  return result;
}

Tensor rotation(const Tensor& input) {
  const Tensor x = dense(input), u = torch::stable::empty_like(x);
  STD_TORCH_CHECK(kernel().rotation(batch_of(x), x.const_data_ptr(), u.mutable_data_ptr()),
                  "the rotation kernel takes matrices of 2×2 to 4×4");
  return u;
}

Tensor measure(const Tensor& point, const Tensor& gradient, const Tensor& target) {
  const Tensor u = dense(point), g = dense(gradient), t = dense(target);
  check_alike(g, u);
  check_alike(t, u);
  const Batch batch = batch_of(u);
  const Tensor moves = torch::stable::new_empty(u, {batch.count, 5}, ScalarType::Double);
  kernel().measure(batch, u.const_data_ptr(), g.const_data_ptr(), t.const_data_ptr(),
                   static_cast<double*>(moves.mutable_data_ptr()));
  return moves;
}

// Returns the indices of the parameters that were skipped: their gradient is not finite or
// too large to square, or the mean squared length of their columns (rows, if wide) is further than
// `tolerance` from 1.
std::vector<int64_t> stiefel_step(std::vector<Tensor> points, std::vector<Tensor> grads,
                                  std::vector<Tensor> averages, std::vector<Tensor> squares,
                                  int64_t rows, int64_t columns, double lr, double beta1,
                                  double beta2, double eps, int64_t step, bool maximize,
                                  int64_t direction, double grad_eps, double tolerance) {
  const size_t count = points.size();
  const int moments = core::moments_of(direction);
  STD_TORCH_CHECK(count > 0 && grads.size() == count && moments >= 0 &&
                      averages.size() == (moments > 0 ? count : 0) &&
                      squares.size() == (moments > 1 ? count : 0),
                  "a step takes one gradient, and the moments of its direction, for each point");
  const bool per_matrix = core::Direction(direction) == core::Direction::kMatrixAdam;
  for (const auto* list : {&points, &grads, &averages}) {
    for (const Tensor& x : *list) check_alike(x, points[0]);
  }
  const Batch batch = batch_of(points[0], rows, columns);
  for (const Tensor& x : squares) check_alike(x, per_matrix ? squares[0] : points[0]);
  const bool single = batch.dtype == Dtype::kFloat32 || batch.dtype == Dtype::kComplex64;
  if (per_matrix) {
    STD_TORCH_CHECK(squares[0].numel() == batch.count &&
                        dtype_of(squares[0]) == (single ? Dtype::kFloat32 : Dtype::kFloat64),
                    "matrix Adam takes one real second moment for each matrix");
  }

  const double most = (single ? FLT_MAX : DBL_MAX) / 16;
  std::vector<char> sound(count);
  const double vectors = double(batch.count * std::min(rows, columns));
  const int64_t grain = std::max<int64_t>(1, (1 << 17) / std::max<int64_t>(1, points[0].numel()));
  torch::stable::parallel_for(0, int64_t(count), grain, [&](int64_t begin, int64_t end) {
    for (; begin < end; ++begin) {
      const double energy = kernel().energy(batch, points[begin].const_data_ptr());
      const void* grad = grads[begin].const_data_ptr();
      sound[begin] =
          (moments > 1 ? kernel().energy(batch, grad) <= most : kernel().finite(batch, grad)) &&
          !(std::abs(energy / vectors - 1) > tolerance);
    }
  });
  std::vector<int64_t> skipped;
  std::vector<const void*> g;
  std::vector<void*> u, m, v;
  for (size_t i = 0; i < count; ++i) {
    if (!sound[i]) {
      skipped.push_back(int64_t(i));
      continue;
    }
    g.push_back(grads[i].const_data_ptr());
    u.push_back(points[i].mutable_data_ptr());
    if (!averages.empty()) m.push_back(averages[i].mutable_data_ptr());
    if (!squares.empty()) v.push_back(squares[i].mutable_data_ptr());
  }
  const core::Rule rule{core::Direction(direction),
                        maximize,
                        double(std::max(rows, columns)),
                        lr,
                        beta1,
                        beta2,
                        eps,
                        1 - std::pow(beta1, step),
                        std::sqrt(1 - std::pow(beta2, step)),
                        grad_eps};
  kernel().step(batch, {int64_t(u.size()), u.data(), g.data(), m.data(), v.data(), rule});
  return skipped;
}

}  // namespace

const Variant& variant() { return variants[selected]; }

STABLE_TORCH_LIBRARY_FRAGMENT(torch_polar, m) {
  m.def("_instruction_sets() -> str");
  m.def("_select(int index) -> int");
  m.def("_factor(Tensor x, bool easy_only) -> Tensor");
  m.def("_derivative(Tensor x, Tensor u, Tensor direction) -> Tensor");
  m.def("_rotation(Tensor x) -> Tensor");
  m.def("_measure(Tensor point, Tensor gradient, Tensor target) -> Tensor");
  m.def(
      "_stiefel_step(Tensor(a!)[] points, Tensor[] grads, Tensor(b!)[] averages, "
      "Tensor(c!)[] squares, int rows, int columns, float lr, float beta1, float beta2, "
      "float eps, int step, bool maximize, int direction, float grad_eps, float tolerance) -> "
      "int[]");
}

STABLE_TORCH_LIBRARY_IMPL(torch_polar, CompositeExplicitAutograd, m) {
  m.impl("_instruction_sets", TORCH_BOX(&instruction_sets));
  m.impl("_select", TORCH_BOX(&select));
}

STABLE_TORCH_LIBRARY_IMPL(torch_polar, CPU, m) {
  m.impl("_factor", TORCH_BOX(&factor));
  m.impl("_derivative", TORCH_BOX(&derivative));
  m.impl("_rotation", TORCH_BOX(&rotation));
  m.impl("_measure", TORCH_BOX(&measure));
  m.impl("_stiefel_step", TORCH_BOX(&stiefel_step));
}

}  // namespace torch_polar::cpu
