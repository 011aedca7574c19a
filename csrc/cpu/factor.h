// The two products with one tile of Z. They are nearly all of a step's time.
#pragma once

#include "simd.h"
#include "walk.h"

namespace csqn::cpu {

constexpr int kPairs = 4;  // pairs of vectors that a loop over the rows keeps in registers
constexpr int kPair = 2 * kLanes;
constexpr int kStrip = kPairs * kPair;  // the part of a row that fits in them
constexpr int kStrips = kTile / kStrip;

// out = Z[tile] * weights. It makes the first kStrips visits of each row.
template <typename Z, int kVisits>
CSQN_INLINE void expand(const Walk<Z, kVisits> walk, const float* weights, float* out) {
  const uintptr_t *values = walk.values(), *scales = walk.scales();
  for (int strip = 0; strip < kStrips; ++strip) {
    const uintptr_t* pieces = walk.pieces(strip);
    Pair sums[kPairs] = {};
    for (int64_t k = 0; k < walk.rank; ++k) {
      prefetch<Walk<Z, kVisits>::kPieceBytes>(pieces[k]);
      const Z* z = reinterpret_cast<const Z*>(values[k]) + strip * kStrip;
      Vec weight = splat(weights[k]);
      if constexpr (Walk<Z, kVisits>::kScaled)
        weight *= splat(*reinterpret_cast<const float*>(scales[k]));
#pragma GCC unroll 4
      for (int r = 0; r < kPairs; ++r) {
        const Pair pair = widen_pair(z + r * kPair);
        sums[r].first = fmadd(pair.first, weight, sums[r].first);
        sums[r].second = fmadd(pair.second, weight, sums[r].second);
      }
    }
#pragma GCC unroll 4
    for (int r = 0; r < kPairs; ++r) put_pair<Z>(out + strip * kStrip + r * kPair, sums[r]);
  }
}

// lanes[k] += Z[tile][k] * delta, with the sum across lanes left for the end of the chunk. It makes
// the last kStrips visits of each row.
template <typename Z, int kVisits>
CSQN_INLINE void project(const Walk<Z, kVisits> walk, const float* delta, float* lanes) {
  const uintptr_t *values = walk.values(), *scales = walk.scales();
  for (int strip = 0; strip < kStrips; ++strip) {
    const uintptr_t* pieces = walk.pieces(kVisits - kStrips + strip);
    Pair d[kPairs];
#pragma GCC unroll 4
    for (int r = 0; r < kPairs; ++r) d[r] = get_pair<Z>(delta + strip * kStrip + r * kPair);
    for (int64_t k = 0; k < walk.rank; ++k) {
      prefetch<Walk<Z, kVisits>::kPieceBytes>(pieces[k]);
      const Z* z = reinterpret_cast<const Z*>(values[k]) + strip * kStrip;
      Pair pair = widen_pair(z);
      Vec even = pair.first * d[0].first, odd = pair.second * d[0].second;
#pragma GCC unroll 4
      for (int r = 1; r < kPairs; ++r) {
        pair = widen_pair(z + r * kPair);
        even = fmadd(pair.first, d[r].first, even);
        odd = fmadd(pair.second, d[r].second, odd);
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
