"""Scratch memory in which layers are rotated into their bases and back, many at a time.

A layer lies there as its weight does in the parameter, with the bias as one more column, or row if
the weight is transposed. Layers of one shape form a stack, which one batched product rotates:

    stack[layer, row, plane, column]

With the planes side by side, one product serves both of them, from the left or from the right.
Under FSDP2 each process has its own rows, and a panel takes one all-reduce each way.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..curvature.eigenbasis import EigenFactors
from ..curvature.spectral import SpectralFactor
from ..curvature.term import Layout

_IN_CACHE, _FEW_CALLS = 1 << 18, 1 << 24
"""The entries of a panel: on a CPU; and where launches or all-reduces are what takes the time."""


@dataclass(frozen=True, eq=False)
class Patch:
    """One protected parameter's place in a panel."""

    index: int
    planes: Tensor
    """(2, rows, columns)."""
    row_values: Tensor
    column_values: Tensor

    def shaped(self, plane: int, like: Tensor) -> Tensor:
        return self.planes[plane].view(like.shape)

    def curvature(self) -> Tensor:
        return torch.outer(self.row_values, self.column_values)


class _Shape(NamedTuple):
    """What the layers of a stack have in common. It is the same on every process."""

    rows: int
    columns: int
    leading: int
    """The weight's first dimension, along which FSDP2 cuts it."""
    transposed: bool
    has_bias: bool

    @property
    def size(self) -> int:
        return self.rows * self.columns


class _Stack:
    def __init__(
        self, layers: Sequence[EigenFactors], layout: Layout, without_bias: Collection[EigenFactors]
    ) -> None:
        self._layers, self._layout = layers, layout
        self._shape = shape = _shape_of(layers[0], layout)
        self._bias_row = shape.transposed and shape.has_bias
        own, per_row = layout.rows(layers[0].matrix.weight), (shape.rows - self._bias_row)
        start, stop = (end * per_row // shape.leading for end in (own.start, own.stop))
        self._shared_row = self._bias_row and layout.mesh is not None
        """Each process then holds some columns of the bias, and zeros in the others."""

        def own_rows(whole: Tensor) -> Tensor:
            return (
                torch.cat([whole[start:stop], whole[-1:]])
                if self._shared_row
                else (whole if layout.mesh is None else whole[start:stop])
            )

        sides = [_sides(layer, layer in without_bias) for layer in layers]
        self._values = [(own_rows(left.values), right.values) for left, right in sides]
        # A side is Q = I − U Yᵀ, with U = Y T.
        self._left = [
            _stacked([own_rows(left.reflectors @ left.mixing) for left, _ in sides]),
            _stacked([own_rows(left.reflectors) for left, _ in sides]),
        ]
        self._right = [
            _stacked([right.reflectors @ right.mixing for _, right in sides]),
            _stacked([right.reflectors for _, right in sides]),
        ]
        count, rows, directions = self._left[0].shape
        self.size = 2 * count * rows * shape.columns
        self.sums_size = 2 * count * (directions + self._shared_row) * shape.columns
        self.thin_size = 2 * count * rows * self._right[0].shape[2]

    def place(self, memory: Tensor, thin: Tensor) -> None:
        self._whole = memory.view(*self._left[0].shape[:2], 2, self._shape.columns)
        self._thin = thin

    def products(self, inward: bool, planes: int, sums: Tensor) -> tuple[_Products, int]:
        """Those of one rotation, and how much of `sums` they take."""
        order = 1 if inward else -1
        (left, left_back), (right, right_back) = self._left[::order], self._right[::order]
        if self._shared_row:  # one more "direction" carries the bias's row to all processes
            left, left_back = (F.pad(side, (0, 1)) for side in (left, left_back))
            left[:, -1, -1], left_back[:, -1, -1] = 1, -1
        part = self._whole[:, :, :planes]
        tall, wide = part.flatten(1, 2), part.flatten(2, 3)
        thin = _leading(self._thin, *tall.shape[:2], right.shape[2])
        sums = _leading(sums, len(wide), left.shape[2], wide.shape[2])
        row = wide[:, -1] if self._shared_row else None
        operands = tall, right, thin, right_back.mT, wide, left.mT, sums, left_back
        matrices = [t[0] if len(wide) == 1 else t for t in operands]
        return _Products._make([*matrices, row]), sums.numel()

    def patches(self) -> Iterator[Patch]:
        for layer, planes, (rows, columns) in zip(
            self._layers, self._whole.transpose(1, 2), self._values, strict=True
        ):
            weight, bias = layer.matrix.weight, layer.matrix.bias
            if bias is None:
                yield Patch(weight, planes, rows, columns)
            elif self._bias_row:
                own = self._layout.rows(bias)
                yield Patch(weight, planes[:, :-1], rows[:-1], columns)
                yield Patch(bias, planes[:, -1:, own], rows[-1:], columns[own])
            else:
                yield Patch(weight, planes[..., :-1], rows, columns[:-1])
                yield Patch(bias, planes[..., -1:], rows, columns[-1:])

    def foreign(self) -> list[Tensor]:
        """The entries that belong to other processes."""
        bias = self._layers[0].matrix.bias
        if bias is None or not self._shared_row:
            return []
        own, row = self._layout.rows(bias), self._whole[:, -1]
        return [row[..., : own.start], row[..., own.stop :]]


class _Products(NamedTuple):
    """X −= (X · right) · right_back, and then X −= left_back · (left · X)."""

    tall: Tensor
    right: Tensor
    thin: Tensor
    right_back: Tensor
    wide: Tensor
    left: Tensor
    sums: Tensor
    left_back: Tensor
    shared_row: Tensor | None

    def before_sum(self) -> None:
        if self.thin.numel():
            _subtract(self.tall, _multiply(self.tall, self.right, self.thin), self.right_back)
        if self.sums.numel():
            _multiply(self.left, self.wide, self.sums)

    def after_sum(self) -> None:
        if self.shared_row is not None:
            self.shared_row.zero_()
        if self.sums.numel() and self.wide.numel():
            _subtract(self.wide, self.left_back, self.sums)


class Panel:
    """Some stacks that are in memory at once. Rotating them allocates nothing."""

    def __init__(self, stacks: Sequence[_Stack], scratch: Sequence[Tensor], layout: Layout) -> None:
        self._stacks, self._group = stacks, layout.mesh and layout.mesh.get_group()
        memory, thin, self._sums = scratch
        for stack in stacks:
            stack.place(memory[: stack.size], thin)
            memory = memory[stack.size :]
        self.patches = [patch for stack in stacks for patch in stack.patches()]
        self._foreign = [part for stack in stacks for part in stack.foreign()]
        self._rotations: dict[tuple[bool, int], tuple[list[_Products], Tensor]] = {}

    def rotate(self, inward: bool, planes: int = 1) -> None:
        """X ← Q_leftᵀ X Q_right for every layer in the first so many planes, or the reverse."""
        if (inward, planes) not in self._rotations:
            found: list[_Products] = []
            used = 0
            for stack in self._stacks:
                products, size = stack.products(inward, planes, self._sums[used:])
                found, used = [*found, products], used + size
            self._rotations[inward, planes] = found, self._sums[:used]
        found, sums = self._rotations[inward, planes]
        for part in self._foreign:
            part.zero_()
        for products in found:
            products.before_sum()
        if self._group is not None and len(sums):
            torch.distributed.all_reduce(sums, group=self._group)
        for products in found:
            products.after_sum()


def arrange(
    layers: Sequence[EigenFactors], layout: Layout, without_bias: Collection[EigenFactors] = ()
) -> list[Panel]:
    """Panels that share one scratch memory. In some layers the basis leaves the bias out."""
    if not layers:
        return []
    like = layers[0].outputs.values
    limit = _IN_CACHE if like.is_cpu and layout.mesh is None else _FEW_CALLS
    batches: list[list[tuple[_Shape, EigenFactors]]] = []
    room = 0
    for shape, layer in sorted(((_shape_of(b, layout), b) for b in layers), key=lambda b: b[0]):
        if shape.size > room:
            batches, room = [*batches, []], limit
        batches[-1].append((shape, layer))
        room -= shape.size
    panels = [
        [
            _Stack([layer for _, layer in alike], layout, without_bias)
            for _, alike in itertools.groupby(batch, lambda item: item[0])
        ]
        for batch in batches
    ]
    sizes = (
        max(sum(stack.size for stack in panel) for panel in panels),
        max(stack.thin_size for panel in panels for stack in panel),
        max(sum(stack.sums_size for stack in panel) for panel in panels),
    )
    scratch = [like.new_zeros(size) for size in sizes]
    return [Panel(stacks, scratch, layout) for stacks in panels]


def _shape_of(layer: EigenFactors, layout: Layout) -> _Shape:
    matrix, shapes = layer.matrix, layout.whole.shapes
    rows, columns = matrix.widths(shapes)[:: -1 if matrix.transposed else 1]
    leading = shapes[matrix.weight][0]
    return _Shape(rows, columns, leading, matrix.transposed, matrix.bias is not None)


def _sides(layer: EigenFactors, without_bias: bool) -> tuple[SpectralFactor, ...]:
    """Those of the rows and of the columns."""
    inputs = layer.inputs
    if without_bias:
        inputs = SpectralFactor(F.pad(inputs.reflectors[:-1], (0, 0, 0, 1)), inputs.values)
    return (layer.outputs, inputs)[:: -1 if layer.matrix.transposed else 1]


def _stacked(sides: Sequence[Tensor]) -> Tensor:
    """A column of zeros is a reflection that does nothing."""
    if len(sides) == 1:
        return sides[0][None]
    most = max(side.shape[1] for side in sides)
    return torch.stack([F.pad(side, (0, most - side.shape[1])) for side in sides])


def _leading(memory: Tensor, *shape: int) -> Tensor:
    return memory[: torch.Size(shape).numel()].view(shape)


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> Tensor:
    return (torch.mm if out.ndim == 2 else torch.bmm)(left, right, out=out)


def _subtract(out: Tensor, left: Tensor, right: Tensor) -> None:
    (out.addmm_ if out.ndim == 2 else out.baddbmm_)(left, right, alpha=-1)
