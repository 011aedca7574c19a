// The device memory through which one kernel hands its results to the next, without the host.
#pragma once

#include "../api.h"
#include "../update.h"

namespace csqn::cuda {

struct Header {
  uint64_t checksum;  // of the parameters that `projection` was computed from
  int32_t valid;      // whether there is such a checksum yet
  int32_t stale;      // whether the kernels that recompute u have work to do
};

struct Workspace {
  Header* header;
  uint64_t* checksums;  // per block
  double* energies;     // per block
  float* partials;      // [block][row]: each block's share of u
  float* weights;       // per row: sign * u
  Rule* rules;          // per entry
};

}  // namespace csqn::cuda
