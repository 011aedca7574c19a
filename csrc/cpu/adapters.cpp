// One adapter's penalty, in float32. Compiled once per instruction set, named by CSQN_ISA.
#include "adapters.h"

#include "products.h"
#include "segment.h"

namespace csqn::cpu {
namespace {

constexpr int kPiece = kBatch * kTile;

// Without gaps between them. It writes whole vectors, up to kLanes floats past their end.
void copy_rows(const Matrix m, float* to) {
  for (int64_t r = 0; r < m.rows; ++r) {
    for (int64_t c = 0; c < m.columns; c += kLanes)
      put(to + r * m.columns + c, widen(m.data + r * m.pitch + c));
  }
}

// U^T or V of one adapter. U lies in memory as its transpose.
class Half {
 public:
  Half(const Adapters& all, const AdapterSide& side, int64_t rank, bool is_up, Arena& own,
       Upcoming& upcoming)
      : all_(all),
        side_(side),
        rank_(rank),
        size_(side.basis.size),
        k_(side.basis.directions),
        width_(all.entries[side.entry].head.numel / rank),
        is_up_(is_up),
        m_(side_memory(side.basis, rank, own)),
        upcoming_(upcoming) {}

  // Makes L^T = [U^T - U0^T ; U0^T] or R = [V ; V - V0] in the basis, and their Gram matrix.
  void weigh() const {
    const Matrix y{side_.basis.reflectors, k_, size_, k_};
    if (k_ % kLanes) pack_right<Wide>(y, in_rows(m_.reflectors, k_));
    pack_right_transposed<Wide>(y, in_panels(m_.reflectors_t, k_));
    read_move();
    rotate(true);
    for (int64_t r = 0; r < rank_; ++r) {
      const float *anchor = side_.rotated_anchor + r * size_, *values = side_.basis.values;
      float *upper = m_.rows + r * m_.pitch, *lower = upper + rank_ * m_.pitch;
      float *weighted_upper = m_.weighted + r * m_.pitch,
            *weighted_lower = weighted_upper + rank_ * m_.pitch;
      const int64_t size = size_;
      memcpy(lower, is_up_ ? anchor : upper, size * sizeof(float));
      const float share = is_up_ ? 0 : 1;
#pragma omp simd
      for (int64_t i = 0; i < size; ++i) {
        weighted_upper[i] = values[i] * (upper[i] = mul_add(share, anchor[i], upper[i]));
        weighted_lower[i] = values[i] * lower[i];
      }
    }
    const Right rows_t = pack_right_transposed<Wide>({m_.rows, m_.pitch, 2 * rank_, size_},
                                                     in_rows(m_.rows_t, 2 * rank_));
    const Term term{{m_.weighted, m_.pitch, 1}, rows_t, size_};
    multiply<Wide>({m_.gram, m_.gram_pitch, 2 * rank_, 2 * rank_, Write::kAssign, {term}},
                   upcoming_);
  }

  // What the other half's weighted rows are multiplied by: U^T G L, or V A R^T. It is (r, 2r).
  Left coefficients() const {
    for (int64_t i = 0; is_up_ && i < rank_ * m_.gram_pitch; ++i)
      m_.gram[i] += m_.gram[rank_ * m_.gram_pitch + i];
    return {m_.gram, m_.gram_pitch, 1};
  }

  void add_gradient(const Left& coefficients, float factor) const {
    if (all_.entries[side_.entry].group < 0) return;
    const Term term{coefficients, {m_.weighted, m_.pitch, kPanel}, 2 * rank_};
    multiply<Wide>({m_.rows, m_.pitch, rank_, size_, Write::kAssign, {term}}, upcoming_);
    rotate(false);
    const Matrix rows{m_.rows, m_.pitch, rank_, width_};
    if (is_up_) {
      const Right t = pack_right_transposed<Wide>(rows, in_rows(m_.rows_t, rank_));
      copy_rows({t.data, t.step, width_, rank_}, m_.flat);
    } else {
      copy_rows(rows, m_.flat);
    }
    for_pieces([&](const Segment& s, const float* added, float* buffer) {
      float* grad = open(s, grad_of(all_.live, s), buffer);
#pragma omp simd
      for (int i = 0; i < s.count; ++i) grad[i] = mul_add(factor, added[i], grad[i]);
      close(s, grad_of(all_.live, s), grad);
    });
  }

 private:
  // Calls visit(segment, its part of `flat`, room for two pieces) across the parameter.
  template <typename Visit>
  void for_pieces(Visit visit) const {
    alignas(64) float buffer[2 * kPiece];
    for (int64_t start = 0; start < rank_ * width_; start += kPiece) {
      const int count = least(kPiece, rank_ * width_ - start);
      visit(segment_of(all_.entries, side_.entry, start, 0, count), m_.flat + start, buffer);
    }
  }

  // The first r rows become the distance from the anchor.
  void read_move() const {
    for_pieces([](const Segment& s, float* move, float* buffer) {
      const float *param = open(s, s.param, buffer), *anchor = open(s, s.anchor, buffer + kPiece);
#pragma omp simd
      for (int i = 0; i < s.count; ++i) move[i] = param[i] - anchor[i];
    });
    const Right rows{m_.rows, m_.pitch, kPanel};
    if (is_up_) pack_right_transposed<Wide>({m_.flat, rank_, width_, rank_}, rows);
    if (!is_up_) pack_right<Wide>({m_.flat, width_, rank_, width_}, rows);
    for (int64_t r = 0; width_ < size_ && r < rank_; ++r) m_.rows[r * m_.pitch + width_] = 0;
  }

  // The first r rows, into the basis or out of it.
  void rotate(bool inward) const {
    const Matrix t{side_.basis.mixing, k_, k_, k_};
    const Right mixing = inward ? pack_right<Wide>(t, in_rows(m_.mixing, k_))
                                : pack_right_transposed<Wide>(t, in_rows(m_.mixing, k_));
    float* y = k_ % kLanes ? m_.reflectors : const_cast<float*>(side_.basis.reflectors);
    const Term project{{m_.rows, m_.pitch, 1}, in_rows(y, k_), size_};
    const Term mix{{m_.thin, m_.thin_pitch, 1}, mixing, k_};
    const Term expand{{m_.mixed, m_.thin_pitch, 1}, in_panels(m_.reflectors_t, k_), k_};
    multiply<Wide>({m_.thin, m_.thin_pitch, rank_, k_, Write::kAssign, {project}}, upcoming_);
    multiply<Wide>({m_.mixed, m_.thin_pitch, rank_, k_, Write::kAssign, {mix}}, upcoming_);
    multiply<Wide>({m_.rows, m_.pitch, rank_, size_, Write::kSubtract, {expand}}, upcoming_);
  }

  const Adapters& all_;
  const AdapterSide& side_;
  const int64_t rank_, size_, k_, width_;
  const bool is_up_;
  const SideMemory m_;
  Upcoming& upcoming_;
};

void add_adapter_gradients(const Adapters& all, int64_t index, Arena own) {
  Upcoming upcoming;  // the next adapter's bases and anchors, which are most of what it reads
  for (int i = 0; i < 2 && index + 1 < all.count; ++i) {
    const Adapter& adapter = all.adapters[index + 1];
    const AdapterSide& side = i ? adapter.down : adapter.up;
    const Side& next = side.basis;
    const int64_t row = next.directions * sizeof(float);
    upcoming.streams[upcoming.count++] = {uintptr_t(next.reflectors), 0, next.size * row};
    upcoming.streams[upcoming.count++] = {uintptr_t(next.mixing), 0, next.directions * row};
    upcoming.streams[upcoming.count++] = {uintptr_t(side.rotated_anchor), 0,
                                          adapter.rank * next.size * 4};
  }
  upcoming.allow(0, 1);
  const Adapter& adapter = all.adapters[index];
  const Half up(all, adapter.up, adapter.rank, true, own, upcoming);
  const Half down(all, adapter.down, adapter.rank, false, own, upcoming);
  up.weigh(), down.weigh();
  const float factor = all.strength * adapter.scaling * adapter.scaling;
  up.add_gradient(down.coefficients(), factor);
  down.add_gradient(up.coefficients(), factor);
}

}  // namespace

const AdapterTask adapters::CSQN_ISA = add_adapter_gradients;

}  // namespace csqn::cpu
