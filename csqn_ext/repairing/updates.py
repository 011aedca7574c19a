"""The update of one tensor in `steps.py`. It keeps two vectors, and so no copy of the tensor.

The gradient is divided by its usual size, which is estimated by row and by column as in Adafactor
(Shazeer and Stern, 2018). torch's own Adafactor sizes its steps by the weights, and ours are sized
by the fine-tune's change to them.
"""

from __future__ import annotations

import torch
from torch import Tensor

_TINY = 1e-30


class Updater:
    """Moves one tensor against its gradients.

    Args:
        values: The tensor.
        shape: That of the base's tensor. Any further rows, as for added tokens, do not move.
        size: The root mean square of a step at the rate 1.
        noise: A generator on the CPU, for rounding a tensor of 16 bits.
    """

    def __init__(
        self, values: Tensor, shape: torch.Size, size: float, noise: torch.Generator
    ) -> None:
        self._rows = slice(shape[0] if shape else 1)
        self._values = torch.atleast_1d(values)[self._rows]
        self._size = size
        self._noise = noise
        self._dtype = torch.promote_types(values.dtype, torch.float32)
        rows = len(self._values)
        self._by_row = values.new_zeros(rows, 1, dtype=self._dtype)
        self._by_column = values.new_zeros(1, self._values.numel() // rows, dtype=self._dtype)
        self._count = 0

    def step(self, gradient: Tensor, rate: float) -> None:
        """Takes one step. An entry of the gradient that has overflowed counts as zero."""
        gradient = torch.atleast_1d(gradient)[self._rows]
        direction = self._direction(gradient.to(self._dtype).nan_to_num(0, 0, 0))
        moved = direction.view(self._values.shape).mul_(-rate * self._size).add_(self._values)
        if moved.dtype != self._values.dtype:
            dither(moved, self._values.dtype, self._noise)
        self._values.copy_(moved)

    def _direction(self, gradient: Tensor) -> Tensor:
        """Returns the scaled gradient as a matrix, whose root mean square is at most 1."""
        matrix = gradient.reshape(len(gradient), -1)
        squares = matrix.square()
        self._count += 1
        self._by_row += squares.mean(1, keepdim=True)
        self._by_column += squares.mean(0, keepdim=True)
        del squares

        share_of_row = self._by_row / self._by_row.mean().clamp(min=_TINY)
        matrix /= share_of_row.sqrt().clamp(min=_TINY)
        matrix /= (self._by_column / self._count).sqrt().clamp(min=_TINY)
        length = torch.linalg.vector_norm(matrix) / matrix.numel() ** 0.5
        return matrix.div_(length.clamp(min=1))


def dither(values: Tensor, dtype: torch.dtype, noise: torch.Generator) -> None:
    """Adds noise of one spacing of `dtype`, so that rounding to it keeps small steps on average."""
    limits = torch.finfo(dtype)
    _, exponents = torch.frexp(values.abs().clamp(min=limits.tiny))
    spacings = torch.exp2(exponents.to(values.dtype)).mul_(limits.eps / 2)
    seed = int(torch.randint(1 << 62, (), generator=noise))
    on_device = torch.Generator(values.device).manual_seed(seed)
    values.addcmul_(torch.empty_like(values).uniform_(-0.5, 0.5, generator=on_device), spacings)
