// What the drivers need of the machine: its instruction sets, its threads, and its float mode.
#pragma once

#include "adapters.h"
#include "chunk.h"
#include "tiling.h"

#ifdef _OPENMP
#include <omp.h>
#endif
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace csqn::cpu {

struct Variant {
  const char* name;
  const Kernels* flat;
  const RotationKernels* rotation;
  AdapterTask adapter;
};

// Best first.
inline const std::vector<Variant>& supported() {
  static const auto list = [] {
    std::vector<Variant> found;
#ifdef __x86_64__
    // Every processor with AVX2 has F16C too.
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq")) {
      found.push_back({"avx512", &avx512, &rotation::avx512, adapters::avx512});
#ifdef CSQN_HAS_AVX512BF16
      // Its dot product doubles the rate on AMD. On Intel's Emerald Rapids it halves it, by the
      // figures in github.com/libxsmm/tpp-mlir/pull/1025.
      if (__builtin_cpu_supports("avx512bf16")) {
        found.insert(__builtin_cpu_is("amd") ? found.begin() : found.end(),
                     {"avx512bf16", &avx512, &rotation::avx512bf16, adapters::avx512});
      }
#endif
    }
    if (has_avx2) found.push_back({"avx2", &avx2, &rotation::avx2, adapters::avx2});
#endif
    found.push_back({"portable", &portable, &rotation::portable, adapters::portable});
    return found;
  }();
  return list;
}

#ifdef _OPENMP
inline int thread_number() { return omp_get_thread_num(); }
inline int thread_count() { return omp_get_num_threads(); }
#else
inline int thread_number() { return 0; }
inline int thread_count() { return 1; }
#endif

// Adam's moments of a dead unit decay into subnormals and stay there, and x86 takes a microcode
// trap for each. Values under 1.2e-38 therefore count as zero while a kernel runs.
struct FlushSubnormals {
#ifdef __x86_64__
  const unsigned saved = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

}  // namespace csqn::cpu
