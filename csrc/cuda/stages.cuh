// The small kernels before and after tile_kernel. None of them reads Z.
#pragma once

#include "element.cuh"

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
  for (int64_t which = find_entry(p.entries, p.entry_count, index); index < end; ++which) {
    const Entry& entry = p.entries[which];
    const Head head = fetch(&entry.head);
    const int64_t last = head.offset + head.numel < end ? head.offset + head.numel : end;
    const auto add = [&](float param) {
      if (!kEnergy) {
        checksum += hash(param, index);
      } else if (head.diagonal) {
        const float delta = param - load(head.anchor, entry.anchor.dtype, index - head.offset);
        energy += __ldg(head.diagonal + (index - head.offset)) * delta * delta;
      }
    };
    if (entry.param.dtype == kFloat32 && !entry.param.strided) {
      const float* values = reinterpret_cast<const float*>(head.param);
#pragma unroll 4
      for (; index < last; index += kStageThreads) add(values[index - head.offset]);
    }
#pragma unroll 1
    for (; index < last; index += kStageThreads) {
      const int64_t at = locate(entry, entry.param, index - head.offset);
      add(load(head.param, entry.param.dtype, at));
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

// One warp's sum of values[0], values[stride], ..., in a fixed order. Other blocks of this very
// launch may have written them, so they are read past this processor's own cache.
template <typename Sum, typename T>
__device__ __forceinline__ Sum strided_sum(const T* values, int count, int64_t stride) {
  Sum sum = 0;
  for (int i = threadIdx.x % kWarp; i < count; i += kWarp) sum += __ldcg(values + i * stride);
  return warp_sum(sum);
}

// One warp.
__global__ void total_energy_kernel(Workspace w, double* out) {
  const double energy = strided_sum<double>(w.energies, w.scan_blocks, 1);
  if (threadIdx.x == 0) *out = energy;
}

// One warp adds up the blocks' shares of one row of u.
__device__ __forceinline__ void finish_row(const Problem& p, const Workspace& w, int64_t k,
                                           int blocks) {
  const double sum = strided_sum<double>(w.partials + k, blocks, p.rank);
  if (threadIdx.x % kWarp == 0) p.projection[k] = sum;
}

// After a step: a warp per row of u, and one more that records the checksum.
__global__ void __launch_bounds__(kStageThreads) finish_kernel(Problem p, Workspace w, int blocks) {
  const int64_t k = (int64_t{blockIdx.x} * kStageThreads + threadIdx.x) / kWarp;
  if (k < p.rank) {
    finish_row(p, w, k, blocks);
  } else if (k == p.rank) {
    const uint64_t checksum = strided_sum<uint64_t>(w.checksums, blocks, 1);
    if (threadIdx.x % kWarp == 0) w.header->checksum = checksum;
  }
}

}  // namespace csqn::cuda
