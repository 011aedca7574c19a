// The update rules of torch.optim.Adam, AdamW and SGD, for one element, on both back ends.
#pragma once

#include <math.h>

#include "layout.h"

namespace csqn {

// The options of a parameter group.
struct Options {
  Kind kind;
  double lr;
  double beta1;  // SGD: momentum
  double beta2;  // SGD: dampening
  double eps;
  double weight_decay;
};

// Options, reduced once per tensor and step to the float32 coefficients that an element needs.
struct Rule {
  Kind kind;
  float coupled_decay;  // added to the gradient, times the parameter
  float shrink;         // AdamW: 1 - lr * weight_decay
  float shrunk;         // the product of the earlier steps' `shrink` since the last renewal
  float keep_first, gain_first;
  float keep_second, gain_second;
  float step_size;
  float unbias_second;  // 1 / sqrt(1 - beta2^step)
  float eps;
  float direct, buffered;  // SGD moves along direct * gradient + buffered * momentum buffer
  float log_beta1, log_beta2;
};

// What changes about an entry from step to step.
struct alignas(16) Live {
  char* grad;  // null reads as zeros
  Rule rule;
};

CSQN_INLINE float mul_add(float a, float b, float c) {
#if defined(__FMA__) || defined(__aarch64__) || defined(__CUDA_ARCH__)
  return fmaf(a, b, c);
#else
  return a * b + c;
#endif
}

CSQN_INLINE bool is_adam(Kind kind) { return kind == kAdam || kind == kAdamW; }

// `step` counts this step. It is infinite where only the device knows it; see `unbiased`.
CSQN_INLINE Rule make_rule(const Options& o, double step) {
  Rule rule{};
  rule.kind = o.kind;
  rule.coupled_decay = o.kind == kAdamW ? 0 : o.weight_decay;
  rule.shrink = o.kind == kAdamW ? 1 - o.lr * o.weight_decay : 1;
  rule.keep_first = o.beta1;
  if (is_adam(o.kind)) {
    rule.gain_first = 1 - o.beta1;
    rule.keep_second = o.beta2;
    rule.gain_second = 1 - o.beta2;
    rule.step_size = o.lr / (1 - pow(o.beta1, step));
    rule.unbias_second = 1 / sqrt(1 - pow(o.beta2, step));
    rule.eps = o.eps;
    rule.log_beta1 = log(o.beta1);
    rule.log_beta2 = log(o.beta2);
  } else {
    // torch starts the buffer from the undamped gradient, and ignores dampening without momentum.
    rule.gain_first = step == 1 || o.beta1 == 0 ? 1 : 1 - o.beta2;
    rule.step_size = o.lr;
    rule.direct = o.kind == kNesterov ? 1 : 0;
    rule.buffered = o.kind == kNesterov ? o.beta1 : 1;
  }
  return rule;
}

// Adds Adam's bias correction, if the host has left it to the device.
CSQN_INLINE Rule unbiased(Rule rule, const float* device_step) {
  if (device_step) {
    rule.step_size /= -expm1f(*device_step * rule.log_beta1);
    rule.unbias_second = 1 / sqrtf(-expm1f(*device_step * rule.log_beta2));
  }
  return rule;
}

// Updates the moments, and returns the direction that Adam moves against.
CSQN_INLINE float adam_direction(const Rule& r, float grad, float& first, float& second) {
  first = mul_add(r.gain_first, grad - first, first);
  second = mul_add(r.gain_second * grad, grad, r.keep_second * second);
  return first / mul_add(sqrtf(second), r.unbias_second, r.eps);
}

CSQN_INLINE float adam(const Rule& r, float param, float grad, float& first, float& second) {
  const float direction = adam_direction(r, mul_add(r.coupled_decay, param, grad), first, second);
  return mul_add(-r.step_size, direction, r.shrink * param);
}

CSQN_INLINE float sgd(const Rule& r, float param, float grad, float& first) {
  grad = mul_add(r.coupled_decay, param, grad);
  first = mul_add(r.gain_first, grad, r.keep_first * first);
  return mul_add(-r.step_size, mul_add(r.direct, grad, r.buffered * first), param);
}

// One element of strength * B d, given that element of Z diag(sign) u.
CSQN_INLINE float penalty_gradient(float strength, float diagonal, float delta, float low_rank) {
  return strength * mul_add(diagonal, delta, low_rank);
}

}  // namespace csqn
