"""One rank of test_distributed.py. Each check compares with a single process on the same data."""

import copy
import io
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

sys.path.insert(0, str(Path(__file__).parents[1]))
import ranks
from ranks import FOLDER, MESH, RANK, WORLD, assert_same_everywhere, whole

from csqn_ext import CSQNOptimizer, parameters
from fixtures import record_optimizers
from support import (
    FIXTURES,
    assert_near,
    batches,
    cross_entropy,
    dense_curvature,
    flat,
    seeded,
    train,
)

F64 = torch.float64


def network(dtype=torch.float32, width=7):
    """The narrow layer leaves the third rank with empty shards."""
    torch.manual_seed(0)
    layers = nn.Linear(5, width), nn.Tanh(), nn.Linear(width, 2), nn.Tanh(), nn.Linear(2, 3)
    return nn.Sequential(*layers).to(dtype)


def parallel(kind, model):
    model = copy.deepcopy(model)
    if kind == "ddp":
        return DistributedDataParallel(model)
    for module in (model[0], model[2], model):
        fully_shard(module, mesh=MESH)
    return model


def wrap(model, inner=torch.optim.Adam, **options):
    return CSQNOptimizer(inner(model.parameters(), lr=0.05), 3.0, **{"rank": 4, **options})


def mine(data):
    """This rank's samples of each batch. The last batches are too small to reach every rank."""
    return [(x[RANK::WORLD], y[RANK::WORLD]) for x, y in data if len(y) > RANK]


def whole_curvature(model, optimizer):
    """The dense B, which each rank gives for its own coordinates."""
    index, offset = [], 0
    for p in model.parameters():
        start, length = parameters.local_extent(p)
        index, offset = (
            [*index, *range(offset + start, offset + start + length)],
            offset + p.numel(),
        )
    dense = torch.zeros(offset, offset, dtype=F64)
    dense[:, index] = optimizer.curvature.matvec(torch.eye(offset, dtype=F64)[:, index])
    if optimizer.curvature.mesh is not None:
        dist.all_reduce(dense)
    return dense


def check_same_curvature(kind):
    cases = [{}, {"method": "bfgs"}, {"reduction": "ct"}, {"reduction": "fold"}]
    cases += [{"base": "eigen", "rank": rank, "directions": 2} for rank in (0, 3)]
    if kind == "ddp":
        cases += [
            {"fisher": "sample"},
            {"fisher": "exact"},
            {"base": "kronecker", "method": "nystrom"},
        ]
    for options in cases:
        alone = network(F64)
        model = parallel(kind, alone)
        ours, theirs = (wrap(m, backend="torch", **options) for m in (model, alone))
        for task, (sizes, limit) in enumerate([((12, 7, 1), None), ((1,), None), ((6, 6), 8)]):
            data = batches(sizes, dtype=F64)
            # Only the first rank's generator counts.
            report = ours.consolidate(
                model, iter(mine(data)), generator=seeded(task + 9 * RANK), max_samples=limit
            )
            with (
                pytest.warns(UserWarning, match="drift") if WORLD > 1 else warnings.catch_warnings()
            ):
                wanted = theirs.consolidate(alone, data, generator=seeded(task), max_samples=limit)
            assert (report.samples, report.columns) == (wanted.samples, wanted.columns), options
        assert_near(dense := whole_curvature(model, ours), dense_curvature(theirs), 1e-6)
        assert_same_everywhere(dense)


def given_tasks(model, optimizer, seed=1):
    """The same two tasks however the model is sharded."""
    generator = seeded(seed)
    for _ in range(2):
        parts = []
        for p in model.parameters():
            start, length = parameters.local_extent(p)
            parts.append(torch.rand(4, p.numel(), generator=generator)[:, start : start + length])
        rows = torch.cat(parts, 1)
        optimizer.add_task(rows[0], rows[1:] - 0.5, torch.tensor([1, 1, 1]))


def check_same_steps(kind):
    for inner, backend in [
        (torch.optim.AdamW, "native"),
        (torch.optim.RMSprop, "native"),
        (torch.optim.Adam, "torch"),
    ]:
        alone, data = network(), batches((6, 6, 6))
        model = parallel(kind, alone)
        ours, theirs = (wrap(m, inner, backend=backend) for m in (model, alone))
        for m, optimizer, part in ((model, ours, mine(data)), (alone, theirs, data)):
            given_tasks(m, optimizer)
            train(m, optimizer, part)
            if kind == "fsdp":  # an edit that only one rank's shard shows
                first = next(m.parameters())
                if m is alone or RANK == 0:
                    parameters.local(first).data[0] += 1
            train(m, optimizer, part)
        assert_near(weights := whole(model.parameters()), flat(alone.parameters()))
        assert_same_everywhere(weights)
        assert_near(ours.penalty(), theirs.penalty(), 1e-3)


def check_float32_differences_match_exact_products(kind):
    alone, data = network(), batches((30, 30))
    model = parallel(kind, alone)
    ours, theirs = wrap(model, method="bfgs"), wrap(alone, method="bfgs")
    report = ours.consolidate(model, mine(data), generator=seeded(), strategy="differences")
    with pytest.warns(UserWarning, match="drift"):
        assert theirs.consolidate(alone, data, generator=seeded()).strategy == "graph"
    assert report.strategy == "differences"
    assert_near(whole_curvature(model, ours), dense_curvature(theirs), 2e-2)


def check_failure_on_one_rank(kind):
    model, data = parallel(kind, network()), mine(batches((6, 6)))
    optimizer = wrap(model)
    optimizer.consolidate(model, data)
    train(model, optimizer, data)
    before, weights, (x, y) = optimizer.curvature, whole(model.parameters()), data[0]
    calls = []

    def broken_stream():
        yield from data
        raise OSError("the disk is gone")

    def fails_late(model, batch):
        calls.append(1)
        return cross_entropy(model, batch) * (torch.nan if len(calls) == 4 else 1)

    faults = {
        "loss of a batch is nan": {"data": [*data, (x * torch.nan, y)]},
        "shapes cannot be multiplied": {"data": [(x[:, :4], y)]},
        "out of bounds": {"data": [(x, y + 9)]},
        "the disk is gone": {"data": broken_stream()},
        "is nan": {"loss_fn": fails_late},
        "max_samples": {"max_samples": -1},
    }
    for message, fault in faults.items():
        with pytest.raises(Exception, match=message):
            optimizer.consolidate(model, **{"data": data, **(fault if RANK == WORLD - 1 else {})})
        assert optimizer.curvature is before
        assert torch.equal(whole(model.parameters()), weights)
    with pytest.raises(ValueError, match="empty"):
        optimizer.consolidate(model, [])
    train(model, optimizer, data)
    assert optimizer.consolidate(model, data).samples == 12


def check_memory_and_traffic(kind):
    sent = []
    for width in (600, 6000):
        alone = network(width=width)
        model = parallel(kind, alone)
        ours, theirs = wrap(model), wrap(alone)
        given_tasks(model, ours), given_tasks(alone, theirs)
        train(model, ours, mine(batches((6,))))
        with torch.profiler.profile(record_shapes=True) as profile:
            ours.step()
        sent.append([e.input_shapes for e in profile.events() if e.name.startswith("gloo:")])
    assert sent == [[[[6]]] if kind == "fsdp" else []] * 2, sent
    if kind == "fsdp":
        model = parallel(
            kind, alone := nn.Sequential(nn.Linear(90, 300), nn.Tanh(), nn.Linear(300, 90))
        )
        given_tasks(model, ours := wrap(model)), given_tasks(alone, theirs := wrap(alone))
        assert ours.curvature.nbytes * WORLD / theirs.curvature.nbytes == pytest.approx(1, abs=0.01)


def check_refusals(kind):
    model = parallel(kind, network())
    for name, value in [
        ("fisher", "sample"),
        ("base", "kronecker"),
        ("method", "nystrom"),
        ("reduction", abs),
    ]:
        with pytest.raises(ValueError, match=f"{name}=.*FSDP2"):
            wrap(model, **{name: value}).consolidate(model, batches())


def check_checkpoints(kind):
    """Saves at this world size, then loads whatever any world size has saved so far."""
    data = batches((6, 6))

    def state(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    for storage in (torch.float32, torch.int8):
        folder = FOLDER / f"{kind}-{storage}-{WORLD}"
        model = parallel(kind, network())
        optimizer = wrap(
            model, storage=storage, protect=list(model.parameters())[:4], method="bfgs"
        )
        for _ in range(2):
            optimizer.consolidate(model, mine(data))
            train(model, optimizer, mine(data))
        dcp.save(state(model, optimizer), checkpoint_id=folder)
        train(model, optimizer, mine(data))
        outcome = whole(model.parameters()), optimizer.penalty(), data
        if RANK == 0:
            torch.save(outcome, folder / "outcome.pt")
        dist.barrier()

        for saved in sorted(FOLDER.glob(f"{kind}-{storage}-*")):
            weights, penalty, their_data = torch.load(saved / "outcome.pt")
            optimizer = wrap(model := parallel(kind, network()))
            dcp.load(loaded := state(model, optimizer), checkpoint_id=saved)
            set_state_dict(
                model,
                optimizer,
                model_state_dict=loaded["model"],
                optim_state_dict=loaded["optimizer"],
            )
            train(model, optimizer, mine(their_data))
            tolerance = 1e-4 if storage == torch.float32 else 2e-2
            # A new DDP wrapper orders its first bucket differently, and so a sum of three terms.
            if saved == folder:
                tolerance = 1e-6 if (kind, WORLD) == ("ddp", 3) else 0
            assert_near(whole(model.parameters()), weights, tolerance)
            assert_near(optimizer.penalty(), penalty, 10 * tolerance)


def check_auto_keeps_the_replicas_alike(kind):
    torch.manual_seed(0)
    layers = nn.Linear(5, 40), nn.BatchNorm1d(40), nn.ReLU(), nn.Linear(40, 9)
    model, data = parallel(kind, nn.Sequential(*layers)), batches((12, 12))
    optimizer = CSQNOptimizer.auto(torch.optim.Adam(model.parameters(), 0.05), directions=2)
    for _ in range(2):
        optimizer.consolidate(model, mine(data) if RANK else [], max_drift=0.01)
        train(model, optimizer, mine(data) * 5)
    assert optimizer.drift() > 0
    assert_same_everywhere(whole(model.parameters()))


def check_released_state_dict(kind):
    record = torch.load(FIXTURES / "sharded-v1.pt", weights_only=True)
    saved = torch.load(io.BytesIO(record["ranks"][RANK]), weights_only=True)
    fully_shard(model := record_optimizers.network(), mesh=MESH)
    model.load_state_dict(saved["model"])
    (optimizer := wrap(model)).load_state_dict(saved["optimizer"])
    assert_near(record_optimizers.train(model, optimizer, record["data"]), record["weights"], 1e-5)


if __name__ == "__main__":
    ranks.main(globals())
