// Matrix products of packed operands, which meanwhile request what the next rows need from memory.
#pragma once

#include "words.h"

namespace csqn::cpu {
namespace {  // see CSQN_INLINE

constexpr int kHeight = 6;  // rows of one block of a product

// Stretches of memory that will soon be read. The products touch only the caches, so the memory
// would idle during them, and the arithmetic during the stages. This lets the two overlap.
struct Upcoming {
  static constexpr int kMost = 6 * kBand;
  struct Span {
    uintptr_t at, end;
  } spans[kMost], now{};
  int count = 0, taken = 0;

  void clear() { count = taken = 0, now = {}; }
  void add(const void* start, int64_t bytes) {
    spans[count++] = {uintptr_t(start) & ~uintptr_t{63}, uintptr_t(start) + bytes};
  }
};

CSQN_INLINE void request_line(Upcoming& upcoming, Upcoming::Span& now) {
  if (now.at >= now.end) {
    if (upcoming.taken == upcoming.count) return;
    now = upcoming.spans[upcoming.taken++];
  }
  __builtin_prefetch(reinterpret_cast<const void*>(now.at), 0, 2);
  now.at += 64;
}

// left * right, over so many words.
struct Term {
  Left left;
  Right right;
  int64_t depth;
};

enum class Write { kAssign, kAdd, kSubtract };

// The sum of one or two terms. The output has room for an even number of rows, and whole vectors.
struct Product {
  float* out;
  int64_t pitch, rows, columns;
  Write write;
  Term terms[2];
};

// The block whose first element is (row, column). All its sums stay in registers.
template <typename Word, int kRows, int kVectors>
void multiply_block(const Product& p, int64_t row, int64_t column, Upcoming& upcoming) {
  Vec sums[kRows][kVectors];
#pragma GCC unroll 24
  for (int i = 0; i < kRows * kVectors; ++i) sums[i / kVectors][i % kVectors] = Vec{};
  Upcoming::Span now = upcoming.now;
#pragma GCC unroll 1
  for (const Term& term : p.terms) {
    if (!term.depth) continue;
    const int64_t apart = term.left.row, left_step = term.left.step, right_step = term.right.step;
    const float *left = term.left.data + row * apart, *right = term.right.at(0, column);
#pragma GCC unroll 1
    for (int64_t w = term.depth; w; --w, left += left_step, right += right_step) {
      request_line(upcoming, now);
      Vec b[kVectors];
#pragma GCC unroll 4
      for (int j = 0; j < kVectors; ++j) b[j] = widen(right + j * kLanes);
#pragma GCC unroll 6
      for (int i = 0; i < kRows; ++i) {
        const Vec a = splat(left[i * apart]);
#pragma GCC unroll 4
        for (int j = 0; j < kVectors; ++j) sums[i][j] = Word::dot(a, b[j], sums[i][j]);
      }
    }
  }
  upcoming.now = now;
  const int64_t pitch = p.pitch;
  float* const out = p.out + row * pitch + column;
  const auto write = [&](auto combine) __attribute__((always_inline)) {
#pragma GCC unroll 24
    for (int i = 0; i < kRows * kVectors; ++i) {
      float* at = out + i / kVectors * pitch + i % kVectors * kLanes;
      put(at, combine(at, sums[i / kVectors][i % kVectors]));
    }
  };
  if (p.write == Write::kAssign) return write([](const float*, Vec sum) { return sum; });
  const Vec sign = splat(p.write == Write::kAdd ? 1 : -1);
  write([sign](const float* at, Vec sum) { return fmadd(sign, sum, widen(at)); });
}

template <typename Word, int kVectors = kWidth>
void multiply_panel(const Product& p, int64_t column, Upcoming& upcoming) {
  if constexpr (kVectors > 1) {
    if (p.columns - column <= (kVectors - 1) * kLanes) {
      return multiply_panel<Word, kVectors - 1>(p, column, upcoming);
    }
  }
  int64_t row = 0;
  for (; row + kHeight - 1 <= p.rows; row += kHeight) {
    multiply_block<Word, kHeight, kVectors>(p, row, column, upcoming);
  }
  if (p.rows - row > 2) return multiply_block<Word, 4, kVectors>(p, row, column, upcoming);
  if (p.rows > row) multiply_block<Word, 2, kVectors>(p, row, column, upcoming);
}

template <typename Word>
void multiply(const Product& p, Upcoming& upcoming) {
  for (int64_t column = 0; column < p.columns; column += kPanel) {
    multiply_panel<Word>(p, column, upcoming);
  }
}

template <typename Word>
void multiply(const Product& p) {
  Upcoming nothing;
  multiply<Word>(p, nothing);
}

}  // namespace
}  // namespace csqn::cpu
