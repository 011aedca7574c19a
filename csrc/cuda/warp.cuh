// Vector loads of Z, and sums across a warp or a block in a fixed order.
#pragma once

#include <runtime.cuh>

#include "../scalar.h"

namespace csqn::cuda {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xFFFFFFFFu;
constexpr int kQuad = kTile / kWarp;
static_assert(kQuad == 4, "a warp reads one row of a tile with one vector load per lane");

// Four stored values, as the one word that loads them.
template <typename Z>
struct Packed;

template <>
struct Packed<float> {
  using Word = float4;
  static __device__ __forceinline__ float4 widen(Word word) { return word; }
};

template <>
struct Packed<BFloat16> {
  using Word = uint2;
  static __device__ __forceinline__ float4 widen(Word word) {
    return {from_bits(word.x << 16), from_bits(word.x & 0xFFFF0000u), from_bits(word.y << 16),
            from_bits(word.y & 0xFFFF0000u)};
  }
};

template <>
struct Packed<int8_t> {
  using Word = uint32_t;
  // Integer-to-float conversion runs at a quarter of the FMA rate or less, which would cap int8
  // below the memory's speed. A byte b + 128 in the mantissa of 2^23 needs only a subtraction.
  static __device__ __forceinline__ float4 widen(Word word) {
    const uint32_t biased = word ^ 0x80808080u;
    const auto byte = [biased](unsigned i) {
      return from_bits(__byte_perm(biased, 0x4B000000u, 0x7440u + i)) - (0x1p23f + 128);
    };
    return {byte(0), byte(1), byte(2), byte(3)};
  }
};

template <typename T>
__device__ __forceinline__ T warp_sum(T value) {
#pragma unroll
  for (int mask = kWarp / 2; mask > 0; mask /= 2) value += __shfl_xor_sync(kAllLanes, value, mask);
  return value;
}

// Four sums across the warp in 6 shuffles, not 20: each of the first two rounds also halves the
// number of values that a lane carries. Lanes 8i to 8i + 7 return the sum of values[i].
__device__ __forceinline__ float warp_sum_of_four(const float (&values)[4], int lane) {
  const auto exchange = [lane](float low, float high, int mask) {
    const bool upper = lane & mask;
    return (upper ? high : low) + __shfl_xor_sync(kAllLanes, upper ? low : high, mask);
  };
  const float even = exchange(values[0], values[2], 16);
  const float odd = exchange(values[1], values[3], 16);
  float sum = exchange(even, odd, 8);
#pragma unroll
  for (int mask = 4; mask > 0; mask /= 2) sum += __shfl_xor_sync(kAllLanes, sum, mask);
  return sum;
}

// The sum over the block, valid in thread 0. `slots` is shared memory, one T per warp.
template <typename T>
__device__ __forceinline__ T block_sum(T value, T* slots) {
  value = warp_sum(value);
  if (threadIdx.x % kWarp == 0) slots[threadIdx.x / kWarp] = value;
  __syncthreads();
  for (unsigned warp = 1; threadIdx.x == 0 && warp < blockDim.x / kWarp; ++warp) {
    value += slots[warp];
  }
  return value;
}

// Checksums travel as one 64-bit integer. Its sum wraps too, so it does not depend on the order.
__device__ __forceinline__ uint64_t hash(float value, int64_t index) {
  Checksum sum{};
  absorb(sum, value, uint32_t(index));
  return uint64_t{sum.high} << 32 | sum.low;
}

}  // namespace csqn::cuda
