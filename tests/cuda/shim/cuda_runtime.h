// As much of CUDA as the kernel uses, on the CPU: a host thread for each CUDA thread.
//
// It is strict where a GPU may be lenient. Shared memory has exactly the size asked for and starts
// as NaN, the lanes of a warp do not run in step, and only barriers order memory.
#pragma once

#include <linux/futex.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <map>
#include <thread>
#include <vector>

#define __host__
#define __device__
#define __global__
#define __noinline__
#define __align__(bytes)
#define __launch_bounds__(threads, blocks)
// These turn the kernel's declaration of its shared array into that of a pointer to an array.
#define __shared__ thread_local
#define torch_polar_shared (*shim_shared)

struct dim3 {
  unsigned x, y;
  dim3(unsigned x = 1, unsigned y = 1) : x(x), y(y) {}
};

inline thread_local dim3 threadIdx, blockIdx, blockDim, gridDim;
inline thread_local unsigned char (*shim_shared)[];

namespace shim {

// Launches succeed on this stream alone, and only while a device is selected.
inline void* const kStream = reinterpret_cast<void*>(7);
inline std::atomic<int> selections{0};
// The dynamic shared memory that each kernel has opted into.
inline std::map<void*, size_t> reserved;

// That of sm_75, the smallest, unless the environment gives another.
inline int shared_limit() {
  const char* bytes = std::getenv("SHIM_SHARED_LIMIT");
  return bytes ? std::atoi(bytes) : 64 << 10;
}

// Built on a futex, because a mutex would order memory even for a shuffle.
class Barrier {
 public:
  explicit Barrier(unsigned threads) : threads(threads) {}

  void wait(std::memory_order order = std::memory_order_acq_rel) {
    const unsigned phase = arrivals.fetch_add(1, std::memory_order_relaxed) / threads;
    // A counter for each parity, lest a slow thread acquire what a fast one did after the barrier.
    std::atomic<unsigned>& count = counts[phase % 2];
    if ((count.fetch_add(1, order) + 1) % threads == 0) {
      open.store(phase + 1, std::memory_order_relaxed);
      syscall(SYS_futex, &open, FUTEX_WAKE_PRIVATE, threads);
    }
    while (open.load(std::memory_order_relaxed) == phase) {
      syscall(SYS_futex, &open, FUTEX_WAIT_PRIVATE, phase, nullptr);
    }
    if (order != std::memory_order_relaxed) count.load(std::memory_order_acquire);
  }

 private:
  const unsigned threads;
  std::atomic<unsigned> arrivals{0}, counts[2]{}, open{0};
};

struct Warp {
  Barrier barrier{32}, exchange{32};
  std::atomic<double> values[2][32]{};
};

struct Block {
  Block(unsigned threads, size_t bytes)
      : barrier(threads), warps(threads / 32), shared(bytes, 0xff) {}
  Barrier barrier;
  std::vector<Warp> warps;
  std::vector<unsigned char> shared;
};

inline thread_local Block* block;
inline thread_local Warp* warp;
inline thread_local unsigned lane, shuffles;

}  // namespace shim

inline void __syncthreads() { shim::block->barrier.wait(); }
inline void __syncwarp() { shim::warp->barrier.wait(); }

// A shuffle orders no memory on a GPU. The thread sanitizer ignores fences, so nor does it here.
template <class T>
T __shfl_xor_sync(unsigned mask, T value, int lane_mask) {
  if (mask != ~0u || lane_mask >= 32) std::abort();
  auto& values = shim::warp->values[shim::shuffles++ % 2];
  values[shim::lane].store(value, std::memory_order_relaxed);
  std::atomic_thread_fence(std::memory_order_release);
  shim::warp->exchange.wait(std::memory_order_relaxed);
  std::atomic_thread_fence(std::memory_order_acquire);
  return T(values[shim::lane ^ lane_mask].load(std::memory_order_relaxed));
}

using cudaStream_t = void*;
using cudaError_t = const char*;
constexpr cudaError_t cudaSuccess = nullptr;
enum cudaFuncAttribute { cudaFuncAttributeMaxDynamicSharedMemorySize };
enum cudaDeviceAttr {
  cudaDevAttrMaxSharedMemoryPerBlockOptin,
  cudaDevAttrMultiProcessorCount,
  cudaDevAttrMaxThreadsPerMultiProcessor
};

inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t error) { return error; }

inline cudaError_t cudaGetDevice(int* device) {
  *device = 0;
  return shim::selections > 0 ? cudaSuccess : "no device was selected";
}

// A device so small that a short batch already makes its teams take several matrices each.
inline cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr which, int /*device*/) {
  const int values[] = {shim::shared_limit(), 1, 256};
  *value = values[which];
  return cudaSuccess;
}

template <class Argument>
cudaError_t cudaFuncSetAttribute(void (*kernel)(Argument), cudaFuncAttribute, int bytes) {
  if (bytes > shim::shared_limit()) return "invalid argument";
  shim::reserved[reinterpret_cast<void*>(kernel)] = bytes;
  return cudaSuccess;
}

// All blocks run at once, so that two sharing their workspace would be seen to race.
template <class Argument>
cudaError_t cudaLaunchKernel(void (*kernel)(Argument), dim3 grid, dim3 shape, void** arguments,
                             size_t bytes, cudaStream_t stream) {
  const unsigned size = shape.x * shape.y;
  const size_t allowed =
      shim::reserved.try_emplace(reinterpret_cast<void*>(kernel), 48 << 10).first->second;
  if (stream != shim::kStream) return "invalid resource handle";
  if (grid.x == 0 || size == 0 || size > 1024 || size % 32 || bytes > allowed) {
    return "invalid configuration argument";
  }
  // Waking a thread costs far less on the same core, and the sanitizer needs no true overlap.
  cpu_set_t core{};
  CPU_SET(sched_getcpu(), &core);
  std::deque<shim::Block> blocks;
  std::vector<std::thread> threads;
  for (unsigned b = 0; b < grid.x; ++b) {
    shim::Block* block = &blocks.emplace_back(size, bytes);
    for (unsigned t = 0; t < size; ++t) {
      threads.emplace_back([=] {
        sched_setaffinity(0, sizeof core, &core);
        threadIdx = {t % shape.x, t / shape.x}, blockIdx = {b, 0}, blockDim = shape, gridDim = grid;
        shim::block = block, shim::warp = &block->warps[t / 32], shim::lane = t % 32;
        shim_shared = reinterpret_cast<unsigned char (*)[]>(block->shared.data());
        kernel(*static_cast<Argument*>(arguments[0]));
      });
    }
  }
  for (std::thread& thread : threads) thread.join();
  return cudaSuccess;
}
