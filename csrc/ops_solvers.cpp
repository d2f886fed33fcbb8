// Registers what the solvers do to small tensors, where a call costs more than its arithmetic.
// Axis 0 is a batch. A tensor may have fewer items than the factor: each then serves a run of them.
#include <vector>

#include "binding.h"
#include "cpu/eigen.h"
#include "cpu/mixing.h"
#include "cpu/moves.h"
#include "cpu/newton.h"

namespace torch_polar::cpu {
namespace {

int parts_of(const Tensor& x) {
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

Around around(const Tensor& x, int64_t axis) {
  STD_TORCH_CHECK(axis > 0 && axis < x.dim() && x.numel() > 0, "no fibres along axis ", axis);
  Around shape{1, x.size(axis), 1};
  for (int64_t i = 1; i < x.dim(); ++i) {
    if (i != axis) (i < axis ? shape.before : shape.after) *= x.size(i);
  }
  return shape;
}

void check_factor(const Tensor& factor, const Tensor& x, int64_t rows) {
  STD_TORCH_CHECK(factor.is_cpu() && x.is_cpu() && factor.scalar_type() == x.scalar_type() &&
                      factor.dim() == 3 && factor.numel() > 0 && factor.size(1) == rows,
                  "the factor must be a batch of matrices that match the tensor");
}

Tensor figures_for(const Tensor& u) {
  return torch::stable::new_empty(u, {u.size(0), kFigures}, ScalarType::Double);
}

// Each fibre along the axis, multiplied by Uᴴ. If `split`, every column of U is an item of its own.
Tensor project(const Tensor& input, const Tensor& factor, int64_t axis, bool split) {
  const Tensor x = dense(input), u = dense(factor);
  const Around shape = around(x, axis);
  check_factor(u, x, shape.size);
  const int64_t columns = u.size(2), rank = split ? 1 : columns, each = columns / rank;
  const int64_t items = x.size(0), bases = u.size(0) * each, count = std::max(items, bases);
  STD_TORCH_CHECK(count % items == 0 && count % bases == 0, "the batches do not match");
  std::vector<int64_t> sizes(x.sizes().begin(), x.sizes().end());
  sizes[0] = count, sizes[size_t(axis)] = rank;
  const Tensor result = torch::stable::new_empty(x, sizes);

  const Dtype dtype = dtype_of(x);
  const int parts = parts_of(x);
  const int64_t bytes = int64_t(x.element_size()), n = shape.size;
  const auto *tensor = static_cast<const char*>(x.const_data_ptr()),
             *matrices = static_cast<const char*>(u.const_data_ptr());
  auto* out = static_cast<char*>(result.mutable_data_ptr());
  // Single columns that share a tensor are the rows of one product, and take one pass over it.
  const bool shared = rank == 1 && bases == count && count > items;
  const int64_t run = !shared ? 1 : columns > 1 ? each : count / items;
  STD_TORCH_CHECK(count / items % run == 0, "the batches do not match");
  for_items(count / run, shape.entries() * std::max<int64_t>(4, rank * run), [&](int64_t index) {
    const int64_t item = index * run, own = item / (count / bases);
    const char* from = tensor + item / (count / items) * shape.entries() * bytes;
    const char* basis = matrices + (own / each * n * columns + own % each) * bytes;
    char* to = out + item * shape.fibres() * rank * bytes;
    if (shape.after == 1 && shared) {
      return with_real_type(x, [&](auto real) {
        using T = decltype(real);
        const auto* own_basis = reinterpret_cast<const T*>(basis);
        const auto side_by_side = columns > 1 ? Matrix<T>(n, run, parts, own_basis)
                                              : fibres_of<T>(own_basis, {1, run, n}, parts);
        const auto image =
            side_by_side.premultiplied(kernel(), {from, n, 1, false}, shape.before, true);
        const auto rows = fibres_of<T>(image.begin(), {1, shape.before, run}, parts);
        std::copy_n(rows.begin(), rows.size(), reinterpret_cast<T*>(to));
      });
    }
    if (shape.after == 1) {
      return kernel().multiply(
          {dtype, shape.before, rank, n, {from, n, 1, false}, {basis, columns, 1, true}, to, rank});
    }
    for (int64_t p = 0; p < shape.before; ++p) {
      kernel().multiply({dtype,
                         rank * run,
                         shape.after,
                         n,
                         {basis, columns > 1 ? 1 : n, columns, true},
                         {from + p * n * shape.after * bytes, shape.after, 1, false},
                         to + p * rank * shape.after * bytes,
                         shared ? shape.fibres() : shape.after});
    }
  });
  return result;
}

// V Vᴴ in double precision, where the columns of V are the fibres along the axis.
Tensor gram(const Tensor& input, int64_t axis) {
  const Tensor x = dense(input);
  const Around shape = around(x, axis);
  const int parts = parts_of(x);
  const Tensor result =
      torch::stable::new_empty(x, {x.size(0), shape.size, shape.size},
                               parts == 2 ? ScalarType::ComplexDouble : ScalarType::Double);
  auto* out = static_cast<double*>(result.mutable_data_ptr());
  with_real_type(x, [&](auto real) {
    const auto* tensor = static_cast<const decltype(real)*>(x.const_data_ptr());
    for_items(x.size(0), shape.entries() * shape.size, [&](int64_t item) {
      const auto* own = tensor + item * shape.entries() * parts;
      const auto square = gram_of(kernel(), fibres_of<double>(own, shape, parts));
      std::copy_n(square.begin(), square.size(), out + item * square.size());
    });
  });
  return result;
}

// The leading singular vectors along the axis, times `basis` if given, and the tensor in them.
std::tuple<Tensor, Tensor> truncate(const Tensor& input, int64_t axis, int64_t rank,
                                    std::optional<Tensor> basis) {
  const Tensor squares = gram(input, axis);
  const int64_t count = squares.size(0), n = squares.size(1);
  STD_TORCH_CHECK(rank > 0 && rank <= n, "the rank exceeds the size");
  if (basis) {
    check_factor(*(basis = dense(*basis)), input, basis->dim() == 3 ? basis->size(1) : 0);
    STD_TORCH_CHECK(basis->size(0) == count && basis->size(2) == n, "the basis does not match");
  }
  const int64_t rows = basis ? basis->size(1) : n;
  const Tensor factors = torch::stable::new_empty(input, {count, rows, rank}),
               rotations = torch::stable::new_empty(input, {count, n, rank});
  const int parts = parts_of(input);
  with_real_type(input, [&](auto real) {
    using T = decltype(real);
    const auto* grams = static_cast<const double*>(squares.const_data_ptr());
    const auto* bases = basis ? static_cast<const T*>(basis->const_data_ptr()) : nullptr;
    T *factor = static_cast<T*>(factors.mutable_data_ptr()),
      *rotation = static_cast<T*>(rotations.mutable_data_ptr());
    for_items(count, 100 * n * n * n, [&](int64_t item) {
      Matrix<double> vectors(n, rank, parts);
      const Matrix<double> own(bases ? rows : 0, n, parts,
                               bases + (bases ? item * rows * n * parts : 0));
      const auto found =
          (parts == 2 ? principal_axes<std::complex<double>>
                      : principal_axes<double>)(kernel(),
                                                {n, n, parts, grams + item * n * n * parts},
                                                bases ? &own : nullptr, vectors);
      std::copy_n(found.begin(), found.size(), factor + item * found.size());
      std::copy_n(vectors.begin(), vectors.size(), rotation + item * vectors.size());
    });
  });
  return {factors, project(input, rotations, axis, false)};
}

// `energies` holds the squared norm of each tensor that is being fitted.
std::tuple<Tensor, Tensor> climb_subspace(const Tensor& input, int64_t axis, const Tensor& point,
                                          std::vector<double> energies) {
  const Tensor x = dense(input), u = dense(point);
  const Around shape = around(x, axis);
  check_factor(u, x, shape.size);
  const int64_t count = u.size(0), rank = u.size(2), tensors = int64_t(energies.size());
  STD_TORCH_CHECK(tensors > 0 && count % tensors == 0 && count % x.size(0) == 0,
                  "the batches do not match");
  const Tensor target = torch::stable::empty_like(u), figures = figures_for(u);
  const int parts = parts_of(x);
  with_real_type(x, [&](auto real) {
    using T = decltype(real);
    const int64_t size = shape.size * rank * parts, share = count / x.size(0);
    const auto *tensor = static_cast<const T*>(x.const_data_ptr()),
               *points = static_cast<const T*>(u.const_data_ptr());
    auto* targets = static_cast<T*>(target.mutable_data_ptr());
    auto* out = static_cast<double*>(figures.mutable_data_ptr());
    for_items(count, 10 * shape.entries() * rank + 50000, [&](int64_t item) {
      const T *own = tensor + item / share * shape.entries() * parts, *start = points + item * size;
      const double energy = energies[size_t(item / (count / tensors))];
      const auto block = [&](auto precision) {
        using W = decltype(precision);
        return Subspace<W>(kernel(), fibres_of<W>(own, shape, parts), energy);
      };
      auto native = block(real);
      const double h = native.value({shape.size, rank, parts, start});
      if (sizeof(T) == 8 || native.resolves(h)) {
        return native.climb(start, rank, h, targets + item * size, out + item * kFigures);
      }
      block(double{}).climb(start, rank, h, targets + item * size, out + item * kFigures);
    });
  });
  return {target, figures};
}

// The moved point and its figures if `climb`. Else the gradient, with h as the first figure.
std::tuple<Tensor, Tensor> diagonals(const Tensor& input, const Tensor& point, bool climb) {
  const Tensor x = dense(input), u = dense(point);
  check_factor(u, x, u.dim() == 3 ? u.size(1) : 0);
  const int64_t tensors = x.numel() / u.numel(), n = u.size(1), rank = u.size(2);
  STD_TORCH_CHECK(tensors > 0 && tensors * u.numel() == x.numel(), "the fibres do not match");
  const Tensor result = torch::stable::empty_like(u), figures = figures_for(u);
  const int parts = parts_of(x);
  with_real_type(x, [&](auto real) {
    using T = decltype(real);
    const auto *fibres = static_cast<const T*>(x.const_data_ptr()),
               *points = static_cast<const T*>(u.const_data_ptr());
    auto* results = static_cast<T*>(result.mutable_data_ptr());
    auto* out = static_cast<double*>(figures.mutable_data_ptr());
    const Diagonals<T> block{kernel(), fibres, u.size(0), tensors};
    const Matrix<T> start(u.size(0) * n, rank, parts, points);
    std::fill_n(out, figures.numel(), 0);
    climb ? block.climb(start, results, out) : block.evaluate(start, out, results);
  });
  return {result, figures};
}

// Climbs with the first `moving` factors in turn. Returns them, then the figures of the whole
// sweep. The objective is the compression of tensors with these `energies`, or without them the
// diagonal.
std::vector<Tensor> climb_all(const Tensor& x, std::vector<Tensor> factors,
                              std::vector<int64_t> axes, int64_t moving,
                              std::vector<double> energies) {
  const int64_t all = int64_t(factors.size());
  STD_TORCH_CHECK(moving > 0 && moving <= all && axes.size() == factors.size(), "nothing to move");
  const Tensor total = figures_for(factors[0]);
  auto* sums = static_cast<double*>(total.mutable_data_ptr());
  std::fill_n(sums, total.numel(), 0);
  const auto contracted = [&](Tensor part, int64_t begin, int64_t end) {
    for (; begin < end; ++begin)
      part = project(part, factors[begin], axes[begin], energies.empty());
    return part;
  };
  // A dimension tree: each half of the factors moves on the other half's contraction.
  const auto visit = [&](auto& self, const Tensor& part, int64_t begin, int64_t end) -> void {
    if (const int64_t middle = (begin + end) / 2; middle > begin) {
      self(self, contracted(part, middle, end), begin, middle);
      return self(self, contracted(part, begin, middle), middle, end);
    }
    const auto [target, figures] =
        energies.empty() ? diagonals(part, factors[begin], true)
                         : climb_subspace(part, axes[begin], factors[begin], energies);
    STD_TORCH_CHECK(figures.numel() == total.numel(), "the batches do not match");
    const auto* own = static_cast<const double*>(figures.const_data_ptr());
    for (int64_t i = 0; i < total.numel(); ++i) {
      const int64_t kind = i % kFigures;
      if (kind > 0 || begin == 0) sums[i] = kind < 2 ? own[i] : std::hypot(sums[i], own[i]);
    }
    factors[begin] = target;
  };
  visit(visit, contracted(x, moving, all), 0, moving);
  factors.erase(factors.begin() + moving, factors.end());
  factors.push_back(total);
  return factors;
}

// Newton's step from these unit vectors. `matrices` holds M_ij for each i < j, in that order.
std::vector<Tensor> newton(std::vector<Tensor> matrices, std::vector<Tensor> vectors,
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
        first.push_back({static_cast<const T*>(m.const_data_ptr()), ends[i] - sizes[i], sizes[i],
                         ends[j] - sizes[j], sizes[j]});
      }
    }
    std::vector<Matrix<T>> moved;
    for (int64_t k = 0; k < blocks; ++k) {
      moved.emplace_back(count, sizes[k], parts,
                         static_cast<const T*>(vectors[k].const_data_ptr()));
    }
    for_items(count, 20 * matrices[0].numel() / count * int64_t(first.size()), [&](int64_t item) {
      auto pairs = first;
      for (auto& pair : pairs) pair.matrix += item * pair.rows * pair.columns * parts;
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
                      results[k].mutable_data_ptr(), true);
    }
  });
  return results;
}

// From each factor before the last sweep and each after it: the guesses, then the new history.
std::vector<Tensor> extrapolate(std::vector<Tensor> points, std::optional<Tensor> earlier,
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
                      guesses[k].data(), results[k].mutable_data_ptr(), true);
    }
    results.push_back(history);
  });
  return results;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(torch_polar, m) {
  m.def("_project(Tensor x, Tensor factor, int axis, bool split) -> Tensor");
  m.def("_gram(Tensor x, int axis) -> Tensor");
  m.def("_climb_subspace(Tensor x, int axis, Tensor point, float[] energies) -> (Tensor, Tensor)");
  m.def("_diagonals(Tensor fibres, Tensor point, bool climb) -> (Tensor, Tensor)");
  m.def("_truncate(Tensor x, int axis, int rank, Tensor? basis) -> (Tensor, Tensor)");
  m.def(
      "_climb_all(Tensor x, Tensor[] factors, int[] axes, int moving, float[] energies) -> "
      "Tensor[]");
  m.def("_newton(Tensor[] matrices, Tensor[] vectors, float[] radii, int order) -> Tensor[]");
  m.def("_extrapolate(Tensor[] points, Tensor? history, int[] usable, int depth) -> Tensor[]");
}

STABLE_TORCH_LIBRARY_IMPL(torch_polar, CPU, m) {
  m.impl("_project", TORCH_BOX(&project));
  m.impl("_gram", TORCH_BOX(&gram));
  m.impl("_climb_subspace", TORCH_BOX(&climb_subspace));
  m.impl("_diagonals", TORCH_BOX(&diagonals));
  m.impl("_truncate", TORCH_BOX(&truncate));
  m.impl("_climb_all", TORCH_BOX(&climb_all));
  m.impl("_newton", TORCH_BOX(&newton));
  m.impl("_extrapolate", TORCH_BOX(&extrapolate));
}

}  // namespace torch_polar::cpu
