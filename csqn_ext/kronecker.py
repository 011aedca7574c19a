"""A layer's curvature as the Kronecker product of two small matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Layer:
    """Adds G ⊗ A to B, on the matrix D = [weight | bias]: its product with D is G D A."""

    weight: int
    """An index into the protected parameters."""
    bias: int | None
    inputs: Tensor
    """A, with trace 1."""
    outputs: Tensor
    """G."""

    @property
    def nbytes(self) -> int:
        return self.inputs.nbytes + self.outputs.nbytes

    def pack(self, parts: Sequence[Tensor], leading: int = 0) -> Tensor:
        """D, from per-parameter tensors with so many leading dimensions."""
        weight = parts[self.weight].flatten(leading + 1)
        return weight if self.bias is None else torch.cat([weight, parts[self.bias][..., None]], -1)

    def unpack(self, matrix: Tensor) -> list[tuple[int, Tensor]]:
        """Each parameter's index and its columns of `matrix`."""
        if self.bias is None:
            return [(self.weight, matrix)]
        return [(self.weight, matrix[..., :-1]), (self.bias, matrix[..., -1])]

    def times(self, matrix: Tensor) -> Tensor:
        with torch.autocast(matrix.device.type, enabled=False):
            return self.outputs.to(matrix) @ matrix @ self.inputs.to(matrix)

    def diagonal(self) -> Tensor:
        return torch.outer(self.outputs.diagonal(), self.inputs.diagonal())

    def to(self, device: torch.device) -> Layer:
        return replace(self, inputs=self.inputs.to(device), outputs=self.outputs.to(device))

    def grown(self, weight: int, bias: int | None, old: torch.Size, new: torch.Size) -> Layer:
        """The same quadratic for a weight that has grown from shape `old` to `new`."""
        if old == new:
            return replace(self, weight=weight, bias=bias)
        fan_in = new[1:].numel()
        columns = torch.arange(fan_in).view(new[1:])[tuple(map(slice, old[1:]))].flatten()
        if bias is not None:
            columns = torch.cat([columns, torch.tensor([fan_in])])
        inputs = self.inputs.new_zeros((fan_in + (bias is not None),) * 2)
        inputs[columns[:, None], columns] = self.inputs
        outputs = torch.nn.functional.pad(self.outputs, (0, new[0] - old[0]) * 2)
        return Layer(weight, bias, inputs, outputs)


def merged(old: Sequence[Layer], new: Sequence[Layer]) -> tuple[Layer, ...]:
    """One pair per layer: G adds up, and A is the mean weighted by the trace of G.

    The result keeps both partial traces of the sum of the products, and is that sum whenever the
    tasks agree in either factor up to scale.
    """
    layers = {(layer.weight, layer.bias): layer for layer in old}
    for layer in new:
        if (earlier := layers.get((layer.weight, layer.bias))) is not None:
            outputs = earlier.outputs + layer.outputs
            inputs = earlier.inputs.lerp(layer.inputs, layer.outputs.trace() / outputs.trace())
            layer = replace(layer, inputs=inputs, outputs=outputs)
        layers[layer.weight, layer.bias] = layer
    return tuple(layers.values())


def add_products(
    layers: Sequence[Layer], parts: Sequence[Tensor], out: Sequence[Tensor], leading: int
) -> None:
    """out += (G ⊗ A) parts, for each layer."""
    for layer in layers:
        for index, piece in layer.unpack(layer.times(layer.pack(parts, leading))):
            out[index].add_(piece.reshape(out[index].shape))


def add_diagonals(layers: Sequence[Layer], out: Sequence[Tensor]) -> None:
    """out += diag(G ⊗ A), for each layer."""
    for layer in layers:
        for index, piece in layer.unpack(layer.diagonal()):
            out[index].add_(piece.reshape(out[index].shape).to(out[index]))
