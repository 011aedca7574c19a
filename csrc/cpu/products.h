// Matrix products of packed operands, which meanwhile request what the next rows need from memory.
#pragma once

#include "words.h"

namespace csqn::cpu {
namespace {  // see CSQN_INLINE

constexpr int kHeight = 6;                           // rows of one block of a product
constexpr int kWordsPerLine = kLanes == 16 ? 1 : 4;  // that a block adds for each line it requests

// The rows of a tile that will soon be read, in each of some tensors. The products touch only the
// caches, so the memory would idle during them, and the arithmetic during the stages. Requesting a
// line in each round of a product lets the two overlap.
struct Upcoming {
  struct Stream {
    uintptr_t next_row;
    int64_t pitch, bytes;
  } streams[6];
  struct Span {
    uintptr_t at, end;
  } now{};
  int count = 0, stream = 0;
  int64_t row = 0, limit = 0;  // the row that is being requested, and the one to stop at

  // Rows before `first` are read by now, whether or not they were requested.
  void allow(int64_t first, int64_t end) {
    if (row < first) {
      for (int i = 0; i < count; ++i)
        streams[i].next_row += (first - row - (i < stream)) * streams[i].pitch;
      row = first, stream = 0, now = {};
    }
    limit = count ? end : 0;
  }
};

CSQN_INLINE void request_line(Upcoming& u, Upcoming::Span& now) {
  if (__builtin_expect(now.at >= now.end, 0)) {
    if (u.row >= u.limit) return;
    Upcoming::Stream& stream = u.streams[u.stream];
    now = {stream.next_row & ~uintptr_t{63}, stream.next_row + stream.bytes};
    stream.next_row += stream.pitch;
    if (++u.stream == u.count) u.stream = 0, ++u.row;
  }
  __builtin_prefetch(reinterpret_cast<const void*>(now.at), 0, 3);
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
    const auto add_word = [&]() __attribute__((always_inline)) {
      Vec b[kVectors];
#pragma GCC unroll 4
      for (int j = 0; j < kVectors; ++j) b[j] = widen(right + j * kLanes);
#pragma GCC unroll 6
      for (int i = 0; i < kRows; ++i) {
        const Vec a = splat(left[i * apart]);
#pragma GCC unroll 4
        for (int j = 0; j < kVectors; ++j) sums[i][j] = Word::dot(a, b[j], sums[i][j]);
      }
      left += left_step, right += right_step;
    };
    int64_t w = term.depth;
#pragma GCC unroll 1
    for (; w >= kWordsPerLine; w -= kWordsPerLine) {
      request_line(upcoming, now);
#pragma GCC unroll 4
      for (int i = 0; i < kWordsPerLine; ++i) add_word();
    }
#pragma GCC unroll 1
    for (; kWordsPerLine > 1 && w; --w) add_word();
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
  for (int64_t row = 0, left = round_up(p.rows, 2); left; left = round_up(p.rows, 2) - row) {
    if (left == 2) {
      multiply_block<Word, 2, kVectors>(p, row, column, upcoming), row += 2;
    } else if (left == 4 || left == 8) {  // two rows have too few sums to hide the latency
      multiply_block<Word, 4, kVectors>(p, row, column, upcoming), row += 4;
    } else {
      multiply_block<Word, kHeight, kVectors>(p, row, column, upcoming), row += kHeight;
    }
  }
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
