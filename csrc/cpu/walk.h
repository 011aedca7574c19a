// Where each row of Z lies in the current tile, and what to request from memory meanwhile.
//
// The addresses are kept in arrays and advanced once per tile in vectorized loops. Working them out
// at each visit of a row takes as many instructions as the arithmetic on int8 values does.
#pragma once

#include "chunk.h"

namespace csqn::cpu {

constexpr int kLine = 64;

namespace {  // see CSQN_INLINE

// A pass visits each row kVisits times, and only the first visit would touch memory. So each visit
// requests the next piece of a later tile instead, which keeps the bus busy throughout.
template <typename Z, int kVisits>
struct Walk {
  static_assert(2 + kVisits <= kMaxAddresses);
  static constexpr int kRowBytes = kTile * sizeof(Z);
  static constexpr int kPieceBytes = kRowBytes / kVisits;
  static constexpr bool kScaled = sizeof(Z) == 1;

  const Problem& p;
  int64_t rank;
  uintptr_t* addresses;  // [pieces to prefetch | values | scales]
  uintptr_t* strides;    // the same, in bytes per tile
  int64_t valid_until = 0;

  Walk(const Problem& problem, const Chunk& chunk)
      : p(problem),
        rank(problem.rank),
        addresses(chunk.addresses),
        strides(chunk.addresses + kMaxAddresses * rank) {}

  const uintptr_t* pieces(int visit) const { return addresses + visit * rank; }
  const uintptr_t* values() const { return addresses + kVisits * rank; }
  const uintptr_t* scales() const { return addresses + (kVisits + 1) * rank; }

  // Tiles are taken in order.
  void move_to(int64_t tile) {
    if (tile >= valid_until) return start_at(tile);
    uintptr_t* address = addresses;
    const uintptr_t* stride = strides;
    const int64_t count = (kVisits + 1 + kScaled) * rank;
#pragma omp simd
    for (int64_t i = 0; i < count; ++i) address[i] += stride[i];
  }

 private:
  // A row that has ended stays on a tile of zeros.
  void start_at(int64_t tile) {
    alignas(kLine) static const float zeros[kTile] = {};
    const int64_t lookahead = rank * kRowBytes < 16384 ? 2 : 1;
    valid_until = INT64_MAX;
    for (int64_t k = 0; k < rank; ++k) {
      const Row& row = p.rows[k];
      const bool live = tile < row.tiles;
      if (live && row.tiles < valid_until) valid_until = row.tiles;
      const auto set = [&](int64_t slot, const void* start, int64_t bytes, int64_t offset) {
        strides[slot] = live ? row.pitch * bytes : 0;
        addresses[slot] = uintptr_t(live ? start : zeros) + tile * strides[slot] + offset;
      };
      set(kVisits * rank + k, row.values, kRowBytes, 0);
      set((kVisits + 1) * rank + k, row.scales, sizeof(float), 0);
      const int64_t ahead = live ? lookahead * row.pitch * kRowBytes : 0;
      for (int i = 0; i < kVisits; ++i) {
        set(k * kVisits + i, row.values, kRowBytes, ahead + i * kPieceBytes);
      }
    }
  }
};

}  // namespace

// A prefetch never faults, so it may run past the end of an array.
template <int kBytes>
CSQN_INLINE void prefetch(uintptr_t address) {
#pragma GCC unroll 8
  for (int i = 0; i < kBytes; i += kLine) {
    __builtin_prefetch(reinterpret_cast<const void*>(address + i), 0, 3);
  }
}

}  // namespace csqn::cpu
