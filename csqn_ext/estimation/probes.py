"""The random directions along which the Hessian is sampled."""

from __future__ import annotations

import hashlib

import torch
from torch import Tensor

from ..curvature import Curvature

EPSILON = 1e-4


def probe_generator(generator: torch.Generator | None, curvature: Curvature) -> torch.Generator:
    """The user's generator, or one that depends on the global state without advancing it."""
    if generator is not None:
        if not isinstance(generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator; got {type(generator).__name__}")
        return generator
    digest = hashlib.sha256(torch.get_rng_state().numpy().tobytes() + b"%d" % curvature.tasks)
    return torch.Generator().manual_seed(int.from_bytes(digest.digest()[:7], "little"))


def draw_probes(fisher: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` rows s ~ N(0, (Ω + ε·max Ω)⁻¹), for the Fisher diagonal Ω."""
    deviation = (fisher + EPSILON * fisher.max()).rsqrt_()
    probes = fisher.new_empty(count, len(fisher))
    for probe in probes:
        noise = torch.randn(
            len(fisher), generator=generator, dtype=fisher.dtype, device=generator.device
        )
        torch.mul(noise.to(fisher.device), deviation, out=probe)
    return probes
