"""Adam's step in each layer's eigenbasis, where the penalty is diagonal.

Adam scales each axis on its own. On the parameters' axes, the penalty's few stiff directions fill
all its second moments, and it hardly moves in the free ones. So a layer's gradient is rotated in,
the fused update runs on the rotated coordinates, and the move that it makes is rotated out.

The distance from the anchor is rotated in anew at each step. Nothing is cached that an edit of the
weights could make stale, and no device has to wait for the host.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..curvature.eigenbasis import EigenFactors
from ..curvature.spectral import SpectralFactor
from . import table

ROTATED_OPTIMIZERS = (torch.optim.Adam, torch.optim.AdamW)
INVARIANT_OPTIMIZERS = (torch.optim.SGD, torch.optim.LBFGS)
"""They take the same step in any basis."""

RESIDUAL = "csqn_residual"
"""In a 16-bit parameter's state: what rounding took off its last steps. Rounding the move entry by
entry would turn it out of its free directions."""


@dataclass
class Piece:
    """One parameter's share of a panel, for the fused update."""

    move: Tensor
    grad: Tensor
    first: Tensor
    second: Tensor
    options: table.Options
    counter: Tensor
    """The step count, where `options` holds only its address."""


@dataclass(frozen=True)
class Panel:
    """Flat scratch for one layer: its weight in the parameter's own order, then its bias."""

    grad: Tensor
    offset: Tensor
    """θ* − θ: where the anchor lies, seen from the weights."""
    curvature: Tensor
    move: Tensor


Update = Callable[[Panel, Sequence[Piece], float], None]
"""Adam on move = 0, with the gradient grad + strength · curvature · (move − offset)."""


class _Side:
    """A factor's Q = I − U Yᵀ, with U = Y T formed once."""

    def __init__(self, factor: SpectralFactor) -> None:
        self.values = factor.values
        y, u = factor.reflectors, factor.reflectors @ factor.mixing
        self.pairs = {True: (u, y), False: (y, u)}
        """For the way in and the way out: x becomes x − x · first · secondᵀ."""


Reading = tuple[Any, Any, table.Options] | None
"""`Plan.read` of a parameter, or None if it does not move."""


class RotatedLayer:
    """Steps one layer. Its scratch tensors are views of buffers that all layers share."""

    def __init__(
        self,
        factors: EigenFactors,
        params: Sequence[Tensor],
        anchors: Sequence[Tensor],
        scratch: Tensor,
    ) -> None:
        self._factors, indices = factors, factors.indices
        self.params, self._anchors = [params[i] for i in indices], [anchors[i] for i in indices]
        sizes = [p.numel() for p in self.params]
        self._panel = panel = Panel(*scratch[:, : sum(sizes)])
        self._outputs, self._inputs = _Side(factors.outputs), _Side(factors.inputs)
        self._parts: dict[str, list[Tensor]] = {}
        self._matrices: dict[str, tuple[Tensor, Tensor | None]] = {}
        for name, flat in vars(panel).items():
            parts = [t.view(p.shape) for t, p in zip(flat.split(sizes), self.params, strict=True)]
            self._parts[name] = parts
            self._matrices[name] = factors.matrix.of_weight(parts[0]), (*parts, None)[1]

    def step(
        self, read: Sequence[Reading], states: Mapping[Tensor, Any], strength: float, update: Update
    ) -> None:
        """With `strength` 0 the penalty is left out, or is in the gradients already."""
        panel = self._panel
        # A weight and a bias at different rates, or one of them frozen, cannot share coordinates.
        apart = len({found and found[2][table.RATE : table.DECAY] for found in read}) > 1
        for p, grad, found in zip(self.params, self._parts["grad"], read, strict=True):
            _load_gradient(grad, p, found and found[2])
        if strength:
            self._load_offset(states)
            self._fill_curvature()
        if strength and apart:
            panel.offset.mul_(panel.curvature)
            self._rotate("offset", inward=False)
            panel.grad.sub_(panel.offset, alpha=strength)
        if apart or not strength:
            panel.offset.zero_(), panel.curvature.zero_()
        self._rotate("grad", True, apart)

        pieces = []
        for p, move, grad, found in zip(
            self.params, self._parts["move"], self._parts["grad"], read, strict=True
        ):
            if found is None:
                pieces.append(Piece(move, grad, grad, grad, table.NO_UPDATE, grad))
            else:
                options = (*found[2][: table.DECAY], 0.0, *found[2][table.DECAY + 1 :])
                pieces.append(Piece(move, grad, found[0], found[1], options, states[p]["step"]))
        panel.move.zero_()
        update(panel, pieces, strength)

        self._rotate("move", False, apart)
        for p, move, found in zip(self.params, self._parts["move"], read, strict=True):
            if found is not None:
                _apply_move(p, move, found[2], states[p])

    @functools.cached_property
    def _inputs_without_bias(self) -> _Side:
        inputs = self._factors.inputs
        return _Side(SpectralFactor(inputs.reflectors[:-1], inputs.values[:-1]))

    def _load_offset(self, states: Mapping[Tensor, Any]) -> None:
        for p, anchor, offset in zip(
            self.params, self._anchors, self._parts["offset"], strict=True
        ):
            torch.sub(anchor, p, out=offset)
            if p.itemsize == 2 and (residual := states.get(p, {}).get(RESIDUAL)) is not None:
                offset.sub_(residual)
        self._rotate("offset", inward=True)

    def _fill_curvature(self) -> None:
        (weight, bias), g, a = (
            self._matrices["curvature"],
            self._outputs.values,
            self._inputs.values,
        )
        torch.mul(g[:, None], a[: weight.shape[1]], out=weight)
        if bias is not None:
            torch.mul(g, a[-1], out=bias)

    def _rotate(self, name: str, inward: bool, apart: bool = False) -> None:
        """[W | b] ← Q_gᵀ [W | b] Q_a in place, or the reverse. `apart` keeps b out of Q_a."""
        weight, bias = self._matrices[name]
        first, second = (self._inputs_without_bias if apart else self._inputs).pairs[inward]
        if first.shape[1] and (bias is None or apart):
            weight.addmm_(weight @ first, second.T, alpha=-1)
        elif first.shape[1] and bias is not None:
            thin = torch.outer(bias, first[-1]).addmm_(weight, first[:-1])
            weight.addmm_(thin, second[:-1].T, alpha=-1)
            bias.addmv_(thin, second[-1], alpha=-1)
        first, second = self._outputs.pairs[inward]
        if first.shape[1]:
            weight.addmm_(second, first.T @ weight, alpha=-1)
            if bias is not None:
                bias.addmv_(second, bias @ first, alpha=-1)


def _load_gradient(grad: Tensor, p: Tensor, options: table.Options | None) -> None:
    """Adam's weight decay is part of the gradient, and acts on θ, not on the distance."""
    if options is None or p.grad is None:
        grad.zero_()
    else:
        grad.copy_(p.grad if p.grad.layout == torch.strided else p.grad.to_dense())
    if options is not None and options[0] == table.ADAM and options[table.DECAY]:
        grad.add_(p, alpha=options[table.DECAY])


def _apply_move(p: Tensor, move: Tensor, options: table.Options, state: dict[str, Tensor]) -> None:
    if options[0] == table.ADAMW and options[table.DECAY]:
        move.sub_(p, alpha=options[table.RATE] * options[table.DECAY])
    if p.itemsize != 2:
        p.add_(move)
        return
    if RESIDUAL not in state:
        state[RESIDUAL] = torch.zeros_like(p)
    p.copy_(move.add_(state[RESIDUAL]).add_(p))
    state[RESIDUAL].copy_(move.sub_(p))


def reference_update(panel: Panel, pieces: Sequence[Piece], strength: float) -> None:
    """`Update` in plain torch."""
    panel.grad.addcmul_(panel.curvature, panel.offset, value=-strength)
    for piece in pieces:
        if piece.options[0] == table.FROZEN:
            continue
        _, rate, beta1, beta2, eps, _, step, _ = piece.options
        first = piece.first.to(piece.grad).lerp_(piece.grad, 1 - beta1)
        second = piece.second.to(piece.grad).mul_(beta2)
        second.addcmul_(piece.grad, piece.grad, value=1 - beta2)
        piece.first.copy_(first), piece.second.copy_(second)
        count = step or piece.counter
        scale = (second / (1 - beta2**count)).sqrt_().add_(eps)
        torch.div(first, scale, out=piece.move).mul_(-rate / (1 - beta1**count))


def restart_moments(optimizer: torch.optim.Optimizer, params: Iterable[Tensor]) -> None:
    """Moments that were gathered in one basis mean nothing in another. Their tensors stay, because
    `torch.distributed.checkpoint` expects state for all parameters or for none."""
    if type(optimizer) in ROTATED_OPTIMIZERS:
        for p in params:
            if state := optimizer.state.get(p):
                state.update(
                    {k: torch.zeros_like(v) for k, v in state.items() if torch.is_tensor(v)}
                )
