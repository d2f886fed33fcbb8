// Chooses the quicker way to take a mode product, and sums over fibres.
// Compiled once for each TP_TARGET.
#include "across.h"
#include "along.h"
#include "gram.h"

namespace torch_polar::cpu::TP_TARGET {
namespace {

// The fibres are the rows of a tall A, or else the columns of every B.
Fibres fibres_of(const ProductBatch& all) {
  const Product& p = all.first;
  if (all.count == 1 && p.rows > p.columns) {
    return {p.rows,
            1,
            p.terms,
            p.columns,
            p.a.data,
            p.a.conjugate,
            {p.a.row_step, 0, p.a.column_step},
            p.b,
            p.c,
            {p.c_step, 0, 1}};
  }
  const Operand transposed{p.a.data, p.a.column_step, p.a.row_step, p.a.conjugate};
  return {all.count,
          p.columns,
          p.terms,
          p.rows,
          p.b.data,
          p.b.conjugate,
          {all.b_step, 1, p.b.row_step},
          transposed,
          p.c,
          {all.c_step, 1, p.c_step}};
}

// Calls f with a number of the real type, and with whether the dtype is complex.
template <class F>
TP_INLINE void with_dtype(Dtype dtype, F f) {
  switch (dtype) {
    case Dtype::kFloat32:
      return f(float{}, std::false_type{});
    case Dtype::kFloat64:
      return f(double{}, std::false_type{});
    case Dtype::kComplex64:
      return f(float{}, std::true_type{});
    case Dtype::kComplex128:
      return f(double{}, std::true_type{});
  }
}

bool repays_threads(double cost) { return cost > 8 * kWorkPerThread; }

void multiply_all(const ProductBatch& products) {
  with_dtype(products.first.dtype, [&](auto real, auto complex) {
    const AcrossFibres<decltype(real), complex> across(products);
    const double cost = across.cost();
    if (cost < 4000) return across.run(false);  // packing a matrix would not repay even the plan
    const Fibres fibres = fibres_of(products);
    const AlongFibres<decltype(real), complex> along(fibres);
    along.cost() < cost ? along.run(repays_threads(cost)) : across.run(repays_threads(cost));
  });
}

// Fibres [begin, end). Those that lie side by side are summed in runs that stay in the first cache.
template <class T, int kParts>
void sum_squares(const Mode& x, int64_t begin, int64_t end, T* result) {
  using S = Simd<T>;
  constexpr int64_t kRun = 8192 / sizeof(T) / kParts;
  const T* entries = static_cast<const T*>(x.data);
  for (; x.after == 1 && begin < end; ++begin) {
    const int64_t size = x.size * kParts;
    typename S::Pack sum{};
    for (int64_t i = 0; i < size; i += S::kWidth) {
      const auto pack = S::load(entries + begin * size + i, size - i);
      sum += pack * pack;
    }
    result[begin] = S::reduce(sum, [](auto p, auto q) { return p + q; });
  }
  for (int64_t count; begin < end; begin += count) {
    const int64_t outer = begin / x.after, inner = begin % x.after;
    count = min(kRun, min(end - begin, x.after - inner));
    typename S::Pack sums[kRun * kParts / S::kWidth];
    const int64_t size = count * kParts, packs = ceil_div(size, S::kWidth);
    for (int64_t p = 0; p < packs; ++p) sums[p] = typename S::Pack{};
    for (int64_t k = 0; k < x.size; ++k) {
      const T* row = entries + ((outer * x.size + k) * x.after + inner) * kParts;
      for (int64_t p = 0; p < packs; ++p) {
        const auto pack = S::load(row + p * S::kWidth, size - p * S::kWidth);
        prefetch(uintptr_t(row + p * S::kWidth) + x.after * kParts * sizeof(T));
        sums[p] += pack * pack;
      }
    }
    const T* parts = reinterpret_cast<const T*>(sums);
    for (int64_t i = 0; i < count; ++i) {
      result[begin + i] = kParts == 1 ? parts[i] : parts[2 * i] + parts[2 * i + 1];
    }
  }
}

}  // namespace

void multiply(const Product& product) { multiply_all({product, 1, 0, 0}); }

void mode_product(const ModeProduct& job) {
  const auto& [dtype, before, size, after, data] = job.x;
  if (after > 1) {
    const Product first{dtype,      job.rank,     after, size, job.matrix, {data, after, 1, false},
                        job.result, job.rank_step};
    return multiply_all({first, before, size * after, job.before_step});
  }
  // The fibres are rows, so the matrix stands on their right.
  const Operand right{job.matrix.data, job.matrix.column_step, job.matrix.row_step,
                      job.matrix.conjugate};
  if (job.rank == 1 || (right.column_step == 1 && job.rank_step == 1)) {
    return multiply({dtype,
                     before,
                     job.rank,
                     size,
                     {data, size, 1, false},
                     right,
                     job.result,
                     job.before_step});
  }
  const Fibres fibres{before,       1,
                      size,         job.rank,
                      data,         false,
                      {size, 0, 1}, right,
                      job.result,   {job.before_step, 0, job.rank_step}};
  with_dtype(dtype, [&](auto real, auto complex) {
    const AlongFibres<decltype(real), complex> along(fibres);
    along.run(repays_threads(along.cost()));
  });
}

void gram(const Mode& x, bool doubled, void* result) {
  with_dtype(x.dtype, [&](auto real, auto complex) {
    using T = decltype(real);
    doubled ? GramOfMode<T, double, complex>(x).run(static_cast<double*>(result))
            : GramOfMode<T, T, complex>(x).run(static_cast<T*>(result));
  });
}

void fibre_energies(const Mode& x, void* result) {
  with_dtype(x.dtype, [&](auto real, auto complex) {
    using T = decltype(real);
    const auto some = [&](int64_t begin, int64_t end) {
      sum_squares<T, decltype(complex)::value ? 2 : 1>(x, begin, end, static_cast<T*>(result));
    };
    const int64_t fibres = x.before * x.after;
    repays_threads(double(fibres * x.size) / 2) ? parallel(fibres, some) : some(0, fibres);
  });
}

}  // namespace torch_polar::cpu::TP_TARGET
