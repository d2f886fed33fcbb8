// What the solvers' operators share. Axis 0 is a batch. A tensor may have fewer items than a
// factor, and each then serves a run of the factor's.
#pragma once

#include <numeric>
#include <optional>
#include <vector>

#include "../../binding.h"
#include "../moves.h"

namespace torch_polar::cpu::solvers {

inline int parts_of(const Tensor& x) {
  const Dtype dtype = dtype_of(x);
  return dtype == Dtype::kComplex64 || dtype == Dtype::kComplex128 ? 2 : 1;
}

// Calls f with a number of the real type of x.
template <class F>
void with_real_type(const Tensor& x, F f) {
  const Dtype dtype = dtype_of(x);
  dtype == Dtype::kFloat32 || dtype == Dtype::kComplex64 ? f(float{}) : f(double{});
}

// Calls f(item) for each item, on several threads if each has about `work` operations to do.
template <class F>
void for_items(int64_t count, int64_t work, F f) {
  const int64_t grain = std::max<int64_t>(1, 400000 / (work + 1));
  const auto run = [&](int64_t begin, int64_t end) {
    for (; begin < end; ++begin) f(begin);
  };
  count < 2 * grain ? run(0, count) : torch::stable::parallel_for(0, count, grain, run);
}

// A tensor in its own memory order, seen from one axis. It is copied only if it has gaps, or if its
// batch is not outermost.
class Oriented {
 public:
  Oriented(const Tensor& input, int64_t along, bool batched = true) : x(input), axis(along) {
    STD_TORCH_CHECK(x.is_cpu() && axis >= batched && axis < x.dim() && x.numel() > 0,
                    "no fibres along axis ", axis);
    order.resize(size_t(x.dim()));
    std::iota(order.rbegin(), order.rend(), 0);
    if (!x.is_contiguous() && !find_order(batched)) x = torch::stable::contiguous(x);
    items = batched ? x.size(0) : 1, size = x.size(axis), after = 1;
    for (size_t i = 0; order[i] != axis; ++i) after *= x.size(order[i]);
    entries = x.numel() / items, before = entries / size / after;
    dtype = dtype_of(x), bytes = int64_t(x.element_size());
    data = static_cast<const char*>(x.const_data_ptr());
  }

  Mode mode(int64_t item) const {
    return {dtype, before, size, after, data + item * entries * bytes};
  }

  // An empty tensor in this memory order, with `length` along the axis and `batch` along axis 0.
  Tensor empty(int64_t length, std::optional<int64_t> batch, bool real = false) const {
    std::vector<int64_t> sizes(x.sizes().begin(), x.sizes().end()), strides(sizes.size());
    sizes[axis] = length, sizes[0] = batch.value_or(sizes[0]);
    int64_t count = 1;
    for (const int64_t other : order) strides[other] = count, count *= sizes[other];
    int32_t type;
    TORCH_ERROR_CODE_CHECK(aoti_torch_get_dtype(x.get(), &type));
    if (real)
      type = bytes == 4 * parts_of(x) ? aoti_torch_dtype_float32() : aoti_torch_dtype_float64();
    AtenTensorHandle handle;
    TORCH_ERROR_CODE_CHECK(aoti_torch_empty_strided(int64_t(sizes.size()), sizes.data(),
                                                    strides.data(), type,
                                                    aoti_torch_device_type_cpu(), -1, &handle));
    const Tensor result(handle);
    // From this size on, NumPy asks for them too.
    if (const auto total = size_t(count) * result.element_size(); total >= size_t{4} << 20) {
      ask_for_large_pages(result.mutable_data_ptr(), total);
    }
    return result;
  }

  Tensor x;
  Dtype dtype;
  int64_t axis, items, before, size, after, entries, bytes;  // the last is the size of one entry

 private:
  bool find_order(bool batched) {
    const auto sizes = x.sizes(), strides = x.strides();
    std::vector<int64_t> sorted = order;
    std::stable_sort(sorted.begin(), sorted.end() - batched,
                     [&](int64_t a, int64_t b) { return strides[a] < strides[b]; });
    int64_t expected = 1;
    for (const int64_t other : sorted) {
      if (sizes[other] > 1 && strides[other] != expected) return false;
      expected *= sizes[other];
    }
    order = sorted;
    return true;
  }

  std::vector<int64_t> order;  // of the axes, from the innermost in memory to the outermost
  const char* data;
};

inline void check_factor(const Tensor& factor, const Tensor& x, int64_t rows) {
  STD_TORCH_CHECK(factor.is_cpu() && x.is_cpu() && factor.scalar_type() == x.scalar_type() &&
                      factor.dim() == 3 && factor.numel() > 0 && factor.size(1) == rows,
                  "the factor must be a batch of matrices that match the tensor");
}

inline Tensor statistics_for(const Tensor& u) {
  return torch::stable::new_empty(u, {u.size(0), kStatistics}, ScalarType::Double);
}

}  // namespace torch_polar::cpu::solvers
