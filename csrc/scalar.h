// Reading and writing single values of any supported dtype, and the checksum of the parameters.
#pragma once

#include <cstring>

#include "layout.h"

#ifdef __CUDACC__
#include <cuda_fp16.h>
#endif

namespace csqn {

struct BFloat16 {
  uint16_t bits;
};

CSQN_INLINE uint32_t to_bits(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

CSQN_INLINE float from_bits(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

CSQN_INLINE float from_bfloat16(uint16_t bits) { return from_bits(uint32_t{bits} << 16); }

// Rounds to nearest, ties to even, as torch does.
CSQN_INLINE uint16_t to_bfloat16(float value) {
  const uint32_t bits = to_bits(value);
  return value != value ? 0x7FC0 : (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16;
}

// _Float16 is missing from many host compilers, hence the bit arithmetic.
CSQN_INLINE float from_float16(uint16_t bits) {
#ifdef __CUDA_ARCH__
  return __half2float(__ushort_as_half(bits));
#else
  const uint32_t magnitude = bits & 0x7FFF;
  const uint32_t wide = magnitude >= 0x7C00  ? (magnitude << 13) | 0x7F800000
                        : magnitude >= 0x400 ? (magnitude << 13) + (112u << 23)
                                             : to_bits(float(magnitude) * 0x1p-24f);
  return from_bits(wide | (uint32_t{bits} & 0x8000) << 16);
#endif
}

CSQN_INLINE uint16_t to_float16(float value) {
#ifdef __CUDA_ARCH__
  return __half_as_ushort(__float2half_rn(value));
#else
  const uint32_t sign = (to_bits(value) >> 16) & 0x8000;
  const uint32_t magnitude = to_bits(value) & 0x7FFFFFFF;
  if (magnitude > 0x7F800000) return sign | 0x7E00;
  if (magnitude >= to_bits(65520.0f)) return sign | 0x7C00;
  // The spacing of floats in [0.5, 1) is that of subnormal halves, so this sum rounds for us.
  if (magnitude < to_bits(0x1p-14f)) {
    return sign | (to_bits(from_bits(magnitude) + 0.5f) - to_bits(0.5f));
  }
  return sign | (magnitude - (112u << 23) + 0xFFF + ((magnitude >> 13) & 1)) >> 13;
#endif
}

CSQN_INLINE float load(const char* data, Dtype dtype, int64_t position) {
  if (dtype == kFloat32) return reinterpret_cast<const float*>(data)[position];
  const uint16_t bits = reinterpret_cast<const uint16_t*>(data)[position];
  return dtype == kBFloat16 ? from_bfloat16(bits) : from_float16(bits);
}

// Returns the value as it was stored, after rounding.
CSQN_INLINE float store(char* data, Dtype dtype, int64_t position, float value) {
  if (dtype == kFloat32) return reinterpret_cast<float*>(data)[position] = value;
  const uint16_t bits = dtype == kBFloat16 ? to_bfloat16(value) : to_float16(value);
  reinterpret_cast<uint16_t*>(data)[position] = bits;
  return dtype == kBFloat16 ? from_bfloat16(bits) : from_float16(bits);
}

// Two wrapping sums of a hash of (value, position); being integers, they add up in any order.
// The hash is a bijection of the value, so an edit of one parameter always shows. It is not linear,
// so swaps and sign flips cancel only by chance, about once in 2^32 edits at worst.
struct Checksum {
  uint32_t low;
  uint32_t high;
};

CSQN_INLINE void absorb(Checksum& sum, float value, uint32_t position) {
  uint32_t x = to_bits(value) + position * 0x9E3779B1u;
  x = (x ^ (x >> 16)) * 0x85EBCA6Bu;
  x ^= x >> 13;
  sum.low += x;
  x *= 0xC2B2AE35u;
  sum.high += x ^ (x >> 16);
}

}  // namespace csqn
