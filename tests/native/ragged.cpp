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

  kernel.factor(batch, x.data(), u.data(), true);
  const bool factored = is_plausible(u, batch);
  kernel.derivative(batch, x.data(), u.data(), d.data(), result.data());
  kernel.measure(batch, u.data(), d.data(), x.data(), moves.data());
  void *point = u.data(), *first = average.data(), *second = square.data();
  const void* grad = d.data();
  Step step{1, &point, &grad, &first, &second, 0.01, 0.9, 0.999, 1e-8, 0.1, 1e-3, false, false};
  kernel.step(batch, step);
  std::vector<T> norms(size_t(batch.count));
  second = norms.data(), step.per_matrix = true;
  kernel.step(batch, step);
  const double vectors = double(batch.count * std::min(batch.rows, batch.columns));
  return factored && is_plausible(u, batch) &&
         std::abs(kernel.energy(batch, u.data()) / vectors - 1) < 1e-5 &&
         kernel.finite(batch, result.data());
}

}  // namespace
}  // namespace torch_polar::cpu

int main() {
  using namespace torch_polar::cpu;
  const int64_t shapes[][3] = {{1, 1, 1},     {37, 1, 5},   {35, 3, 3},   {19, 13, 7},
                               {21, 5, 11},   {1, 7, 3},    {2, 17, 17},  {3, 33, 70},
                               {1, 2051, 19}, {1, 67, 131}, {1, 1030, 3}, {2, 2, 777}};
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
  std::printf("sanitized kernel: %d cases clean, %d wrong\n", passed, failed);
  return failed > 0;
}
