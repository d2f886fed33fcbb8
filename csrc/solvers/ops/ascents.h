// Operators that move one block, or all blocks in turn.
#pragma once

#include <cstring>

#include "modes.h"

namespace torch_polar::cpu::solvers {

// `energies` holds the squared norm of each tensor that is being fitted.
inline std::tuple<Tensor, Tensor> ascend_subspace(const Tensor& input, int64_t axis,
                                                  const Tensor& point, std::vector<double> energies,
                                                  std::vector<double> constants) {
  const Oriented x(input, axis);
  const Tensor u = dense(point);
  check_factor(u, input, x.size);
  const int64_t count = u.size(0), rank = u.size(2), tensors = int64_t(energies.size());
  STD_TORCH_CHECK(tensors > 0 && count % tensors == 0 && count % x.items == 0,
                  "the batches do not match");
  AscentRule rule;
  STD_TORCH_CHECK(constants.size() * sizeof(double) == sizeof rule, "the constants do not match");
  std::memcpy(&rule, constants.data(), sizeof rule);
  const Tensor target = torch::stable::empty_like(u), statistics = statistics_for(u);
  const int parts = parts_of(u);
  with_real_type(u, [&](auto real) {
    using T = decltype(real);
    const int64_t size = x.size * rank * parts;
    const auto* points = static_cast<const T*>(u.const_data_ptr());
    auto* targets = static_cast<T*>(target.mutable_data_ptr());
    auto* out = static_cast<double*>(statistics.mutable_data_ptr());
    for_items(count, 10 * x.entries * rank + 50000, [&](int64_t item) {
      const auto ascend_in = [&](auto precision) {
        return Subspace<decltype(precision), T>(variant(), rule, x.mode(item / (count / x.items)),
                                                parts, energies[size_t(item / (count / tensors))])
            .ascent_step(points + item * size, rank, targets + item * size,
                         out + item * kStatistics);
      };
      if (!ascend_in(real)) ascend_in(double{});
    });
  });
  return {target, statistics};
}

// The moved point and its statistics if `ascend`. Else the gradient, with h as the first statistic.
inline std::tuple<Tensor, Tensor> diagonals(const Tensor& input, const Tensor& point, bool ascend) {
  const Tensor x = dense(input), u = dense(point);
  check_factor(u, x, u.dim() == 3 ? u.size(1) : 0);
  const int64_t tensors = x.numel() / u.numel(), n = u.size(1), rank = u.size(2);
  STD_TORCH_CHECK(tensors > 0 && tensors * u.numel() == x.numel(), "the fibres do not match");
  const Tensor result = torch::stable::empty_like(u), statistics = statistics_for(u);
  const int parts = parts_of(x);
  with_real_type(x, [&](auto real) {
    using T = decltype(real);
    const auto *fibres = static_cast<const T*>(x.const_data_ptr()),
               *points = static_cast<const T*>(u.const_data_ptr());
    auto* results = static_cast<T*>(result.mutable_data_ptr());
    auto* out = static_cast<double*>(statistics.mutable_data_ptr());
    const Diagonals<T> block{kernel(), fibres, u.size(0), tensors};
    const Matrix<T> start(u.size(0) * n, rank, parts, points);
    std::fill_n(out, statistics.numel(), 0);
    ascend ? block.ascent_step(start, results, out) : block.evaluate(start, out, results);
  });
  return {result, statistics};
}

// Moves the first `moving` factors in turn. Returns them, then the statistics of the whole
// sweep, then the tensor contracted with all factors but the last that moved. The objective is the
// compression of tensors with these `energies`, or without them the diagonal.
inline std::vector<Tensor> ascent_sweep(const Tensor& x, std::vector<Tensor> factors,
                                        std::vector<int64_t> axes, int64_t moving,
                                        std::vector<double> energies,
                                        std::vector<double> constants) {
  const int64_t all = int64_t(factors.size());
  STD_TORCH_CHECK(moving > 0 && moving <= all && axes.size() == factors.size(), "nothing to move");
  const Tensor total = statistics_for(factors[0]);
  auto* sums = static_cast<double*>(total.mutable_data_ptr());
  std::fill_n(sums, total.numel(), 0);
  const auto contracted = [&](Tensor part, int64_t begin, int64_t end) {
    for (; begin < end; ++begin)
      part = project(part, factors[begin], axes[begin], energies.empty());
    return part;
  };
  Tensor last = x;
  // A dimension tree: each half of the factors moves on the other half's contraction.
  const auto visit = [&](auto& self, const Tensor& part, int64_t begin, int64_t end) -> void {
    if (const int64_t middle = (begin + end) / 2; middle > begin) {
      self(self, contracted(part, middle, end), begin, middle);
      return self(self, contracted(part, begin, middle), middle, end);
    }
    const auto [target, statistics] =
        energies.empty() ? diagonals(part, factors[begin], true)
                         : ascend_subspace(part, axes[begin], factors[begin], energies, constants);
    STD_TORCH_CHECK(statistics.numel() == total.numel(), "the batches do not match");
    const auto* own = static_cast<const double*>(statistics.const_data_ptr());
    for (int64_t i = 0; i < total.numel(); ++i) {
      const int64_t kind = i % kStatistics;
      if (kind > 0 || begin == 0) sums[i] = kind < 2 ? own[i] : std::hypot(sums[i], own[i]);
    }
    factors[begin] = target, last = part;
  };
  visit(visit, contracted(x, moving, all), 0, moving);
  factors.erase(factors.begin() + moving, factors.end());
  factors.insert(factors.end(), {total, last});
  return factors;
}

}  // namespace torch_polar::cpu::solvers
