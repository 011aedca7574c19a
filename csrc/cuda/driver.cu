// api.h on a GPU: sizes the launches and queues them on the caller's stream. Nothing here allocates
// device memory, copies, or waits.
#include <algorithm>

#include "stages.cuh"
#include "tiles.cuh"

namespace csqn {
namespace {

using namespace cuda;

// What tile_kernel's launch bounds allow its registers to keep resident.
constexpr int kResidentThreads = 2 * kMaxThreads;
// What the driver reserves per block, on Ampere and later.
constexpr int kReservedShared = 1024;

int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }

// A function of the problem and the device alone. Every pass uses the same one, so a step and a
// fresh projection add up u in the same order, and a resumed run matches bit for bit.
struct Plan {
  SharedLayout shared;
  int threads, blocks, scan_blocks;
  Workspace workspace;
  int64_t workspace_bytes = 0;

  explicit Plan(const Problem& p) {
    if (p.rank > 1 << 30) throw std::length_error("Z has more than 2^30 columns");
    const DeviceLimits limits = device_limits(p.device);
    const int row_bytes = kTile * (p.storage == kFloat32 ? 4 : p.storage == kBFloat16 ? 2 : 1);

    // A large tile leaves room for few blocks, which then need more warps to keep loads in flight.
    const int64_t groups = divide_up(p.rank, kGroup);
    threads = groups <= 8 ? kMinThreads : groups <= 32 ? 2 * kMinThreads : kMaxThreads;
    shared = {threads / kWarp, 0, row_bytes};
    const int64_t room = (limits.shared_per_block - shared.bytes()) / (row_bytes + sizeof(float));
    shared.cached_rows = kGroup * std::min(groups, room / kGroup);

    const int by_threads = std::min(limits.threads_per_processor, kResidentThreads) / threads;
    const int by_shared =
        (limits.shared_per_block + kReservedShared) / (shared.bytes() + kReservedShared);
    const int resident = limits.processors * std::max(1, std::min(by_threads, by_shared));
    const int64_t tiles = tile_count(p.size);
    blocks = std::min<int64_t>(tiles, resident);
    scan_blocks = std::min<int64_t>(divide_up(tiles, 8), limits.processors * kScanBlocks);

    carve(p, workspace.header, 1);
    carve(p, workspace.checksums, std::max(blocks, scan_blocks));
    carve(p, workspace.energies, scan_blocks);
    carve(p, workspace.partials, blocks * p.rank);
    carve(p, workspace.weights, p.rank);
    carve(p, workspace.rules, p.entry_count);
  }

  template <typename T>
  void carve(const Problem& p, T*& field, int64_t count) {
    field = reinterpret_cast<T*>(reinterpret_cast<uintptr_t>(p.workspace) + workspace_bytes);
    workspace_bytes += count * sizeof(T);
  }
};

template <Pass kPass>
void launch_tiles(const char* name, const Problem& p, const Plan& plan, float strength) {
  const auto kernel = p.storage == kInt8       ? tile_kernel<kPass, int8_t>
                      : p.storage == kBFloat16 ? tile_kernel<kPass, BFloat16>
                                               : tile_kernel<kPass, float>;
  launch(name, kernel, plan.blocks, plan.threads, plan.shared.bytes(), p.stream, p, plan.workspace,
         plan.shared, strength);
}

void launch_prepare(const Problem& p, const Plan& plan, const double* u, bool with_rules) {
  const int blocks = divide_up(std::max(p.rank, p.entry_count), kStageThreads);
  launch("prepare", prepare_kernel, blocks, kStageThreads, 0, p.stream, p, plan.workspace, u,
         with_rules);
}

void launch_finish(const Problem& p, const Plan& plan, bool after_step) {
  const int blocks = divide_up(p.rank + 1, kStageThreads / kWarp);
  launch("finish", finish_kernel, blocks, kStageThreads, 0, p.stream, p, plan.workspace,
         plan.blocks, after_step);
}

}  // namespace

std::vector<std::string> variants() { return {"cuda"}; }

int64_t workspace_bytes(const Problem& p) { return Plan(p).workspace_bytes; }

void refresh(const Problem& p) {
  if (p.rank == 0) return;
  const DeviceGuard guard(p.device);
  const Plan plan(p);
  launch("checksum", scan_kernel<false>, plan.scan_blocks, kStageThreads, kStageShared, p.stream, p,
         plan.workspace);
  launch("compare", compare_kernel, 1, kWarp, 0, p.stream, plan.workspace, plan.scan_blocks);
  launch_tiles<Pass::kProject>("project", p, plan, 0);  // these two return at once if u is current
  launch_finish(p, plan, false);
}

void diagonal_energy(const Problem& p, double* out) {
  const DeviceGuard guard(p.device);
  const Plan plan(p);
  launch("energy", scan_kernel<true>, plan.scan_blocks, kStageThreads, kStageShared, p.stream, p,
         plan.workspace);
  launch("total energy", total_energy_kernel, 1, kWarp, 0, p.stream, plan.workspace,
         plan.scan_blocks, out);
}

void add_gradient(const Problem& p, const double* u, float strength) {
  const DeviceGuard guard(p.device);
  const Plan plan(p);
  launch_prepare(p, plan, u, false);
  launch_tiles<Pass::kAddGradient>("add gradient", p, plan, strength);
}

void step(const Problem& p, const double* u, float strength) {
  const DeviceGuard guard(p.device);
  const Plan plan(p);
  launch_prepare(p, plan, u, true);
  launch_tiles<Pass::kStep>("step", p, plan, strength);
  if (p.rank > 0) launch_finish(p, plan, true);
}

}  // namespace csqn
