// The stages of api.h's panel_stage, for one chunk.
#pragma once

#include "segment.h"

namespace csqn::cpu {

// Calls visit(index in the segment, count, panel, row, column) for each run within a row.
template <typename Visit>
CSQN_INLINE void for_runs(const Segment& s, Visit visit) {
  const Patch& patch = s.entry.patch;
  int64_t row = s.local / patch.columns, column = s.local % patch.columns;
  for (int i = 0; i < s.count; ++row, column = 0) {
    const int count = patch.columns - column < s.count - i ? patch.columns - column : s.count - i;
    visit(i, count, patch.data + row * patch.pitch + column, row, column);
    i += count;
  }
}

static void load_panel(const Problem& p, Chunk& chunk) {
  alignas(64) float buffers[3][kBatch * kTile];
  for_batches(p, chunk, [&](const Segment& s) {
    const float decay = chunk.rules[s.entry_index].coupled_decay;
    const float *param = open(s, s.param, buffers[0]), *grad = open(s, grad_of(p, s), buffers[1]);
    const float* anchor = p.anchor + s.flat + s.entry.head.shift;
    const Operand kept{s.entry.residual, s.entry.residual_form};
    const float* residual = kept.data ? open(s, kept, buffers[2]) : nullptr;
    for_runs(s, [&](int at, int count, float* panel, int64_t, int64_t) {
#pragma omp simd
      for (int i = 0; i < count; ++i) panel[i] = mul_add(decay, param[at + i], grad[at + i]);
      if (chunk.strength == 0) return;
      float* distance = panel + s.entry.patch.plane;
#pragma omp simd
      for (int i = 0; i < count; ++i) distance[i] = param[at + i] - anchor[at + i];
      for (int i = 0; residual && i < count; ++i) distance[i] += residual[at + i];
    });
  });
}

static void update_panel(const Problem& p, Chunk& chunk) {
  alignas(64) float buffers[2][kBatch * kTile];
  for_batches(p, chunk, [&](const Segment& s) {
    const Rule rule = chunk.rules[s.entry_index];
    const Patch& patch = s.entry.patch;
    float *first = open(s, s.first, buffers[0]), *second = open(s, s.second, buffers[1]);
    for_runs(s, [&](int at, int count, float* panel, int64_t row, int64_t column) {
      if (rule.kind == kFrozen) return void(memset(panel, 0, count * sizeof(float)));
      const float pull = chunk.strength * patch.row_values[row];
      const float* values = patch.column_values + column;
      const float* distance = chunk.strength == 0 ? values : panel + patch.plane;
#pragma omp simd
      for (int i = 0; i < count; ++i) {
        const float grad = mul_add(pull * values[i], distance[i], panel[i]);
        panel[i] = -rule.step_size * adam_direction(rule, grad, first[at + i], second[at + i]);
      }
    });
    close(s, s.first, first);
    close(s, s.second, second);
  });
}

static void store_panel(const Problem& p, Chunk& chunk) {
  alignas(64) float buffers[2][kBatch * kTile];
  for_batches(p, chunk, [&](const Segment& s) {
    if (chunk.rules[s.entry_index].kind == kFrozen) return;
    const float shrink = chunk.rules[s.entry_index].shrink;
    float* param = open(s, s.param, buffers[0]);
    for_runs(s, [&](int at, int count, const float* move, int64_t, int64_t) {
#pragma omp simd
      for (int i = 0; i < count; ++i) param[at + i] = mul_add(shrink, param[at + i], move[i]);
    });
    const Operand kept{s.entry.residual, s.entry.residual_form};
    if (!kept.data) return close(s, s.param, param);
    float* residual = open(s, kept, buffers[1]);
    for (int i = 0; i < s.count; ++i) residual[i] = param[i] += residual[i];
    close(s, s.param, param);
    for (int i = 0; i < s.count; ++i) residual[i] -= param[i];
    close(s, kept, residual);
  });
}

}  // namespace csqn::cpu
