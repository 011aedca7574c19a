// The host's part of a step, for either back end. All pointers here are to host memory.
#pragma once

#include <limits>
#include <stdexcept>
#include <vector>

#include "update.h"

namespace csqn {

inline void count_step(const std::vector<uintptr_t>& counters) {
  for (const uintptr_t counter : counters) ++*reinterpret_cast<float*>(counter);
}

inline double step_of(const Entry& entry) {
  if (entry.head.device_step) return std::numeric_limits<double>::infinity();
  if (!entry.host_step) return entry.host_step_bytes;
  return entry.host_step_bytes == 4 ? *reinterpret_cast<const float*>(entry.host_step)
                                    : *reinterpret_cast<const double*>(entry.host_step);
}

// `grads` holds the address of each gradient that exists, and `owners` the index of its entry.
inline void fill_live(const Entry* entries, int64_t count, const std::vector<int64_t>& owners,
                      const std::vector<uintptr_t>& grads, const std::vector<Options>& options,
                      Live* live) {
  Rule rule{};
  int64_t group = -1;
  double step = 0;
  for (int64_t i = 0; i < count; ++i) {
    const Entry& entry = entries[i];
    if (entry.group >= 0 && (entry.group != group || step_of(entry) != step)) {
      rule = make_rule(options.at(group = entry.group), step = step_of(entry));
    }
    live[i] = {nullptr, entry.group < 0 ? Rule{} : rule};
    live[i].rule.shrunk = entry.shrunk ? *entry.shrunk : 1;
  }
  for (size_t i = 0; i < owners.size(); ++i) {
    live[owners[i]].grad = reinterpret_cast<char*>(grads.at(i));
  }
}

}  // namespace csqn
