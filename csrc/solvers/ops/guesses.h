// Operators that guess where the next sweep should begin.
#pragma once

#include "../mixing.h"
#include "../newton.h"
#include "tensors.h"

namespace torch_polar::cpu::solvers {

// Newton's step from these unit vectors. `matrices` holds M_ij for each i < j, in that order.
inline std::vector<Tensor> newton(std::vector<Tensor> matrices, std::vector<Tensor> vectors,
                                  std::vector<double> radii, int64_t order) {
  const int64_t count = int64_t(radii.size()), blocks = int64_t(vectors.size());
  STD_TORCH_CHECK(blocks > 0 && order > 1 &&
                      int64_t(matrices.size()) == std::max<int64_t>(1, blocks * (blocks - 1) / 2),
                  "the matrices do not match the vectors");
  std::vector<int64_t> sizes, ends;
  for (Tensor& u : vectors) {
    check_factor(u = dense(u), matrices[0], u.dim() == 3 ? u.size(1) : 0);
    STD_TORCH_CHECK(u.size(0) == count && u.size(2) == 1, "the batches do not match");
    sizes.push_back(u.size(1)), ends.push_back(u.size(1) + (ends.empty() ? 0 : ends.back()));
  }
  const int parts = parts_of(vectors[0]);
  std::vector<Tensor> results;
  with_real_type(vectors[0], [&](auto real) {
    using T = decltype(real);
    std::vector<typename RankOne<T>::Pair> first;
    for (int64_t i = 0; i < blocks; ++i) {
      for (int64_t j = blocks > 1 ? i + 1 : 0; j < blocks; ++j) {
        Tensor& m = matrices[first.size()];
        check_factor(vectors[i], m = dense(m), sizes[i]);
        STD_TORCH_CHECK(m.numel() == count * sizes[i] * sizes[j], "a matrix does not match");
        first.push_back({static_cast<const T*>(m.const_data_ptr()), size_t(i), size_t(j)});
      }
    }
    std::vector<Matrix<T>> moved;
    for (int64_t k = 0; k < blocks; ++k) {
      moved.emplace_back(count, sizes[k], parts,
                         static_cast<const T*>(vectors[k].const_data_ptr()));
    }
    for_items(count, 20 * matrices[0].numel() / count * int64_t(first.size()), [&](int64_t item) {
      auto pairs = first;
      for (auto& pair : pairs) pair.matrix += item * sizes[pair.first] * sizes[pair.second] * parts;
      const auto own = [&](int64_t k) { return moved[k].begin() + item * sizes[k] * parts; };
      const auto place = [&](const Matrix<T>& x, int64_t k) {
        return x.begin() + (ends[k] - sizes[k]) * parts;
      };
      const Matrix<T> point(ends.back(), 1, parts);
      for (int64_t k = 0; k < blocks; ++k) std::copy_n(own(k), sizes[k] * parts, place(point, k));
      const Matrix<T> target = RankOne<T>(kernel(), pairs, point, ends, order).step(radii[item]);
      for (int64_t k = 0; k < blocks; ++k) std::copy_n(place(target, k), sizes[k] * parts, own(k));
    });
    for (int64_t k = 0; k < blocks; ++k) {
      results.push_back(torch::stable::empty_like(vectors[k]));
      kernel().factor({moved[k].dtype(), count, sizes[k], 1}, moved[k].begin(),
                      results[k].mutable_data_ptr(), false);
    }
  });
  return results;
}

// From each factor before the last sweep and each after it: the guesses, then the new history.
inline std::vector<Tensor> extrapolate(std::vector<Tensor> points, std::optional<Tensor> earlier,
                                       std::vector<int64_t> usable, int64_t depth) {
  const size_t blocks = points.size() / 2;
  const int64_t count = int64_t(usable.size());
  STD_TORCH_CHECK(blocks > 0 && points.size() % 2 == 0 && depth > 0, "nothing to mix");
  const int parts = parts_of(points[0]);
  int64_t size = 0;
  for (size_t k = 0; k < points.size(); ++k) {
    check_factor(points[k] = dense(points[k]), points[0], points[k % blocks].size(1));
    STD_TORCH_CHECK(points[k].size(0) == count && points[k].numel() == points[k % blocks].numel(),
                    "the batches do not match");
    if (k < blocks) size += points[k].numel() / count * parts;
  }
  std::vector<Tensor> results;
  with_real_type(points[0], [&](auto real) {
    using T = decltype(real);
    const ScalarType type = sizeof(T) == 4 ? ScalarType::Float : ScalarType::Double;
    const int64_t held = earlier ? earlier->numel() / (2 * count * size) : 0;
    STD_TORCH_CHECK(!earlier || (earlier->is_cpu() && earlier->is_contiguous() &&
                                 earlier->scalar_type() == type),
                    "the history does not match the factors");
    const int64_t sweeps = std::min(held + 1, depth), old = (sweeps - 1) * size;
    const Tensor history = torch::stable::new_empty(points[0], {2, count, sweeps, size}, type);
    T* rows = static_cast<T*>(history.mutable_data_ptr());
    for (int64_t i = 0; earlier && i < 2 * count; ++i) {
      const T* from = static_cast<const T*>(earlier->const_data_ptr()) + (i + 1) * held * size;
      std::copy(from - old, from, rows + i * sweeps * size);
    }
    std::vector<std::vector<T>> guesses(blocks);
    for (int64_t item = 0; item < count; ++item) {
      T *end = rows + item * sweeps * size + old, *move = end + count * sweeps * size;
      for (int64_t k = 0, at = 0; k < int64_t(blocks); ++k) {
        const int64_t length = points[k].numel() / count * parts;
        const T* from = static_cast<const T*>(points[k].const_data_ptr()) + item * length;
        const T* to = static_cast<const T*>(points[blocks + k].const_data_ptr()) + item * length;
        for (int64_t i = 0; i < length; ++i, ++at) end[at] = to[i], move[at] = to[i] - from[i];
      }
      const int64_t past = std::clamp<int64_t>(usable[item], 1, sweeps) - 1;
      const auto weights = mixing_weights(end - past * size, move - past * size, past + 1, size);
      std::vector<T> guess(end, end + size);
      for (int64_t j = 0; j < past; ++j) {
        const T *other = end - (past - j) * size, weight = T(weights[j]);
        for (int64_t i = 0; i < size; ++i) guess[i] += weight * (other[i] - end[i]);
      }
      for (int64_t k = 0, at = 0; k < int64_t(blocks); ++k) {
        const int64_t length = points[k].numel() / count * parts;
        guesses[k].insert(guesses[k].end(), guess.begin() + at, guess.begin() + at + length);
        at += length;
      }
    }
    for (size_t k = 0; k < blocks; ++k) {
      results.push_back(torch::stable::empty_like(points[k]));
      kernel().factor({dtype_of(points[k]), count, points[k].size(1), points[k].size(2)},
                      guesses[k].data(), results[k].mutable_data_ptr(), false);
    }
    results.push_back(history);
  });
  return results;
}

}  // namespace torch_polar::cpu::solvers
