// The kernel that reads Z: the projection u = Z^T d, the penalty's gradient, or the whole step.
//
// A fixed grid of blocks strides over the tiles. For each tile:
//
//   expand    Warps take the rows four at a time, so each lane has four independent vector loads in
//             flight and a warp reads whole rows, fully coalesced. Each adds up its rows' share of
//             Z u in registers, and leaves the words that it loaded in shared memory.
//   update    The first kTile threads own one parameter each. They add the warps' shares in order,
//             apply the rule of update.h on torch's own tensors, and publish the new d.
//   project   Each warp takes the same rows again, now from shared memory, and adds their products
//             with d to the block's share of the next u.
//
// A lane reads back only the words that it stored itself, so the tile needs no barrier. The two
// barriers order `shares` and `delta`; each also keeps the next tile from overwriting the other.
// Rows past `cached_rows` do not fit in shared memory and are read again, from L2 if it still holds
// them, so any K works. A row's sum always belongs to one lane: there are no atomics, and the order
// of every sum is fixed.
#pragma once

#include "warp.cuh"
#include "workspace.cuh"

namespace csqn::cuda {

enum class Pass { kProject, kAddGradient, kStep };

constexpr int kGroup = 4;  // rows that a warp handles at once
// Two of the largest blocks per processor leave 80 registers a thread. The step spills at 64.
constexpr int kMinThreads = kTile, kMaxThreads = 384;

// Shared memory: [shares: warps x kTile | delta: kTile | checksums: warps | rows | their sums].
struct SharedLayout {
  int warps, cached_rows, row_bytes;
  __host__ __device__ int delta() const { return warps * kTile * sizeof(float); }
  __host__ __device__ int checksums() const { return delta() + kTile * sizeof(float); }
  __host__ __device__ int rows() const { return checksums() + warps * sizeof(uint64_t); }
  __host__ __device__ int sums() const { return rows() + cached_rows * row_bytes; }
  __host__ __device__ int bytes() const { return sums() + cached_rows * sizeof(float); }
};

// A lane's word of a row, and the row's scale. Rows that do not reach this tile read as zeros.
template <typename Z>
__device__ __forceinline__ typename Packed<Z>::Word load_word(const Problem& p, int k, int64_t tile,
                                                              int lane) {
  using Word = typename Packed<Z>::Word;
  if (k >= int(p.rank) || tile >= p.rows[k].tiles) return Word{};
  return __ldg(reinterpret_cast<const Word*>(p.rows[k].values) + tile * p.rows[k].pitch * kWarp +
               lane);
}

template <typename Z>
__device__ __forceinline__ float load_scale(const Problem& p, int k, int64_t tile) {
  if (sizeof(Z) > 1 || tile >= p.rows[k].tiles) return 1;
  return __ldg(p.rows[k].scales + tile * p.rows[k].pitch);
}

// One parameter's part of a pass. Returns its value afterwards.
template <Pass kPass>
__device__ __forceinline__ float visit(const Problem& p, const Workspace& w, int which,
                                       int64_t index, float anchor, float low_rank,
                                       float strength) {
  const Entry& entry = p.entries[which];
  const int64_t i = index - entry.offset;
  const auto read = [&](const Operand& operand, int64_t at) {
    return operand.data ? load(operand.data, operand.dtype, at) : 0.0f;
  };
  const int64_t at_param = locate(entry, entry.param, i);
  float param = read(entry.param, at_param);
  if (kPass == Pass::kProject || entry.options.kind == kFrozen) return param;

  const int64_t at_grad = locate(entry, entry.grad, i);
  const float grad =
      read(entry.grad, at_grad) +
      penalty_gradient(strength, __ldg(p.diagonal + index), param - anchor, low_rank);
  if (kPass == Pass::kAddGradient) {
    store(entry.grad.data, entry.grad.dtype, at_grad, grad);
    return param;
  }
  const int64_t at_first = locate(entry, entry.first, i);
  float first = read(entry.first, at_first);
  if (is_adam(entry.options.kind)) {
    const int64_t at_second = locate(entry, entry.second, i);
    float second = read(entry.second, at_second);
    param = adam(w.rules[which], param, grad, first, second);
    store(entry.second.data, entry.second.dtype, at_second, second);
  } else {
    param = sgd(w.rules[which], param, grad, first);
  }
  if (entry.first.data) store(entry.first.data, entry.first.dtype, at_first, first);
  return store(entry.param.data, entry.param.dtype, at_param, param);
}

template <Pass kPass, typename Z>
__global__ void __launch_bounds__(kMaxThreads, 2)
    tile_kernel(Problem p, Workspace w, SharedLayout layout, float strength) {
  using Word = typename Packed<Z>::Word;
  constexpr bool kExpands = kPass != Pass::kProject, kProjects = kPass != Pass::kAddGradient;
  if (kPass == Pass::kProject && !w.header->stale) return;

  char* shared = dynamic_shared();
  float* shares = reinterpret_cast<float*>(shared);
  float* delta = reinterpret_cast<float*>(shared + layout.delta());
  Word* cache = reinterpret_cast<Word*>(shared + layout.rows());
  float* sums = reinterpret_cast<float*>(shared + layout.sums());
  const int rank = p.rank;  // rows count in 32 bits, to save registers; parameters in 64
  const int thread = threadIdx.x, warp = thread / kWarp, lane = thread % kWarp;
  const int first_row = warp * kGroup, row_step = layout.warps * kGroup;

  // The row of each group whose sum this lane keeps, if any: see warp_sum_of_four.
  const int owned = lane % 8 == 0 ? lane / 8 : -1;
  const auto partial = [&](int k) { return w.partials + (int64_t{blockIdx.x} * rank + k); };
  const auto sum_of = [&](int k) { return k < layout.cached_rows ? sums + k : partial(k); };
  if (kProjects && owned >= 0) {
    for (int k = first_row + owned; k < rank; k += row_step) *sum_of(k) = 0;
  }

  uint64_t checksum = 0;
  int which = 0;  // the entry of this thread's parameter; in a large tensor it seldom changes
  for (int64_t tile = blockIdx.x; tile < tile_count(p.size); tile += gridDim.x) {
    if (kExpands) {
      float4 share{};
#pragma unroll 1
      for (int k = first_row; k < rank; k += row_step) {
        Word words[kGroup];
#pragma unroll
        for (int j = 0; j < kGroup; ++j) words[j] = load_word<Z>(p, k + j, tile, lane);
#pragma unroll
        for (int j = 0; j < kGroup; ++j) {
          if (kProjects && k < layout.cached_rows) cache[(k + j) * kWarp + lane] = words[j];
          if (k + j >= rank) continue;
          const float weight = w.weights[k + j] * load_scale<Z>(p, k + j, tile);
          const float4 z = Packed<Z>::widen(words[j]);
          share = {fmaf(z.x, weight, share.x), fmaf(z.y, weight, share.y),
                   fmaf(z.z, weight, share.z), fmaf(z.w, weight, share.w)};
        }
      }
      reinterpret_cast<float4*>(shares)[thread] = share;
    }
    __syncthreads();

    if (thread < kTile) {
      const int64_t index = tile * kTile + thread;
      float moved = 0;
      if (index < p.size) {
        float low_rank = 0;
#pragma unroll 4
        for (int i = 0; kExpands && i < layout.warps; ++i) low_rank += shares[i * kTile + thread];
        if (index >= p.entries[which].offset + p.entries[which].numel) {
          which = find_entry(p.entries, p.entry_count, index);
        }
        const float anchor = __ldg(p.anchor + index);
        const float param = visit<kPass>(p, w, which, index, anchor, low_rank, strength);
        moved = param - anchor;
        if (kPass == Pass::kStep) checksum += hash(param, index);
      }
      delta[thread] = moved;
    }
    __syncthreads();

    if (kProjects) {
      const float4 d = reinterpret_cast<const float4*>(delta)[lane];
#pragma unroll 1
      for (int k = first_row; k < rank; k += row_step) {
        float dots[kGroup];
#pragma unroll
        for (int j = 0; j < kGroup; ++j) {
          const bool cached = kExpands && k < layout.cached_rows;
          const float4 z = Packed<Z>::widen(cached ? cache[(k + j) * kWarp + lane]
                                                   : load_word<Z>(p, k + j, tile, lane));
          dots[j] = fmaf(z.x, d.x, fmaf(z.y, d.y, fmaf(z.z, d.z, z.w * d.w)));
        }
        const float dot = warp_sum_of_four(dots, lane);
        if (const int row = k + owned; owned >= 0 && row < rank) {
          *sum_of(row) = fmaf(dot, load_scale<Z>(p, row, tile), *sum_of(row));
        }
      }
    }
  }

  if (kProjects && owned >= 0) {
    for (int k = first_row + owned; k < rank; k += row_step) *partial(k) = *sum_of(k);
  }
  if (kPass == Pass::kStep) {
    checksum = block_sum(checksum, reinterpret_cast<uint64_t*>(shared + layout.checksums()));
    if (thread == 0) w.checksums[blockIdx.x] = checksum;
  }
}

}  // namespace csqn::cuda
