// layers.h on the CPU: the order of the stages, and which thread takes which task.
//
// A large layer is shared by all threads, which meet after each stage. Any other goes through its
// whole step on one thread, whose caches then still hold what the next stage reads.
#include <algorithm>
#include <atomic>

#include "machine.h"

namespace csqn {
namespace {

using namespace cpu;

// The threads that work on one layer.
struct Team {
  int rank, size;
  Arena own;

  void run(Task task, const Job& job, int64_t count) const {
    for (int64_t i = rank; i < count; i += size) task(job, i, own);
    if (size > 1) {
#pragma omp barrier
    }
  }
};

// What a team's threads share about their layer.
struct alignas(64) Progress {
  int64_t turn = 0;
  uint64_t seen = 0, written = 0;
};

// Takes a layer through stages. Each thread of the team has its own.
class Runner {
 public:
  Runner(const Layers& all, const Layer& layer, const Team& team, Arena thin, float* sums,
         Progress& progress)
      : kernels_(*supported()[all.variant].rotation),
        team_(team),
        job_{all, layer, tiling_of(layer), {}, {}, false, nullptr, &progress.turn, 0} {
    job_.thin = thin_of(layer, job_.tiling, thin, sums);
  }

  void run(Stage stage, uint64_t* checksum = nullptr) {
    const Tiling& tiling = job_.tiling;
    job_.stage = stage, job_.checksum = checksum;
    job_.narrow = job_.layer.narrow && stage < Stage::kRecall;
    if (expands(stage, job_.layer)) {
      team_.run(kernels_.mix_columns, job_, tiling.mixed_columns.count);
      team_.run(kernels_.mix_rows, job_, tiling.mixed_rows.count);
    }
    const int64_t tiles = tiling.rows.count * tiling.columns.count;
    team_.run(kernels_.tile, job_, tiles);
    if (projects(stage)) job_.first_turn += tiles;
  }

  // Under FSDP2 each process holds some columns of the bias's row, so that row of P is a sum too.
  void share_bias_row(bool back) const {
    if (job_.layer.bias_place != kBiasRow) return;
    const Tiling& t = job_.tiling;
    float* own = job_.thin.p + (job_.layer.rows.size - 1) * t.p_pitch;
    float* shared = job_.thin.s + t.s_rows * t.s_pitch;
    if (team_.rank == 0) std::copy_n(back ? shared : own, t.p_pitch, back ? own : shared);
  }

 private:
  const RotationKernels& kernels_;
  const Team& team_;
  Job job_;
};

int64_t elements(const Layer& layer) { return layer.rows.size * layer.columns.size; }

int64_t sums_of(const Layer& layer) {
  const Tiling t = tiling_of(layer);
  return t.s_rows * t.s_pitch + (layer.bias_place == kBiasRow ? t.p_pitch : 0);
}

int64_t thin_bytes(const Layer& layer) {
  Arena arena{0};
  thin_of(layer, tiling_of(layer), arena, nullptr);
  return arena.next;
}

int64_t own_bytes(const Layer& layer) {
  Arena arena{0};
  tile_memory(layer, tiling_of(layer), arena);
  return std::max<int64_t>(arena.next, kMixingMatrices * mixing_floats(layer) * sizeof(float));
}

// The layers in the order in which they are taken, and the workspace:
//   [ each thread's own memory | the thin matrices of a shared layer, or of each thread's layer ]
// Under FSDP2 every layer has its own thin matrices.
struct Schedule {
  std::vector<int64_t> order;
  int64_t shared = 0;  // so many at its start
  int64_t own = 0, thin_alone = 0, bytes = 0;
  std::vector<int64_t> thin_starts, sums_starts;

  Schedule(const Layers& all, bool sharded) {
    int64_t total = 0, thin_together = 0, thin_all = 0, sums = 0;
    for (int64_t i = 0; i < all.count; ++i) order.push_back(i), total += elements(all.layers[i]);
    std::stable_sort(order.begin(), order.end(), [&](int64_t a, int64_t b) {
      return elements(all.layers[a]) > elements(all.layers[b]);
    });
    for (const int64_t i : order) {
      const Layer& layer = all.layers[i];
      const bool together = all.threads > 1 && elements(layer) >= kSharedFrom &&
                            elements(layer) * 4 * all.threads > total;
      int64_t& thin = together ? thin_together : thin_alone;
      thin = std::max(thin, thin_bytes(layer));
      own = std::max(own, own_bytes(layer));
      shared += together;
    }
    for (int64_t i = 0; sharded && i < all.count; ++i) {
      thin_starts.push_back(thin_all), thin_all += thin_bytes(all.layers[i]);
      sums_starts.push_back(sums), sums += sums_of(all.layers[i]);
    }
    bytes = own * all.threads +
            (sharded ? thin_all : std::max(thin_together, thin_alone * all.threads));
  }
};

// Calls visit(runner, layer, team, progress) for each layer, on every thread of its team.
template <typename Visit>
void for_layers(const Layers& all, bool sharded, Visit visit) {
  const Schedule schedule(all, sharded);
  const uintptr_t start = reinterpret_cast<uintptr_t>(all.workspace);
  const uintptr_t thin = start + schedule.own * all.threads;
  std::vector<Progress> progress(all.count);
  std::atomic<int64_t> next{schedule.shared};
#pragma omp parallel num_threads(all.threads) if (all.count > 1 || schedule.shared)
  {
    [[maybe_unused]] const FlushSubnormals flush;
    const int thread = thread_number();
    const Arena own{start + schedule.own * thread};
    const auto take_layer = [&](int64_t position, const Team& team, uintptr_t memory) {
      const int64_t i = schedule.order[position];
      const Arena arena{sharded ? thin + schedule.thin_starts[i] : memory};
      float* sums = sharded ? all.sums + schedule.sums_starts[i] : nullptr;
      Runner runner(all, all.layers[i], team, arena, sums, progress[i]);
      visit(runner, all.layers[i], team, progress[i]);
    };
    const Team everyone{thread, thread_count(), own}, alone{0, 1, own};
    for (int64_t position = 0; position < schedule.shared; ++position) {
      take_layer(position, everyone, thin);
    }
    for (int64_t position; (position = next++) < all.count;) {
      take_layer(position, alone, thin + schedule.thin_alone * thread);
    }
  }
}

}  // namespace

int64_t workspace_bytes(const Layers& all, bool sharded) { return Schedule(all, sharded).bytes; }

int64_t sums_size(const Layers& all) {
  int64_t size = 0;
  for (int64_t i = 0; i < all.count; ++i) size += sums_of(all.layers[i]);
  return size;
}

void rotated_step(const Layers& all) {
  const auto step = [&](Runner& runner, const Layer& layer, const Team& team, Progress& progress) {
    bool renew = all.renew[layer.number];
    if (!renew) {
      runner.run(Stage::kGradient, &progress.seen);
      renew = progress.seen != all.checksums[layer.number];
    }
    if (renew) {
      if (layer.precise) runner.run(Stage::kRecall);
      runner.run(Stage::kDistance);
      if (team.rank == 0) all.renew[layer.number] = true;  // by now all have read it
      runner.run(Stage::kSettle);
      runner.run(Stage::kGradient);
    }
    runner.run(Stage::kUpdate);
    runner.run(Stage::kStore, &progress.written);
    if (team.rank == 0) all.checksums[layer.number] = progress.written;
  };
  for_layers(all, false, step);
}

void run_stage(const Layers& all, Stage stage) {
  const auto run = [&](Runner& runner, const Layer& layer, const Team& team, Progress& progress) {
    if (stage >= Stage::kRecall && !all.renew[layer.number]) return;
    if (stage == Stage::kRecall && !layer.precise) return;
    const bool sums_weights = stage == Stage::kCheck || stage == Stage::kStore;
    if (expands(stage, layer)) runner.share_bias_row(true);  // mix_rows reads it, after a barrier
    runner.run(stage, sums_weights ? &progress.seen : nullptr);
    if (projects(stage)) runner.share_bias_row(false);
    if (sums_weights && team.rank == 0) all.checksums[layer.number] = progress.seen;
  };
  for_layers(all, true, run);
}

}  // namespace csqn
