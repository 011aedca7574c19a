// layers.h and adapters.h on the CPU: the order of the stages, and which thread takes which task.
//
// A layer goes through its whole step on one thread, whose caches then still hold what the next
// stage reads. One that would leave the others idle is shared by all, which meet after each stage.
#include <algorithm>
#include <atomic>
#include <numeric>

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
  double energy = 0;
};

// Takes a layer through stages. Each thread of the team has its own.
class Runner {
 public:
  Runner(const Layers& all, const Layer& layer, const Team& team, Arena thin, float* sums,
         Progress& progress)
      : kernels_(*supported()[all.variant].rotation),
        team_(team),
        job_{all,   layer,   tiling_of(layer), {}, {},
             false, nullptr, &progress.turn,   0,  &progress.energy} {
    job_.thin = thin_of(layer, job_.tiling, thin, sums);
  }

  void run(Stage stage, uint64_t* checksum = nullptr) {
    const Tiling& tiling = job_.tiling;
    job_.stage = stage, job_.checksum = checksum;
    const Layer& layer = job_.layer;
    job_.narrow =
        layer.narrow && stage < Stage::kRecall && !(layer.precise && job_.all.renew[layer.number]);
    if (expands(stage, layer)) {
      team_.run(kernels_.mix_columns, job_, tiling.mixed_columns.count);
      team_.run(kernels_.mix_rows, job_, tiling.mixed_rows.count);
    }
    const int64_t tiles = tiling.rows.count * tiling.columns.count;
    team_.run(kernels_.tile, job_, tiles);
    if (takes_turns(job_)) job_.first_turn += tiles;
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

// How many of the largest layers to share, for the shortest step. Sharing a layer takes about a
// quarter more work, since the threads wait for each other and fetch from each other's caches.
int64_t layers_to_share(const Layers& all, const std::vector<int64_t>& order) {
  double rest = 0, spent = 0, shortest = HUGE_VAL;
  for (const int64_t i : order) rest += elements(all.layers[i]);
  int64_t best = 0;
  for (int64_t count = 0; count <= all.count; ++count) {
    const double next = count < all.count ? elements(all.layers[order[count]]) : 0;
    if (const double time = spent + std::max(next, rest / all.threads); time < shortest) {
      shortest = time, best = count;
    }
    if (next < kSharedFrom) break;
    const Tiling t = tiling_of(all.layers[order[count]]);
    spent += 1.25 * next / least(all.threads, t.rows.count * t.columns.count), rest -= next;
  }
  return best;
}

// The layers, largest first, and where everything lies in the workspace:
//   [ each thread's own memory | the thin matrices of a shared layer, or of each thread's layer ]
// Under FSDP2 every layer has its own thin matrices.
struct Schedule {
  std::vector<int64_t> order;
  int64_t shared;  // so many at its start
  int64_t own = 0, bytes = 0;
  std::vector<int64_t> thin_of_thread, thin_of_layer, sums_of_layer;

  Schedule(const Layers& all, bool sharded) : order(all.count) {
    std::iota(order.begin(), order.end(), 0);
    std::stable_sort(order.begin(), order.end(), [&](int64_t a, int64_t b) {
      return elements(all.layers[a]) > elements(all.layers[b]);
    });
    shared = layers_to_share(all, order);
    std::vector<int64_t> from_here(all.count + 1);  // the most thin bytes of a layer from here on
    for (int64_t i = all.count - 1; i >= 0; --i) {
      own = std::max(own, own_bytes(all.layers[order[i]]));
      from_here[i] = std::max(from_here[i + 1], thin_bytes(all.layers[order[i]]));
    }
    const int64_t start = bytes = own * all.threads;
    if (sharded) {
      for (int64_t i = 0, sums = 0; i < all.count; sums += sums_of(all.layers[i++])) {
        thin_of_layer.push_back(bytes), sums_of_layer.push_back(sums);
        bytes += thin_bytes(all.layers[i]);
      }
      return;
    }
    // Each thread starts on a layer of its own, so only the first needs room for the largest.
    for (int thread = 0; thread < all.threads; ++thread) {
      thin_of_thread.push_back(bytes);
      bytes += from_here[least(shared + thread, all.count)];
    }
    bytes = std::max(bytes, start + from_here[0]);
  }
};

// Calls visit(runner, layer, team, progress) for each layer, on every thread of its team.
template <typename Visit>
void for_layers(const Layers& all, bool sharded, Visit visit) {
  const Schedule schedule(all, sharded);
  const uintptr_t start = reinterpret_cast<uintptr_t>(all.workspace);
  std::vector<Progress> progress(all.count);
  std::atomic<int64_t> taken{0};
#pragma omp parallel num_threads(all.threads) if (all.count > 1 || schedule.shared)
  {
    [[maybe_unused]] const FlushSubnormals flush;
    const int thread = thread_number(), threads = thread_count();
    const Arena own{start + schedule.own * thread};
    const auto take_layer = [&](int64_t position, const Team& team) {
      const int64_t i = schedule.order[position];
      const int64_t thin =
          sharded ? schedule.thin_of_layer[i] : schedule.thin_of_thread[thread - team.rank];
      float* sums = sharded ? all.sums + schedule.sums_of_layer[i] : nullptr;
      Runner runner(all, all.layers[i], team, {start + thin}, sums, progress[i]);
      visit(runner, all.layers[i], team, progress[i]);
    };
    const Team everyone{thread, threads, own}, alone{0, 1, own};
    for (int64_t i = 0; i < schedule.shared; ++i) take_layer(i, everyone);
    for (int64_t i = schedule.shared + thread; i < all.count;
         i = schedule.shared + threads + taken++) {
      take_layer(i, alone);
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

void weigh(const Layers& all, double* energies) {
  for_layers(all, false,
             [&](Runner& runner, const Layer& layer, const Team& team, Progress& progress) {
               runner.run(Stage::kMoved), runner.run(Stage::kWeigh);
               if (team.rank == 0) energies[layer.number] = progress.energy;
             });
}

void add_gradients(const Layers& all) {
  for_layers(all, false, [](Runner& runner, const Layer&, const Team&, Progress&) {
    runner.run(Stage::kMoved), runner.run(Stage::kPull), runner.run(Stage::kPush);
  });
}

int64_t workspace_bytes(const Adapters& all) {
  int64_t own = 0;
  for (const Adapter* adapter = all.adapters; adapter < all.adapters + all.count; ++adapter) {
    Arena arena{0};
    side_memory(adapter->up.basis, adapter->rank, arena);
    side_memory(adapter->down.basis, adapter->rank, arena);
    own = most(own, arena.next);
  }
  return own * all.threads;
}

void add_gradients(const Adapters& all) {
  const AdapterTask task = supported().at(all.variant).adapter;
  const int64_t own = workspace_bytes(all) / all.threads;
#pragma omp parallel num_threads(all.threads)
  {
    [[maybe_unused]] const FlushSubnormals flush;
    const Arena arena{reinterpret_cast<uintptr_t>(all.workspace) + own * thread_number()};
#pragma omp for schedule(guided)
    for (int64_t i = 0; i < all.count; ++i) task(all, i, arena);
  }
}

}  // namespace csqn
