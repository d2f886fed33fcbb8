// Runs every entry of every variant of the CPU kernel on ragged sizes, in buffers of the exact
// size, for the address and undefined-behaviour sanitizers. See `make sanitize`.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <random>
#include <thread>
#include <vector>

#include "../../csrc/cpu/variants.h"

namespace torch_polar::cpu {

int host::threads() { return 3; }

void host::parallel(int64_t count, void (*task)(int64_t, int64_t, void*), void* context) {
  const int64_t share = (count + threads() - 1) / threads();
  std::vector<std::thread> pool;
  for (int64_t begin = 0; begin < count; begin += share) {
    pool.emplace_back(task, begin, std::min(begin + share, count), context);
  }
  for (std::thread& thread : pool) thread.join();
}

namespace {

// An orthonormal matrix has one unit of energy for each column.
template <class T>
bool is_plausible(const std::vector<T>& u, Batch batch) {
  double energy = 0;
  for (T x : u) energy += double(x) * x;
  return std::abs(energy / double(batch.count * std::min(batch.rows, batch.columns)) - 1) < 1e-5;
}

template <class T>
bool exercise(const Kernel& kernel, Batch batch, int parts, bool deficient) {
  std::mt19937 generator(1);
  std::normal_distribution<T> normal;
  const size_t size = size_t(batch.count * batch.rows * batch.columns * parts);
  std::vector<T> x(size, 1), u(size), d(size), result(size), average(size), square(size);
  for (T& value : d) value = normal(generator);
  if (!deficient) std::reverse_copy(d.begin(), d.end(), x.begin());
  std::vector<double> moves(size_t(5 * batch.count));

  kernel.factor(batch, x.data(), u.data(), false);
  const bool factored = is_plausible(u, batch);
  kernel.derivative(batch, x.data(), u.data(), d.data(), result.data());
  kernel.measure(batch, u.data(), d.data(), x.data(), moves.data());
  std::vector<T> product(size_t(batch.columns * batch.columns * parts));
  const Operand adjoint{x.data(), 1, batch.columns, true}, plain{d.data(), batch.columns, 1, false};
  kernel.multiply({batch.dtype, batch.columns, batch.columns, batch.rows * batch.count, adjoint,
                   plain, product.data(), batch.columns});
  if (parts == 1 && batch.rows == batch.columns) kernel.rotation(batch, x.data(), result.data());
  void *point = u.data(), *first = average.data(), *second = square.data();
  const void* grad = d.data();
  Step step{1,
            &point,
            &grad,
            &first,
            &second,
            {core::Direction::kAdam, false, double(std::max(batch.rows, batch.columns)), 0.01, 0.9,
             0.999, 1e-8, 0.1, 0.03}};
  kernel.step(batch, step);
  std::vector<T> norms(size_t(batch.count));
  second = norms.data(), step.rule.direction = core::Direction::kMatrixAdam;
  kernel.step(batch, step);
  step.rule.direction = core::Direction::kMuon;
  kernel.step(batch, step);
  const double vectors = double(batch.count * std::min(batch.rows, batch.columns));
  return factored && is_plausible(u, batch) &&
         std::abs(kernel.energy(batch, u.data()) / vectors - 1) < 1e-5 &&
         kernel.finite(batch, result.data());
}

template <class T>
std::vector<T> real_ones(int64_t count, int parts) {
  std::vector<T> x(size_t(count * parts));
  for (size_t i = 0; i < x.size(); i += size_t(parts)) x[i] = 1;
  return x;
}

// With every real part equal to one, each product and each Gram entry counts its terms.
template <class T>
bool exercise_modes(const Variant& variant, Dtype dtype, int parts, const int64_t (&shape)[4]) {
  const auto [before, size, after, rank] = shape;
  const auto x = real_ones<T>(before * size * after, parts), u = real_ones<T>(size * rank, parts);
  std::vector<T> y(size_t(before * rank * after * parts));
  const Mode mode{dtype, before, size, after, x.data()};
  variant.mode_product({mode, {u.data(), 1, rank, true}, rank, y.data(), rank * after, after});
  auto by_column = y;
  variant.mode_product(
      {mode, {u.data(), size, 1, false}, rank, by_column.data(), after, before * after});
  std::vector<double> gram(size_t(size * size * parts));
  variant.gram(mode, true, gram.data());
  std::vector<T> native(gram.size());
  variant.gram(mode, false, native.data());
  std::vector<T> energies(size_t(before * after));
  variant.fibre_energies(mode, energies.data());
  const auto all_are = [parts](const auto& values, int64_t terms) {
    for (size_t i = 0; i < values.size(); ++i) {
      if (double(values[i]) != (i % size_t(parts) ? 0 : double(terms))) return false;
    }
    return true;
  };
  return std::count(energies.begin(), energies.end(), T(size)) == before * after &&
         all_are(y, size) && all_are(by_column, size) && all_are(gram, before * after) &&
         all_are(native, before * after);
}

// Sets of irregular points, each aligned to itself.
template <class T>
bool exercise_align(const Variant& variant, Dtype dtype, int64_t d, int64_t sets) {
  const int64_t count = 7;
  std::vector<T> points(size_t(sets * count * d)), weights(count, 1);
  for (size_t i = 0; i < points.size(); ++i) points[i] = T(std::sin(double(i * i)));
  const auto size = size_t(sets);
  std::vector<T> rotation(size * size_t(d * d)), translation(size * size_t(d)), scale(size);
  const Sets all{points.data(), count * d};
  variant.align({dtype,
                 sets,
                 count,
                 d,
                 all,
                 all,
                 {weights.data(), 0},
                 true,
                 false,
                 rotation.data(),
                 translation.data(),
                 scale.data()});
  return std::abs(rotation.back() - 1) + std::abs(scale.back() - 1) < 1e-5;
}

// With every value, and every real part of the factors and the model, equal to one.
template <class T>
bool exercise_walk(const Variant& variant, Dtype dtype, int parts, int levels, int64_t rank) {
  const int64_t rows = 5, entries = 9000, size = 11;
  const auto ones = [&](int64_t count) { return real_ones<T>(count, parts); };
  std::vector<int32_t> indices(entries);
  for (int64_t e = 0; e < entries; ++e) indices[size_t(e)] = int32_t(e / 3 % size);
  const std::vector<int64_t> starts{0, 0, 1, 4000, entries, entries};
  const int64_t width = rank << (levels - 1);
  const auto narrow = ones(size * 2), last = ones(size * rank), values = ones(entries);
  auto model = ones(rows * width), sums = model, residuals = values;
  std::vector<double> energies(rows);
  Walk walk{dtype,         rows,         starts.data(), levels,  {},
            values.data(), model.data(), sums.data(),   nullptr, energies.data()};
  for (int l = 0; l < levels; ++l) walk.level[l] = {indices.data(), narrow.data(), size, 2};
  walk.level[levels - 1] = {indices.data(), last.data(), size, rank};
  bool ok = variant.walk(walk) && sums[size_t((2 * width - 1) * parts)] == T(1 - width);
  walk.sums = nullptr, walk.residuals = residuals.data();
  ok = ok && variant.walk(walk) && residuals[size_t((entries - 1) * parts)] == T(1 - width);
  indices.back() = int32_t(size);
  return ok && !variant.walk(walk);
}

}  // namespace
}  // namespace torch_polar::cpu

int main() {
  using namespace torch_polar::cpu;
  const int64_t shapes[][3] = {{1, 1, 1},    {37, 1, 5},  {35, 3, 3},  {19, 13, 7},   {21, 5, 11},
                               {1, 7, 3},    {2, 17, 17}, {3, 33, 70}, {1, 2051, 19}, {1, 67, 131},
                               {1, 1030, 3}, {2, 2, 777}, {49, 2, 2},  {33, 2, 3},    {70, 4, 4}};
  int passed = 0, failed = 0;
  for (const Variant& variant : supported_variants()) {
    for (const auto& [count, rows, columns] : shapes) {
      for (int kind = 0; kind < 8; ++kind) {
        const Batch batch{Dtype(kind % 4), count, rows, columns};
        const int parts = 1 + kind % 4 / 2;
        const bool ok = kind % 2 ? exercise<double>(*variant.kernel, batch, parts, kind >= 4)
                                 : exercise<float>(*variant.kernel, batch, parts, kind >= 4);
        if (!ok)
          std::printf("%s: %d by %d, kind %d\n", variant.name, int(rows), int(columns), kind);
        ++(ok ? passed : failed);
      }
    }
  }
  // Rows just long enough for the packed products. An easy matrix keeps this short.
  for (const Variant& variant : supported_variants()) {
    const bool ok = exercise<double>(*variant.kernel, {Dtype::kComplex128, 1, 139, 83}, 2, false) &&
                    exercise<double>(*variant.kernel, {Dtype::kFloat64, 1, 163, 270}, 1, false);
    if (!ok) std::printf("%s: packed products\n", variant.name);
    ++(ok ? passed : failed);
  }
  for (const Variant& variant : supported_variants()) {
    for (const int64_t rank : {1, 3, 7, 9, 15, 19, 31, 61, 67}) {
      for (int kind = 0; kind < 4; ++kind) {
        const auto run = kind % 2 ? exercise_walk<double> : exercise_walk<float>;
        const bool ok = run(variant, Dtype(kind), 1 + kind / 2, 1 + int(rank % 3), rank);
        if (!ok) std::printf("%s: sparse walk at rank %d\n", variant.name, int(rank));
        ++(ok ? passed : failed);
      }
    }
  }
  const int64_t modes[][4] = {{259, 37, 1, 1}, {131, 19, 1, 10}, {301, 3, 1, 2},  {125, 21, 3, 33},
                              {1, 9, 1601, 5}, {3, 67, 50, 17},  {241, 2, 1, 43}, {1, 131, 53, 49},
                              {2, 3, 50, 261}, {2003, 4, 1, 7}};
  for (const Variant& variant : supported_variants()) {
    for (int kind = 0; kind < 4; ++kind) {
      const auto run = kind % 2 ? exercise_modes<double> : exercise_modes<float>;
      const auto align = kind % 2 ? exercise_align<double> : exercise_align<float>;
      bool ok = true;
      for (const auto& shape : modes) ok = ok && run(variant, Dtype(kind), 1 + kind / 2, shape);
      for (int d = 2; d <= 4; ++d)
        ok = ok && align(variant, Dtype(kind % 2), d, kind < 2 ? 5 : 515);
      if (!ok) std::printf("%s: mode products or alignment, kind %d\n", variant.name, kind);
      ++(ok ? passed : failed);
    }
  }
  std::printf("sanitized kernel: %d cases clean, %d wrong\n", passed, failed);
  return failed > 0;
}
