"""One optimizer step, beside the plain-torch ways and the limit that memory sets."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from csqn_ext import CSQNOptimizer

from .. import environment, models
from ..errors import BenchError
from ..measurements import Row
from . import timing
from .baselines import Baselines

STRENGTH = 1.0
COLUMNS_PER_TASK = 20
STORAGE = {"float32": torch.float32, "bfloat16": torch.bfloat16, "int8": torch.int8}

AUTOGRAD = "autograd"
GEMV = "two gemv + fused Adam"
COMPILED = "torch.compile"
ADAM = "fused Adam alone"
READ = "one read of Z"

ADAM_VECTORS = 7
"""Adam reads the parameter, its gradient and both moments, and writes three of them."""

MODELS: dict[str, Callable[[], nn.Module]] = {
    "mlp": models.mlp,
    "resnet18": models.resnet18,
    "transformer": lambda: nn.TransformerEncoder(
        nn.TransformerEncoderLayer(256, 4, 1024, batch_first=True), num_layers=4
    ),
}
SWEEP = (
    *("mlp:0", "mlp:20", "mlp:200", "mlp:380", "resnet18:20", "transformer:20", "transformer:100"),
    *("1e5:20", "1e5:400", "2.69e6:380", "1e6:20", "1e7:20", "1e8:0", "1e8:4", "1e8:20"),
)


@dataclass(frozen=True)
class Case:
    """The shapes of a model's parameters, and K, the columns of Z."""

    model: str
    shapes: Sequence[Sequence[int]]
    rank: int

    @property
    def size(self) -> int:
        """N, the number of weights."""
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def bytes_needed(self) -> int:
        """For a dense Z, ours in three dtypes, and four sets of parameters, state and curvature."""
        return self.size * (11 * self.rank + 125)


class Rivals:
    """The plain-torch ways, and our optimizer with Z in each dtype, all with one random curvature.

    Attributes:
        plain: The plain-torch ways.
        ours: By a label such as "CSQN int8", our optimizers.
    """

    def __init__(self, case: Case, device: torch.device) -> None:
        torch.manual_seed(0)
        diagonal = torch.rand(case.size, device=device)
        factor = _noise(case.rank * case.size, device).view(case.rank, case.size)
        factor.mul_(case.size**-0.5)
        self.plain = Baselines(_parameters(case.shapes, device), diagonal, factor, STRENGTH)

        self.ours: dict[str, CSQNOptimizer] = {}
        storages = list(STORAGE) if case.rank else ["float32"]
        for storage in storages:
            inner = torch.optim.Adam(_parameters(case.shapes, device))
            optimizer = CSQNOptimizer(inner, STRENGTH, storage=STORAGE[storage])
            for block in factor.split(COLUMNS_PER_TASK):
                share = len(block) / case.rank if case.rank else 1
                optimizer.add_task(diagonal * share, block)
            self.ours[f"CSQN {storage}"] = optimizer

    def steps(self, compiled_gradient: Callable[[], None] | None) -> dict[str, timing.Contender]:
        """Returns each method's step; torch.compile's too, if its gradient is passed."""
        contenders: dict[str, timing.Contender] = {
            AUTOGRAD: self.plain.autograd,
            GEMV: self.plain.two_gemv,
        }
        if compiled_gradient is not None:
            contenders[COMPILED] = functools.partial(self.plain.step_after, compiled_gradient)
        contenders[ADAM] = self.plain.adam.step
        for label, optimizer in self.ours.items():
            contenders[label] = optimizer.step
        return contenders

    def curvature_bytes(self, method: str) -> int:
        """Returns the bytes of the anchor, the diagonal and Z, as a method stores them."""
        if method in self.ours:
            return self.ours[method].curvature.nbytes
        if method == ADAM:
            return 0
        return self.plain.anchor.nbytes + self.plain.diagonal.nbytes + self.plain.factor.nbytes

    def step_bytes(self, method: str) -> int:
        """Returns the bytes that any step must move, so that GB/s compare like with like."""
        return self.curvature_bytes(method) + ADAM_VECTORS * self.plain.anchor.nbytes


def measure_all(
    cases: Sequence[str] | None, device: torch.device, rounds: int, with_compile: bool
) -> Iterator[list[Row]]:
    """Yields a table for each case that fits in memory. A case is written as MODEL:K."""
    parsed = [(text, _parse(text)) for text in cases or SWEEP]  # a mistake shows before any timing
    for text, case in parsed:
        if case.bytes_needed > 0.85 * environment.total_memory(device):
            print(f"\n{text} is left out: with its peers it needs {case.bytes_needed / 1e9:.0f} GB")
        else:
            yield measure(case, device, rounds, with_compile)


def measure(case: Case, device: torch.device, rounds: int, with_compile: bool) -> list[Row]:
    """Returns a row for each method, and a last one for reading Z, which limits them all."""
    rivals = Rivals(case, device)
    plain = rivals.plain
    steps = rivals.steps(plain.compiled_gradient() if with_compile else None)
    moved_bytes = {method: rivals.step_bytes(method) for method in steps}

    # The limit is the quicker of two ways to read Z; a vector stands in when there is no Z.
    streamed = plain.factor if case.rank else plain.diagonal[None]
    readers: dict[str, timing.Contender] = {
        "sum": streamed.sum,
        "gemv": lambda: streamed @ plain.anchor,
    }
    times = timing.interleaved(steps | readers, device, rounds)
    times[READ] = min(times[reader] for reader in readers)
    moved_bytes[READ] = streamed.nbytes
    limit = moved_bytes[READ] / times[READ]

    rows = []
    for method in (*steps, READ):
        ms = times[method]
        row: Row = {
            "model": case.model,
            "N": case.size,
            "K": case.rank,
            "method": method,
            "ms": ms,
            "GB/s": moved_bytes[method] / ms / 1e6,
            "share_of_limit": moved_bytes[method] / ms / limit,
            "speedup_on_gemv": times[GEMV] / ms,
            "speedup_on_autograd": times[AUTOGRAD] / ms,
            "peak_MB": None,
            "stored_MB": None,
            "backend": None,
        }
        if method in steps:
            row["peak_MB"] = timing.peak_allocated(steps[method], device) / 1e6
        if method in rivals.ours:
            row["stored_MB"] = rivals.curvature_bytes(method) / 1e6
            row["backend"] = rivals.ours[method].backend
        rows.append(row)
    return rows


def _noise(count: int, device: torch.device) -> Tensor:
    """Normal values, repeated with a long odd period: drawing billions would take minutes."""
    period = 1_000_003
    return torch.randn(period, device=device).repeat(math.ceil(count / period))[:count]


def _parameters(shapes: Sequence[Sequence[int]], device: torch.device) -> list[Tensor]:
    params = []
    for shape in shapes:
        p = _noise(math.prod(shape), device).reshape(shape).clone().requires_grad_()
        p.grad = p.detach().flip(0)
        params.append(p)
    return params


def _parse(text: str) -> Case:
    model, _, rank = text.partition(":")
    try:
        if model in MODELS:
            with torch.device("meta"):
                shapes = [p.shape for p in MODELS[model]().parameters()]
            case = Case(model, shapes, int(rank))
        else:
            case = Case("one tensor", [(int(float(model)),)], int(rank))
        if case.rank >= 0 and case.size > 0:
            return case
    except (ValueError, OverflowError):
        pass
    raise BenchError(
        f"--case takes MODEL:K, where MODEL is {', '.join(MODELS)} or a size; got {text!r}"
    )
