// The threads that work on one matrix: a row of the block. A row of 32 is a warp, and a block may
// hold several; a longer row is the whole block.
#pragma once

#include <cuda_runtime.h>

namespace torch_polar::cuda {

constexpr int kWarp = 32, kLargestTeam = 256;

struct Sum {
  template <class T>
  __device__ T operator()(T p, T q) const {
    return p + q;
  }
};

// Unlike fmax, this keeps a NaN.
struct Larger {
  template <class T>
  __device__ T operator()(T p, T q) const {
    return p > q || p != p ? p : q;
  }
};

template <class T>
struct Team {
  static constexpr int kSlotBytes = kLargestTeam / kWarp * sizeof(T);

  T* slots;  // in shared memory, one for each warp

  __device__ static int rank() { return int(threadIdx.x); }
  __device__ static int size() { return int(blockDim.x); }

  __device__ static void sync() {
    if (size() == kWarp) {
      __syncwarp();
    } else {
      __syncthreads();
    }
  }

  // Combines the values of each group of `lanes` neighbours, a power of two up to a warp.
  template <class F>
  __device__ static T reduce_lanes(T value, int lanes, F f) {
    for (int step = 1; step < lanes; step *= 2) value = f(value, __shfl_xor_sync(~0u, value, step));
    return value;
  }

  // Combines the values of the team. The algorithms branch on the result and then meet at barriers,
  // so all must get the same bits: they read them from the same slots.
  template <class F>
  __device__ T reduce(T value, F f) const {
    value = reduce_lanes(value, kWarp, f);
    if (rank() % kWarp == 0) slots[rank() / kWarp] = value;
    sync();
    value = slots[0];
#pragma unroll 1
    for (int warp = 1; warp < size() / kWarp; ++warp) value = f(value, slots[warp]);
    sync();
    return value;
  }
};

}  // namespace torch_polar::cuda
