// A float vector of the width that the compiler flags allow, and widening loads of stored Z.
#pragma once

#include "../scalar.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace csqn::cpu {

#if defined(__AVX512F__)

using Vec = __m512;
CSQN_INLINE Vec splat(float x) { return _mm512_set1_ps(x); }
CSQN_INLINE Vec fmadd(Vec a, Vec b, Vec c) { return _mm512_fmadd_ps(a, b, c); }
CSQN_INLINE Vec widen(const BFloat16* p) {
  const __m256i raw = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(p));
  return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_cvtepu16_epi32(raw), 16));
}
CSQN_INLINE Vec widen(const int8_t* p) {
  const __m128i raw = _mm_loadu_si128(reinterpret_cast<const __m128i*>(p));
  return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(raw));
}

#elif defined(__AVX2__)

using Vec = __m256;
CSQN_INLINE Vec splat(float x) { return _mm256_set1_ps(x); }
CSQN_INLINE Vec fmadd(Vec a, Vec b, Vec c) { return _mm256_fmadd_ps(a, b, c); }
CSQN_INLINE Vec widen(const BFloat16* p) {
  const __m128i raw = _mm_loadu_si128(reinterpret_cast<const __m128i*>(p));
  return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvtepu16_epi32(raw), 16));
}
CSQN_INLINE Vec widen(const int8_t* p) {
  const __m128i raw = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(p));
  return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(raw));
}

#else  // GCC's and Clang's generic vectors, which become SSE2 or NEON

typedef float Vec __attribute__((vector_size(16)));
CSQN_INLINE Vec splat(float x) { return Vec{x, x, x, x}; }
CSQN_INLINE Vec fmadd(Vec a, Vec b, Vec c) { return a * b + c; }
CSQN_INLINE Vec widen(const BFloat16* p) {
  typedef uint16_t Narrow __attribute__((vector_size(8)));
  typedef uint32_t Wide __attribute__((vector_size(16)));
  Narrow raw;
  memcpy(&raw, p, sizeof raw);
  return Vec(__builtin_convertvector(raw, Wide) << 16);
}
CSQN_INLINE Vec widen(const int8_t* p) {
  typedef int32_t Wide __attribute__((vector_size(16)));
  return __builtin_convertvector((Wide{p[0], p[1], p[2], p[3]}), Vec);
}

#endif

constexpr int kLanes = sizeof(Vec) / sizeof(float);

CSQN_INLINE Vec widen(const float* p) {
  Vec v;
  memcpy(&v, p, sizeof v);
  return v;
}

CSQN_INLINE void put(float* p, Vec v) { memcpy(p, &v, sizeof v); }

}  // namespace csqn::cpu
