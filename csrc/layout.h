// The memory layout that Python, the CPU kernels and the CUDA kernels agree on.
//
// The N protected parameters form one flat index space, cut into tiles of kTile. Z is a list of
// blocks, so that a new task copies none of the old ones. Each block is stored tile by tile:
//
//              tile 0                           tile 1
//   values:  | row 0 | row 1 | ... | row K-1  | row 0 | row 1 | ...     each row: kTile values
//   scales:  | s0 s1 ... sK-1                 | s0 s1 ...               int8 only
//
// All that a tile needs of a block is one contiguous piece, which is read from memory once and
// used twice. The last tile is padded with zeros. Parameters stay in torch's own storage, and a
// table of Entry records maps flat indices to them, so a tile may span several tensors.
//
// csqn_ext/kernels/native/records.py packs these records.
#pragma once

#include <cstdint>

// Internal linkage matters: the CPU kernels are compiled once per instruction set, and the linker
// must never pick an AVX-512 copy of a helper for the portable path.
#ifdef __CUDACC__
#define CSQN_INLINE static __host__ __device__ __forceinline__
#else
#define CSQN_INLINE static inline __attribute__((always_inline))
#endif

namespace csqn {

constexpr int kTile = 128;
constexpr int kMaxDims = 6;

enum Dtype : int64_t { kMixed = -1, kFloat32, kBFloat16, kFloat16, kInt8 };
enum Kind : int32_t { kFrozen, kAdam, kAdamW, kSgd, kNesterov };

// How a tensor lies in memory.
struct Form {
  Dtype dtype;
  int64_t strided;  // 0 if contiguous; `strides` is then unused
  int64_t strides[kMaxDims];
};

// All that a plain entry needs, in four vector loads.
struct alignas(16) Head {
  int64_t offset;
  int64_t numel;
  char* anchor;           // contiguous in a Problem
  const float* diagonal;  // contiguous; null reads as zeros
  char* param;
  char* first;               // exp_avg, or the momentum buffer; null reads as zeros
  char* second;              // exp_avg_sq
  const float* device_step;  // the step count, where torch keeps it beside the parameter
};

// One non-empty tensor: what stays the same from step to step. A Problem's entries are sorted by
// offset and cover [0, N) without gaps.
struct Entry {
  Head head;
  Dtype uniform;    // the dtype of all its tensors, if only the anchor may be strided; or kMixed
  float* distance;  // with a basis: its part of the rotated distance, contiguous
  const double* shrunk;  // with a basis, on the host: see Rule
  int64_t group;         // an index into the step's Options; negative if the parameter is only read
  const char* host_step;
  int64_t host_step_bytes;  // 4 or 8; SGD has no count, and 1 here if its buffer is new
  int64_t ndim;
  int64_t shape[kMaxDims];
  Form param, grad, first, second, anchor;
  int64_t padding;
};

// One of the K vectors of Z. In tile t its values start at values + t * pitch * kTile elements,
// and its scale is scales[t * pitch].
struct alignas(16) Row {
  const char* values;
  const float* scales;
  int64_t tiles;  // it is zero from this tile on: those parameters arrived after its task
  int32_t pitch;  // the number of rows in its block
  int32_t sign;
};

CSQN_INLINE int64_t tile_count(int64_t size) { return (size + kTile - 1) / kTile; }

// The entry that holds a flat index.
CSQN_INLINE int64_t find_entry(const Entry* entries, int64_t count, int64_t index) {
  int64_t low = 0, high = count - 1;
  while (low < high) {
    const int64_t middle = (low + high + 1) / 2;
    if (entries[middle].head.offset <= index) {
      low = middle;
    } else {
      high = middle - 1;
    }
  }
  return low;
}

// Where element i of tensor.reshape(-1) lies, in elements from the tensor's start.
CSQN_INLINE int64_t locate(const Entry& entry, const Form& form, int64_t i) {
  if (!form.strided) return i;
  int64_t position = 0;
#ifdef __CUDA_ARCH__
#pragma unroll 1
#endif
  for (int64_t dim = entry.ndim - 1; dim > 0; --dim) {
    position += (i % entry.shape[dim]) * form.strides[dim];
    i /= entry.shape[dim];
  }
  return position + i * form.strides[0];
}

}  // namespace csqn
