// Chooses the layout and shares a batch among the threads. Compiled once for each TP_TARGET.
#include "jobs.h"
#include "modes.h"
#include "tiny.h"

namespace torch_polar::cpu::TP_TARGET {
namespace {

// Runs the job on groups [begin, end) of the `total` matrices, with `threads` on each group.
template <class L, class Job>
void run_groups(Batch batch, int64_t total, bool stacked, int64_t begin, int64_t end, int threads,
                const Job& job) {
  const int64_t length = max(batch.rows, batch.columns), n = min(batch.rows, batch.columns);
  const int64_t m = stacked ? ceil_div(length, L::kWidth) : length;
  const L layout(int(n), threads, stacked);
  const int64_t own = threads * Algebra<L>::kSquaresPerThread * n;
  const Scratch scratch((own + core::kSquares * n + Job::kTall * m) * layout.stride * kBytes);
  auto* next = static_cast<typename L::Pack*>(scratch.data);
  const auto take = [&](int64_t rows) {
    next += rows * layout.stride;
    return typename L::Matrix{next - rows * layout.stride, rows};
  };
  const bool wide = batch.rows < batch.columns;
  Group<L> group{{layout, take(own).data}, {}, {}, batch.count, length, wide, 0, 0};
  for (auto& square : group.squares) square = take(n);
  for (int i = 0; i < Job::kTall; ++i) group.tall[i] = take(m);
  const int64_t size = stacked ? 1 : L::kMatrices;
  for (int64_t i = begin; i < end; ++i) {
    group.first = i * size;
    group.count = int(min(size, total - group.first));
    job(group);
  }
}

template <class L, class Job>
void run_layout(Batch batch, int64_t total, bool stacked, const Job& job) {
  const int64_t groups = stacked ? total : ceil_div(total, L::kMatrices);
  const int64_t n = min(batch.rows, batch.columns);
  const int64_t m = max(batch.rows, batch.columns) / (stacked ? L::kWidth : 1);
  const int64_t work = (m + 9 * n) * n * ceil_div(n, L::kColumns) * L::kParts * L::kParts;
  const auto on = [&](int threads) {
    return [&, threads](int64_t begin, int64_t end) {
      run_groups<L>(batch, total, stacked, begin, end, threads, job);
    };
  };
  if (groups * (work + 500) < 2 * kWorkPerThread) return on(1)(0, groups);
  // Whole groups for each thread while that keeps most of them busy, then all on each group.
  const int threads = host::threads();
  const int64_t left = groups % threads;
  const bool share = 2 * left <= threads && work > 20 * kWorkPerThread;
  const int64_t whole = share ? groups - left : groups;
  if (whole > 0) parallel(whole, on(1));
  if (whole < groups) on(threads)(whole, groups);
}

template <class T, bool kComplex, class Job>
void run_dtype(Batch batch, int64_t total, const Job& job) {
  constexpr int kWidth = Simd<T>::kWidth;
  // Lanes waste nothing on padding, but a group must be mostly full and fit the second cache.
  const int64_t n = min(batch.rows, batch.columns), m = max(batch.rows, batch.columns);
  const int64_t bytes = (Job::kTall * m + 6 * n) * n * kBytes * (kComplex ? 2 : 1);
  const bool padded = 4 * n <= 3 * ceil_div(n, kWidth) * kWidth;
  const bool batched = total * 2 >= max<int64_t>(n, 4) && n <= 24 && bytes <= 512 << 10;
  const bool stacked = n <= 12 && padded && m >= 32 * kWidth;
  if (stacked || batched) {
    return run_layout<Layout<T, kComplex, true>>(batch, total, stacked, job);
  }
  run_layout<Layout<T, kComplex, false>>(batch, total, false, job);
}

template <class Job>
void run(Batch batch, int64_t tensors, const Job& job) {
  const int64_t total = tensors * batch.count;
  switch (batch.dtype) {
    case Dtype::kFloat32:
      return run_dtype<float, false>(batch, total, job);
    case Dtype::kFloat64:
      return run_dtype<double, false>(batch, total, job);
    case Dtype::kComplex64:
      return run_dtype<float, true>(batch, total, job);
    case Dtype::kComplex128:
      return run_dtype<double, true>(batch, total, job);
  }
}

template <class T>
bool all_finite(const void* data, int64_t count) {
  using S = Simd<T>;
  typename S::Mask bad{};
  for (int64_t i = 0; i < count; i += S::kWidth) {
    bad |= S::load(static_cast<const T*>(data) + i, count - i) * 0 != 0;
  }
  return !S::reduce(bad, [](auto p, auto q) { return p | q; });
}

template <class T>
double sum_of_squares(const void* data, int64_t count) {
  using S = Simd<T>;
  double total = 0;
  for (int64_t first = 0; first < count; first += kRun * S::kWidth) {
    typename S::Pack sums[2]{};  // one would wait for its own additions
    for (int64_t i = first; i < min(first + kRun * S::kWidth, count); i += 2 * S::kWidth) {
      const T* from = static_cast<const T*>(data) + i;
      const int64_t half = min<int64_t>(S::kWidth, count - i);
      const auto x = S::load(from, half), y = S::load(from + half, count - i - half);
      sums[0] += x * x, sums[1] += y * y;
    }
    total += S::reduce(sums[0] + sums[1], [](auto p, auto q) { return p + q; });
  }
  return total;
}

bool is_single(Batch batch) {
  return batch.dtype == Dtype::kFloat32 || batch.dtype == Dtype::kComplex64;
}

int64_t reals(Batch batch) {
  const bool complex = batch.dtype == Dtype::kComplex64 || batch.dtype == Dtype::kComplex128;
  return batch.count * batch.rows * batch.columns * (complex ? 2 : 1);
}

bool finite(Batch batch, const void* x) {
  return (is_single(batch) ? all_finite<float> : all_finite<double>)(x, reals(batch));
}

double energy(Batch batch, const void* x) {
  return (is_single(batch) ? sum_of_squares<float> : sum_of_squares<double>)(x, reals(batch));
}

void factor(Batch batch, const void* x, void* u, bool easy_only) {
  if (!tiny::factor(batch, x, u, false)) run(batch, 1, FactorJob{x, u, easy_only});
}

void derivative(Batch batch, const void* x, const void* u, const void* direction, void* result) {
  if (tiny::derivative(batch, x, u, direction, result)) return;
  run(batch, 1, DerivativeJob{{x, u, direction}, result});
}

void measure(Batch batch, const void* point, const void* gradient, const void* target,
             double* move) {
  run(batch, 1, MeasureJob{{point, gradient, target}, move});
}

void step(Batch batch, const Step& options) { run(batch, options.parameters, StepJob{options}); }

bool rotation(Batch batch, const void* x, void* u) { return tiny::factor(batch, x, u, true); }

}  // namespace

const Kernel kKernel{factor, derivative, measure, finite, energy, step, multiply, rotation};

}  // namespace torch_polar::cpu::TP_TARGET
