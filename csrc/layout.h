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
// csqn_ext/kernels/table.py packs these records. Every field is eight bytes wide.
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

enum Dtype : int64_t { kFloat32, kBFloat16, kFloat16, kInt8 };
enum Kind : int64_t { kFrozen, kAdam, kAdamW, kSgd, kNesterov };

struct Operand {
  char* data;  // null if the tensor does not exist, which reads as zeros
  Dtype dtype;
  int64_t strided;  // 0 if contiguous; `strides` is then unused
  int64_t strides[kMaxDims];
};

// The options of a parameter's group, and its step count.
struct Options {
  Kind kind;
  double lr;
  double beta1;  // SGD: momentum
  double beta2;  // SGD: dampening
  double eps;
  double weight_decay;
  double step;               // counts this step; SGD: 1 if the momentum buffer is new
  const float* device_step;  // replaces `step` where torch keeps the count on the GPU
};

// One non-empty tensor. Entries are sorted by offset and cover [0, N) without gaps.
struct Entry {
  int64_t offset;
  int64_t numel;
  int64_t ndim;
  int64_t shape[kMaxDims];
  Operand param;
  Operand grad;
  Operand first;   // exp_avg, or the momentum buffer
  Operand second;  // exp_avg_sq
  Options options;
};

// One of the K vectors of Z. In tile t its values start at values + t * pitch * kTile elements,
// and its scale is scales[t * pitch].
struct Row {
  const char* values;
  const float* scales;
  int64_t pitch;  // the number of rows in its block
  int64_t tiles;  // it is zero from this tile on: those parameters arrived after its task
  double sign;
};

CSQN_INLINE int64_t tile_count(int64_t size) { return (size + kTile - 1) / kTile; }

// The entry that holds a flat index.
CSQN_INLINE int64_t find_entry(const Entry* entries, int64_t count, int64_t index) {
  int64_t low = 0, high = count - 1;
  while (low < high) {
    const int64_t middle = (low + high + 1) / 2;
    if (entries[middle].offset <= index) {
      low = middle;
    } else {
      high = middle - 1;
    }
  }
  return low;
}

// Where element i of tensor.reshape(-1) lies, in elements from operand.data.
CSQN_INLINE int64_t locate(const Entry& entry, const Operand& operand, int64_t i) {
  if (!operand.strided) return i;
  int64_t position = 0;
  for (int64_t dim = entry.ndim - 1; dim > 0; --dim) {
    position += (i % entry.shape[dim]) * operand.strides[dim];
    i /= entry.shape[dim];
  }
  return position + i * operand.strides[0];
}

}  // namespace csqn
