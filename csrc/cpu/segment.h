// Access to the user's tensors, one piece of a tile at a time.
#pragma once

#include "chunk.h"
#include "simd.h"

namespace csqn::cpu {

constexpr int kBatch = 16;  // tiles at a time, in the passes that do not touch Z

struct Operand {
  char* data;
  const Form& form;
};

// The part of one tensor that lies in a run of tiles.
struct Segment {
  const Entry& entry;
  int64_t entry_index;
  int64_t flat;   // its first index among all N
  int64_t local;  // the same in the tensor
  int slot;       // the same in the run
  int count;
  Operand param, first, second, anchor;
};

CSQN_INLINE Segment segment_of(const Entry* entries, int64_t index, int64_t local, int slot,
                               int count) {
  const Entry& entry = entries[index];
  const Head& head = entry.head;
  const Operand param{head.param, entry.param}, first{head.first, entry.first};
  const Operand second{head.second, entry.second}, anchor{head.anchor, entry.anchor};
  return {entry, index, head.offset + local, local, slot, count, param, first, second, anchor};
}

CSQN_INLINE Operand grad_of(const Live* live, const Segment& s) {
  return {live[s.entry_index].grad, s.entry.grad};
}

CSQN_INLINE const float* diagonal_of(const Segment& s) {
  alignas(64) static const float zeros[kBatch * kTile] = {};
  return s.entry.head.diagonal ? s.entry.head.diagonal + s.local : zeros;
}

CSQN_INLINE void absorb_segment(Checksum& total, const Segment& s, const float* param) {
  Checksum sum = total;
  uint32_t position = uint32_t(s.flat);
  for (int i = 0; i < s.count; ++i) absorb(sum, param[i], position++);
  total = sum;
}

// Calls visit(segment) across some tiles. `cursor` is an entry at or before them, and moves on.
template <typename Visit>
CSQN_INLINE void for_segments(const Problem& p, int64_t first_tile, int64_t end_tile,
                              int64_t& cursor, Visit visit) {
  const int64_t start = first_tile * kTile;
  const int64_t end = end_tile * kTile < p.size ? end_tile * kTile : p.size;
  for (int64_t flat = start; flat < end;) {
    while (p.entries[cursor].head.offset + p.entries[cursor].head.numel <= flat) ++cursor;
    const Head& head = p.entries[cursor].head;
    const int64_t stop = head.offset + head.numel < end ? head.offset + head.numel : end;
    visit(segment_of(p.entries, cursor, flat - head.offset, flat - start, stop - flat));
    flat = stop;
  }
}

// Calls visit(segment) across a chunk, with at most kBatch tiles in each.
template <typename Visit>
CSQN_INLINE void for_batches(const Problem& p, const Chunk& chunk, Visit visit) {
  int64_t cursor = find_entry(p.entries, p.entry_count, chunk.first_tile * kTile);
  for (int64_t tile = chunk.first_tile; tile < chunk.end_tile; tile += kBatch) {
    const int64_t end = tile + kBatch < chunk.end_tile ? tile + kBatch : chunk.end_tile;
    for_segments(p, tile, end, cursor, visit);
  }
}

// Calls visit(i, position in memory) for each element, without a division per element.
template <typename Visit>
CSQN_INLINE void for_positions(const Segment& s, const Operand& operand, Visit visit) {
  if (!operand.form.strided) {
    for (int i = 0; i < s.count; ++i) visit(i, s.local + i);
    return;
  }
  const int64_t last = s.entry.ndim - 1;
  int64_t index[kMaxDims], rest = s.local, position = 0;
  for (int64_t dim = last; dim >= 0; --dim) {
    index[dim] = rest % s.entry.shape[dim];
    rest /= s.entry.shape[dim];
    position += index[dim] * operand.form.strides[dim];
  }
  const int64_t stride = operand.form.strides[last];
  for (int i = 0; i < s.count;) {
    const int64_t left = s.entry.shape[last] - index[last];
    const int run = left < s.count - i ? int(left) : s.count - i;
    for (int j = 0; j < run; ++j) visit(i + j, position + j * stride);
    i += run;
    index[last] += run;
    position += run * stride;
    for (int64_t dim = last; dim > 0 && index[dim] == s.entry.shape[dim]; --dim) {
      position += operand.form.strides[dim - 1] - index[dim] * operand.form.strides[dim];
      index[dim] = 0;
      ++index[dim - 1];
    }
  }
}

template <Dtype kDtype>
static void gather(const Segment& s, const Operand& operand, float* __restrict buffer) {
  const char* data = operand.data;
  if (kDtype == kFloat16 && !operand.form.strided) {
    return widen_halves(reinterpret_cast<const uint16_t*>(data) + s.local, s.count, buffer);
  }
  for_positions(s, operand, [=](int i, int64_t at) { buffer[i] = load(data, kDtype, at); });
}

template <Dtype kDtype>
static void scatter(const Segment& s, const Operand& operand, float* __restrict buffer) {
  char* data = operand.data;
  if (kDtype == kFloat16 && !operand.form.strided) {
    return round_to_halves(buffer, s.count, reinterpret_cast<uint16_t*>(data) + s.local);
  }
  for_positions(s, operand,
                [=](int i, int64_t at) { buffer[i] = store(data, kDtype, at, buffer[i]); });
}

// A segment as contiguous floats: the tensor's own memory where it is that already, else `buffer`.
CSQN_INLINE float* open(const Segment& s, const Operand& operand, float* buffer) {
  if (!operand.data) {
    memset(buffer, 0, s.count * sizeof(float));
  } else if (operand.form.dtype == kBFloat16) {
    gather<kBFloat16>(s, operand, buffer);
  } else if (operand.form.dtype == kFloat16) {
    gather<kFloat16>(s, operand, buffer);
  } else if (operand.form.strided) {
    gather<kFloat32>(s, operand, buffer);
  } else {
    return reinterpret_cast<float*>(operand.data) + s.local;
  }
  return buffer;
}

// Writes back what open() returned, and leaves the rounded values in it.
CSQN_INLINE void close(const Segment& s, const Operand& operand, float* values) {
  if (!operand.data) return;
  if (operand.form.dtype == kBFloat16) {
    scatter<kBFloat16>(s, operand, values);
  } else if (operand.form.dtype == kFloat16) {
    scatter<kFloat16>(s, operand, values);
  } else if (operand.form.strided) {
    scatter<kFloat32>(s, operand, values);
  }
}

}  // namespace csqn::cpu
