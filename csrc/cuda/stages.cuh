// The small kernels before and after tile_kernel. None of them reads Z.
#pragma once

#include "warp.cuh"
#include "workspace.cuh"

namespace csqn::cuda {

constexpr int kStageThreads = 256;
constexpr int kScanBlocks = 4;  // per processor
constexpr int kStageShared = kStageThreads / kWarp * 8;

// Each block's checksum of the parameters, or its share of sum(diagonal * d^2). A block takes one
// contiguous range, so a thread searches for its tensor once and then only moves on.
template <bool kEnergy>
__global__ void __launch_bounds__(kStageThreads, kScanBlocks) scan_kernel(Problem p, Workspace w) {
  const int64_t tiles = tile_count(p.size);
  const int64_t start = tiles * blockIdx.x / gridDim.x * kTile;
  const int64_t stop = tiles * (blockIdx.x + 1) / gridDim.x * kTile;
  const int64_t end = stop < p.size ? stop : p.size;
  uint64_t checksum = 0;
  double energy = 0;
  int64_t index = start + threadIdx.x;
  const auto add = [&](float param) {
    if (kEnergy) {
      const float delta = param - __ldg(p.anchor + index);
      energy += __ldg(p.diagonal + index) * delta * delta;
    } else {
      checksum += hash(param, index);
    }
  };
  for (int64_t which = find_entry(p.entries, p.entry_count, index); index < end; ++which) {
    const Entry& entry = p.entries[which];
    const int64_t last = entry.offset + entry.numel < end ? entry.offset + entry.numel : end;
    if (entry.param.dtype == kFloat32 && !entry.param.strided) {
      const float* values = reinterpret_cast<const float*>(entry.param.data);
#pragma unroll 4
      for (; index < last; index += kStageThreads) add(values[index - entry.offset]);
    }
#pragma unroll 1
    for (; index < last; index += kStageThreads) {
      const int64_t at = locate(entry, entry.param, index - entry.offset);
      add(load(entry.param.data, entry.param.dtype, at));
    }
  }
  if (kEnergy) {
    energy = block_sum(energy, reinterpret_cast<double*>(dynamic_shared()));
    if (threadIdx.x == 0) w.energies[blockIdx.x] = energy;
  } else {
    checksum = block_sum(checksum, reinterpret_cast<uint64_t*>(dynamic_shared()));
    if (threadIdx.x == 0) w.checksums[blockIdx.x] = checksum;
  }
}

// One warp's sum of values[0], values[stride], ..., in a fixed order.
template <typename Sum, typename T>
__device__ __forceinline__ Sum strided_sum(const T* values, int count, int64_t stride) {
  Sum sum = 0;
  for (int i = threadIdx.x % kWarp; i < count; i += kWarp) sum += values[i * stride];
  return warp_sum(sum);
}

// One warp. Decides on the device whether u is stale, so that the host never has to wait.
__global__ void compare_kernel(Workspace w, int blocks) {
  const uint64_t checksum = strided_sum<uint64_t>(w.checksums, blocks, 1);
  if (threadIdx.x == 0) {
    *w.header = {checksum, 1, !w.header->valid || checksum != w.header->checksum};
  }
}

// One warp.
__global__ void total_energy_kernel(Workspace w, int blocks, double* out) {
  const double energy = strided_sum<double>(w.energies, blocks, 1);
  if (threadIdx.x == 0) *out = energy;
}

// What tile_kernel would otherwise work out per element, in double precision.
__global__ void __launch_bounds__(kStageThreads)
    prepare_kernel(Problem p, Workspace w, const double* u, bool with_rules) {
  const int64_t i = int64_t{blockIdx.x} * kStageThreads + threadIdx.x;
  if (i < p.rank) w.weights[i] = p.rows[i].sign * u[i];
  if (with_rules && i < p.entry_count) w.rules[i] = make_rule(p.entries[i].options);
}

// The second stage of u, a warp per row. After a step, one more warp records the checksum.
__global__ void __launch_bounds__(kStageThreads)
    finish_kernel(Problem p, Workspace w, int blocks, bool after_step) {
  if (!after_step && !w.header->stale) return;
  const int64_t k = (int64_t{blockIdx.x} * kStageThreads + threadIdx.x) / kWarp;
  const bool leader = threadIdx.x % kWarp == 0;
  if (k < p.rank) {
    const double sum = strided_sum<double>(w.partials + k, blocks, p.rank);
    if (leader) p.projection[k] = sum;
  } else if (k == p.rank && after_step) {
    const uint64_t checksum = strided_sum<uint64_t>(w.checksums, blocks, 1);
    if (leader) w.header->checksum = checksum;
  }
}

}  // namespace csqn::cuda
