// The two products with one tile of Z. They are nearly all of a step's time.
#pragma once

#include "simd.h"
#include "walk.h"

namespace csqn::cpu {

constexpr int kRegisters = 8;                // vectors that a loop over the rows keeps live
constexpr int kStrip = kRegisters * kLanes;  // the part of a row that fits in them
constexpr int kStrips = kTile / kStrip;

// out = Z[tile] * weights. It makes the first kStrips visits of each row.
template <typename Z, int kVisits>
CSQN_INLINE void expand(const Walk<Z, kVisits> walk, const float* weights, float* out) {
  const uintptr_t *values = walk.values(), *scales = walk.scales();
  for (int strip = 0; strip < kStrips; ++strip) {
    const uintptr_t* pieces = walk.pieces(strip);
    Vec sums[kRegisters] = {};
    for (int64_t k = 0; k < walk.rank; ++k) {
      prefetch<Walk<Z, kVisits>::kPieceBytes>(pieces[k]);
      const Z* z = reinterpret_cast<const Z*>(values[k]) + strip * kStrip;
      Vec weight = splat(weights[k]);
      if constexpr (Walk<Z, kVisits>::kScaled)
        weight *= splat(*reinterpret_cast<const float*>(scales[k]));
#pragma GCC unroll 8
      for (int r = 0; r < kRegisters; ++r) sums[r] = fmadd(widen(z + r * kLanes), weight, sums[r]);
    }
#pragma GCC unroll 8
    for (int r = 0; r < kRegisters; ++r) put(out + strip * kStrip + r * kLanes, sums[r]);
  }
}

// lanes[k] += Z[tile][k] * delta, with the sum across lanes left for the end of the chunk. It makes
// the last kStrips visits of each row.
template <typename Z, int kVisits>
CSQN_INLINE void project(const Walk<Z, kVisits> walk, const float* delta, float* lanes) {
  const uintptr_t *values = walk.values(), *scales = walk.scales();
  for (int strip = 0; strip < kStrips; ++strip) {
    const uintptr_t* pieces = walk.pieces(kVisits - kStrips + strip);
    Vec d[kRegisters];
#pragma GCC unroll 8
    for (int r = 0; r < kRegisters; ++r) d[r] = widen(delta + strip * kStrip + r * kLanes);
    for (int64_t k = 0; k < walk.rank; ++k) {
      prefetch<Walk<Z, kVisits>::kPieceBytes>(pieces[k]);
      const Z* z = reinterpret_cast<const Z*>(values[k]) + strip * kStrip;
      Vec even = widen(z) * d[0], odd = widen(z + kLanes) * d[1];
#pragma GCC unroll 4
      for (int r = 2; r < kRegisters; r += 2) {
        even = fmadd(widen(z + r * kLanes), d[r], even);
        odd = fmadd(widen(z + (r + 1) * kLanes), d[r + 1], odd);
      }
      float* sum = lanes + k * kLanes;
      if constexpr (Walk<Z, kVisits>::kScaled) {
        prefetch<kLine>(scales[k] + 4 * kLine);
        put(sum, fmadd(even + odd, splat(*reinterpret_cast<const float*>(scales[k])), widen(sum)));
      } else {
        put(sum, even + odd + widen(sum));
      }
    }
  }
}

}  // namespace csqn::cpu
