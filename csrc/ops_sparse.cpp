// Registers the loops over sparse entries as torch operators. The checks here guard memory.
#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cstring>
#include <optional>
#include <tuple>
#include <vector>

#include "binding.h"
#include "cpu/sparse.h"

namespace torch_polar::cpu {
namespace {

using torch::stable::new_empty;

void check(const Tensor& x, ScalarType type, int64_t dimensions, const char* name) {
  STD_TORCH_CHECK(x.is_cpu() && x.is_contiguous() && x.scalar_type() == type, name,
                  " must be a contiguous CPU tensor of the right dtype");
  STD_TORCH_CHECK(x.dim() == dimensions, name, " must have ", dimensions, " dimensions");
}

template <class T>
const T* read(const Tensor& x) {
  return static_cast<const T*>(x.const_data_ptr());
}

template <class T>
T* write(const Tensor& x) {
  return static_cast<T*>(x.mutable_data_ptr());
}

// See Walk in cpu/sparse.h. Factors and model have a leading batch axis, which may be 1 for all.
// Returns the sums, or else the residuals, and the energies.
std::tuple<Tensor, Tensor> sparse_walk(const Tensor& starts, const Tensor& indices,
                                       std::optional<Tensor> values, std::vector<Tensor> factors,
                                       std::optional<Tensor> model, bool summed) {
  check(starts, ScalarType::Long, 1, "starts");
  check(indices, ScalarType::Int, 2, "indices");
  const int64_t rows = starts.numel() - 1, entries = indices.size(1), levels = indices.size(0);
  STD_TORCH_CHECK(levels > 0 && levels <= kMostLevels && levels == int64_t(factors.size()),
                  "a walk takes one factor for each of 1 to ", kMostLevels, " rows of indices");
  const int64_t* first = read<int64_t>(starts);
  STD_TORCH_CHECK(rows > 0 && first[0] >= 0 && first[rows] <= entries &&
                      std::is_sorted(first, first + rows + 1),
                  "starts must rise, from 0 or more to at most the number of entries");
  const Tensor& like = factors[0];
  int64_t batch = 1, width = 1;
  for (const Tensor& factor : factors) {
    check(factor, like.scalar_type(), 3, "a factor");
    STD_TORCH_CHECK(factor.numel() > 0 && factor.size(2) <= (int64_t{1} << 40) / width,
                    "the factors are empty, or the product of their ranks is too large");
    batch = std::max(batch, factor.size(0)), width *= factor.size(2);
  }
  if (values) {
    check(*values, like.scalar_type(), 1, "values");
    STD_TORCH_CHECK(values->numel() == entries, "there must be one value for each entry");
  }
  if (model) {
    check(*model, like.scalar_type(), 3, "the model");
    STD_TORCH_CHECK(model->size(1) == rows && model->size(2) == width,
                    "the model must have one row of ", width, " numbers for each of ", rows);
    batch = std::max(batch, model->size(0));
  }
  const auto item = [&](const Tensor& x, int64_t b) {
    STD_TORCH_CHECK(x.size(0) == 1 || x.size(0) == batch, "the batch sizes differ");
    return x.size(0) == 1 ? 0 : b * (x.numel() / batch) * int64_t(x.element_size());
  };

  const Tensor result = summed ? new_empty(like, {batch, rows, width})
                               : new_empty(like, {batch, first[rows] - first[0]});
  const Tensor energies = new_empty(like, {batch, rows}, ScalarType::Double);
  Walk walk{};
  walk.dtype = dtype_of(like), walk.rows = rows, walk.starts = first, walk.levels = int(levels);
  walk.values = values ? values->const_data_ptr() : nullptr;
  for (int64_t b = 0; b < batch; ++b) {
    for (int64_t l = 0; l < levels; ++l) {
      const Tensor& u = factors[l];
      walk.level[l] = {read<int32_t>(indices) + l * entries, read<char>(u) + item(u, b), u.size(1),
                       u.size(2)};
    }
    walk.model = model ? read<char>(*model) + item(*model, b) : nullptr;
    (summed ? walk.sums : walk.residuals) = write<char>(result) + item(result, b);
    walk.energies = write<double>(energies) + b * rows;
    STD_TORCH_CHECK(variant().walk(walk), "an index lies outside its mode");
  }
  return {result, energies};
}

template <size_t kSize>
void scatter(const char* from, char* to, const int32_t* keys, int64_t count,
             std::vector<int64_t> next) {
  for (int64_t e = 0; e < count; ++e) {
    std::memcpy(to + next[keys[e]]++ * kSize, from + e * kSize, kSize);
  }
}

// A stable counting sort of the entries by their index along `mode`, which has this `size`.
// Returns where each index starts, the other modes' indices, and the values.
std::tuple<Tensor, Tensor, Tensor> sparse_group(const Tensor& indices, const Tensor& values,
                                                int64_t mode, int64_t size) {
  check(indices, ScalarType::Int, 2, "indices");
  check(values, values.scalar_type(), 1, "values");
  const int64_t order = indices.size(0), count = indices.size(1);
  const size_t bytes = values.element_size();
  STD_TORCH_CHECK(0 <= mode && mode < order && 0 < size && size <= INT32_MAX &&
                      values.numel() == count && (bytes == 4 || bytes == 8 || bytes == 16),
                  "grouping takes a mode of the indices, and a value of 4 to 16 bytes for each");
  const int32_t* keys = read<int32_t>(indices) + mode * count;
  std::vector<int64_t> first(size + 1);
  for (int64_t e = 0; e < count; ++e) {
    STD_TORCH_CHECK(0 <= keys[e] && keys[e] < size, "an index lies outside its mode");
    ++first[keys[e] + 1];
  }
  for (int64_t i = 0; i < size; ++i) first[i + 1] += first[i];

  const Tensor starts = new_empty(indices, {size + 1}, ScalarType::Long);
  const Tensor others = new_empty(indices, {order - 1, count}), moved = new_empty(values, {count});
  std::copy(first.begin(), first.end(), write<int64_t>(starts));
  const char *from = read<char>(indices), *from_values = read<char>(values);
  char *to = write<char>(others), *to_values = write<char>(moved);
  // Each thread moves whole arrays. The values take the turn of the mode's own indices.
  torch::stable::parallel_for(0, order, count < 1 << 15 ? order : 1, [&](int64_t m, int64_t end) {
    for (; m < end; ++m) {
      if (m != mode) {
        scatter<4>(from + 4 * m * count, to + 4 * (m - (m > mode)) * count, keys, count, first);
      } else {
        const auto move = bytes == 4 ? scatter<4> : bytes == 8 ? scatter<8> : scatter<16>;
        move(from_values, to_values, keys, count, first);
      }
    }
  });
  return {starts, others, moved};
}

// The indices and the values of a dense tensor where the mask is true, in C order.
std::tuple<Tensor, Tensor> sparse_observed(const Tensor& tensor, const Tensor& mask) {
  const int64_t order = tensor.dim();
  check(tensor, tensor.scalar_type(), order, "the tensor");
  check(mask, ScalarType::Bool, order, "the mask");
  const size_t bytes = tensor.element_size();
  STD_TORCH_CHECK(order > 0 && tensor.numel() > 0 && (bytes == 4 || bytes == 8 || bytes == 16),
                  "the tensor must have entries, of 4 to 16 bytes each");
  std::vector<int64_t> shape(order);
  for (int64_t m = 0; m < order; ++m) {
    shape[m] = tensor.size(m);
    STD_TORCH_CHECK(mask.size(m) == shape[m] && shape[m] <= INT32_MAX,
                    "the mask must have the tensor's shape, with sizes below 2³¹");
  }
  const int64_t length = shape.back(), fibres = tensor.numel() / length;
  const int64_t grain = std::max<int64_t>(1, (1 << 16) / length);
  const uint8_t* seen = read<uint8_t>(mask);
  std::vector<int64_t> first(fibres + 1);
  torch::stable::parallel_for(0, fibres, grain, [&](int64_t f, int64_t end) {
    for (; f < end; ++f) {
      first[f + 1] = length - std::count(seen + f * length, seen + (f + 1) * length, 0);
    }
  });
  for (int64_t f = 0; f < fibres; ++f) first[f + 1] += first[f];

  const int64_t count = first[fibres];
  const Tensor indices = new_empty(tensor, {order, count}, ScalarType::Int);
  const Tensor values = new_empty(tensor, {count});
  int32_t* const to = write<int32_t>(indices);
  const uint32_t* const from_words = read<uint32_t>(tensor);
  uint32_t* const to_words = write<uint32_t>(values);
  torch::stable::parallel_for(0, fibres, grain, [&](int64_t f, int64_t end) {
    for (; f < end; ++f) {
      int32_t* const last = to + (order - 1) * count;
      const int64_t begin = first[f], stop = first[f + 1], words = int64_t(bytes / 4);
      // No branch on the mask, which would be mispredicted: a missing index is overwritten.
      for (int64_t k = 0, e = begin; e < stop && k < length; ++k) {
        last[e] = int32_t(k), e += seen[f * length + k] != 0;
      }
      for (int64_t e = begin; e < stop; ++e) {
        const uint32_t* from = from_words + (f * length + last[e]) * words;
        words == 2   ? std::memcpy(to_words + 2 * e, from, 8)
        : words == 1 ? std::memcpy(to_words + e, from, 4)
                     : std::memcpy(to_words + 4 * e, from, 16);
      }
      for (int64_t m = order - 2, rest = f; m >= 0; rest /= shape[m--]) {
        std::fill(to + m * count + begin, to + m * count + stop, int32_t(rest % shape[m]));
      }
    }
  });
  return {indices, values};
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_polar, m) {
  m.def(
      "_sparse_walk(Tensor starts, Tensor indices, Tensor? values, Tensor[] factors, "
      "Tensor? model, bool summed) -> (Tensor, Tensor)");
  m.def(
      "_sparse_group(Tensor indices, Tensor values, int mode, int size) "
      "-> (Tensor, Tensor, Tensor)");
  m.def("_sparse_observed(Tensor tensor, Tensor mask) -> (Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(torch_polar, CPU, m) {
  m.impl("_sparse_walk", TORCH_BOX(&sparse_walk));
  m.impl("_sparse_group", TORCH_BOX(&sparse_group));
  m.impl("_sparse_observed", TORCH_BOX(&sparse_observed));
}

}  // namespace torch_polar::cpu
