"""The random directions along which the curvature is sampled."""

from __future__ import annotations

import hashlib

import torch
from torch import Tensor

from ...distributed.team import ALONE, Team

EPSILON = 1e-4
_PIECE = 1 << 20


def probe_generator(generator: torch.Generator | None, task: int, team: Team) -> torch.Generator:
    """The user's generator, or one that depends on the global state without advancing it.

    Every process continues from the first one's state.
    """
    if generator is None:
        digest = hashlib.sha256(torch.get_rng_state().numpy().tobytes() + b"%d" % task).digest()
        generator = torch.Generator().manual_seed(int.from_bytes(digest[:7], "little"))
    if not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator; got {type(generator).__name__}")
    return generator.set_state(team.gather(generator.get_state())[0])


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(1 << 62, (), generator=generator, device=generator.device))


def fork(generator: torch.Generator, team: Team, device: torch.device) -> torch.Generator:
    """A generator of this process's own, for draws whose number depends on its data."""
    forked = torch.Generator(device if device.type == "cuda" else "cpu")
    return forked.manual_seed(draw_seed(generator) + team.rank)


def draw_probes(
    fisher: Tensor, count: int, generator: torch.Generator, team: Team = ALONE
) -> Tensor:
    """`count` rows s ~ N(0, (Ω + ε·max Ω)⁻¹), for the Fisher diagonal Ω.

    Every process draws the whole model's noise, a piece at a time, and keeps its own coordinates.
    So the probes do not depend on the sharding.
    """
    extents, total = team.extents(len(fisher))
    probes = fisher.new_empty(count, len(fisher))
    for probe in probes:
        parts = probe.split([length for _, length in extents])
        for start in range(0, total, _PIECE):
            stop = min(start + _PIECE, total)
            noise = torch.randn(
                stop - start, generator=generator, dtype=fisher.dtype, device=generator.device
            )
            for part, (first, length) in zip(parts, extents, strict=True):
                if (low := max(first, start)) < (high := min(first + length, stop)):
                    part[low - first : high - first] = noise[low - start : high - start]
    return probes.mul_((fisher + EPSILON * max(team.gather(fisher.max().item()))).rsqrt_())
