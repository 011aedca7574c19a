// LoRA's penalty on the CPU. csqn_ext/kernels/adapters.py has the formulas, and the same in torch.
#pragma once

#include "tiling.h"

namespace csqn {

// U^T or V, as r rows along its side of the frozen weight.
struct AdapterSide {
  Side basis;  // it may have one more entry than the rows, for a bias that does not move
  int64_t entry;
  const float* rotated_anchor;  // (r, basis.size)
};

struct Adapter {
  AdapterSide up, down;
  int64_t rank;
  double scaling;
};

struct Adapters {
  const Entry* entries;
  const Live* live;  // per entry
  const Adapter* adapters;
  int64_t count;
  float strength;
  int variant, threads;
  char* workspace;  // workspace_bytes(), aligned to a cache line
};

int64_t workspace_bytes(const Adapters& adapters);

// grad += strength * the gradient of half the energy, for every entry that is not frozen.
void add_gradients(const Adapters& adapters);

namespace cpu {

// A thread's memory for one side of an adapter. Rows of n entries are `pitch` apart.
struct SideMemory {
  int64_t pitch, thin_pitch, gram_pitch;
  float *reflectors, *reflectors_t, *mixing;  // Y, its transpose, and T, all packed
  float *thin, *mixed;                        // (r, k)
  float *rows, *rows_t, *weighted;            // L^T or R, its transpose, and L^T G or R A
  float *gram, *flat;                         // (2r, 2r); the parameter's own r * n entries
};

CSQN_INLINE SideMemory side_memory(const Side& basis, int64_t rank, Arena& arena) {
  const int64_t pitch = round_up(basis.size, kColumnUnit) + 16, k = round_up(basis.directions, 16);
  const int64_t gram_pitch = round_up(2 * rank, 16), rows = 2 * rank + 2;
  return {pitch,
          k,
          gram_pitch,
          take(arena, pitch * k),
          take(arena, pitch * k),
          take(arena, k * k),
          take(arena, rows * k),
          take(arena, rows * k),
          take(arena, rows * pitch),
          take(arena, pitch * gram_pitch),
          take(arena, rows * pitch),
          take(arena, rows * gram_pitch),
          take(arena, rank * pitch)};
}

using AdapterTask = void (*)(const Adapters&, int64_t index, Arena own);

namespace adapters {
extern const AdapterTask portable, avx2, avx512;
}

}  // namespace cpu
}  // namespace csqn
