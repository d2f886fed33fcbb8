// Gives each matrix of a batch to a team of threads, which runs the algorithms of core/ on it.
#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "../core/derivative.h"
#include "algebra.cuh"
#include "kernel.h"

extern __shared__ __align__(16) unsigned char torch_polar_shared[];

namespace torch_polar::cuda {

// A team's working space. Matrices go to shared memory while they fit, and then to global memory.
// The host walks through it to find the sizes, and the device to find the addresses.
struct Arena {
  // Room for the team's slots, which keeps the alignment of every dtype.
  static constexpr size_t kHeader = Team<double>::kSlotBytes;

  size_t shared_room, shared_used = kHeader, global_used = 0;

  struct Place {
    bool shared;
    size_t offset;
  };

  __host__ __device__ Place take(size_t bytes) {
    const bool shared = shared_used + bytes <= shared_room;
    size_t& used = shared ? shared_used : global_used;
    used += bytes;
    return {shared, used - bytes};
  }
};

// The n×n matrices come first, being the busiest, and then those of the input's size.
__host__ __device__ constexpr int matrices_needed(bool derivative) {
  return core::kSquares + (derivative ? 3 : 2);
}

struct Arguments {
  Job job;
  Plan plan;
  unsigned char* workspace;
};

template <class E, bool kDerivative>
__global__ void __launch_bounds__(kLargestTeam, 2) polar_kernel(const Arguments arguments) {
  using Real = typename E::Scalar;
  const Job& job = arguments.job;
  const Plan& plan = arguments.plan;
  const bool wide = job.rows < job.columns;
  const int m = wide ? job.columns : job.rows, n = wide ? job.rows : job.columns;
  const int64_t team = int64_t(blockIdx.x) * blockDim.y + threadIdx.y;
  unsigned char* const shared = torch_polar_shared + threadIdx.y * plan.shared_bytes;
  unsigned char* const global = arguments.workspace + team * plan.global_bytes;

  Algebra<E> algebra{{reinterpret_cast<Real*>(shared)}, n};
  typename Algebra<E>::Matrix matrices[matrices_needed(kDerivative)];
  Arena arena{plan.shared_bytes};
  for (int i = 0; i < matrices_needed(kDerivative); ++i) {
    const int rows = i < core::kSquares ? n : m;
    const Arena::Place place = arena.take(sizeof(E) * rows * row_stride(n));
    matrices[i] = {reinterpret_cast<E*>((place.shared ? shared : global) + place.offset), rows,
                   row_stride(n)};
  }
  auto* const tall = matrices + core::kSquares;

  for (int64_t item = team; item < job.count; item += int64_t(gridDim.x) * blockDim.y) {
    const int64_t at = item * m * n;
    Real mark = 1;
    algebra.load(tall[0], static_cast<const E*>(job.x) + at, wide);
    if constexpr (kDerivative) {
      algebra.load(tall[1], static_cast<const E*>(job.u) + at, wide);
      algebra.load(tall[2], static_cast<const E*>(job.direction) + at, wide);
      core::Derivative<Algebra<E>>(algebra, matrices)
          .differentiate(tall[0], tall[1], tall[2], m == n);
    } else {
      core::Polar<Algebra<E>> polar(algebra, matrices);
      const Real scale = polar.normalize(tall[0]);
      if (scale != scale) mark = scale;  // not finite: the result is NaN
      polar.factor(tall[0], tall[1]);
    }
    algebra.store(static_cast<E*>(job.result) + at, mark, tall[0], wide);
  }
}

namespace {

constexpr int kEntriesPerThread = 8, kWarpsPerBlock = 4;

void check(cudaError_t error, const char* doing) {
  if (error == cudaSuccess) return;
  cudaGetLastError();  // or a later call would report it again
  throw std::runtime_error(std::string("the CUDA polar kernel could not ") + doing + ": " +
                           cudaGetErrorString(error));
}

int attribute(cudaDeviceAttr which) {
  int device = 0, value = 0;
  check(cudaGetDevice(&device), "find its device");
  check(cudaDeviceGetAttribute(&value, which, device), "query its device");
  return value;
}

Arena lay_out(const Job& job, size_t shared_room) {
  const int m = std::max(job.rows, job.columns), n = std::min(job.rows, job.columns);
  const size_t row = size_t(row_stride(n)) * (job.is_double ? 8 : 4) * (job.is_complex ? 2 : 1);
  Arena arena{shared_room};
  for (int i = 0; i < matrices_needed(job.u); ++i) arena.take(row * (i < core::kSquares ? n : m));
  return arena;
}

template <class T>
auto kernel_for(const Job& job) {
  using Real = Entry<T, false>;
  using Complex = Entry<T, true>;
  if (job.u) return job.is_complex ? polar_kernel<Complex, true> : polar_kernel<Real, true>;
  return job.is_complex ? polar_kernel<Complex, false> : polar_kernel<Real, false>;
}

}  // namespace

Plan make_plan(const Job& job) {
  Plan plan{};
  plan.team_size = kWarp;
  while (plan.team_size < kLargestTeam &&
         plan.team_size * kEntriesPerThread < job.rows * job.columns) {
    plan.team_size *= 2;
  }
  plan.shared_limit = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin);
  const Arena arena = lay_out(job, plan.shared_limit);
  plan.shared_bytes = arena.shared_used;
  plan.global_bytes = arena.global_used;
  const int64_t fitting = plan.shared_limit / plan.shared_bytes;
  plan.teams_per_block =
      plan.team_size == kWarp ? int(std::min<int64_t>({kWarpsPerBlock, fitting, job.count})) : 1;
  // No more blocks than the device has threads for, which bounds the workspace.
  const int64_t resident = int64_t(attribute(cudaDevAttrMultiProcessorCount)) *
                           attribute(cudaDevAttrMaxThreadsPerMultiProcessor) /
                           (plan.team_size * plan.teams_per_block);
  plan.blocks = int(std::min(resident, (job.count - 1) / plan.teams_per_block + 1));
  return plan;
}

void launch(const Job& job, const Plan& plan, void* workspace, void* stream) {
  const auto kernel = job.is_double ? kernel_for<double>(job) : kernel_for<float>(job);
  // Always the device's limit, so that host threads launching different shapes cannot disagree.
  check(
      cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, plan.shared_limit),
      "reserve shared memory");
  Arguments arguments{job, plan, static_cast<unsigned char*>(workspace)};
  void* pointers[] = {&arguments};
  check(cudaLaunchKernel(kernel, dim3(plan.blocks), dim3(plan.team_size, plan.teams_per_block),
                         pointers, plan.shared_bytes * plan.teams_per_block,
                         static_cast<cudaStream_t>(stream)),
        "launch");
}

}  // namespace torch_polar::cuda
