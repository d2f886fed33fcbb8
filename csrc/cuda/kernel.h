// The CUDA kernel as the binding sees it. Nothing in this folder includes a torch header.
#pragma once

#include <cstddef>
#include <cstdint>

namespace torch_polar::cuda {

// Entries of one matrix are counted in an int.
constexpr int64_t kMostEntries = 1 << 24;

// Work on `count` contiguous matrices of rows × columns in device memory. No size is zero.
struct Job {
  bool is_complex, is_double;
  int64_t count;
  int rows, columns;
  const void* x;
  const void* u;          // null asks for the polar factor of x; otherwise it is that factor,
  const void* direction;  // and the job is its derivative in this direction
  void* result;
};

// How a job is spread over the current device.
struct Plan {
  int team_size, teams_per_block, blocks;
  int shared_limit;                   // what the device allows a block
  size_t shared_bytes, global_bytes;  // working space of one team

  size_t workspace_bytes() const { return global_bytes * teams_per_block * blocks; }
};

// Both throw std::runtime_error if CUDA reports an error. Neither waits for the device.
Plan make_plan(const Job& job);
void launch(const Job& job, const Plan& plan, void* workspace, void* stream);

}  // namespace torch_polar::cuda
