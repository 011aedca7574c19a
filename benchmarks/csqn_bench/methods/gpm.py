"""Gradient Projection Memory (Saha, Garg and Roy, 2021).

A layer may not change its response to the main directions of the old tasks' inputs. A bias is a
weight on a constant input, and BatchNorm is frozen after the first task.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..tasks import Samples
from . import layers
from .base import SGD_RATES, Method

ENERGY = 0.97
SAMPLES = 300


class GPM(Method):
    name = "gpm"
    uses_sgd = True
    short_grid = SGD_RATES

    def adjust_gradients(self) -> None:
        if not self.memory:
            return
        for layer, basis in zip(
            layers.affine_layers(self.model.shared), self.memory["bases"], strict=True
        ):
            layers.add_to_gradient(layer, layers.gradient_matrix(layer) @ basis @ basis.T, -1)
        for module in self.model.shared.modules():
            if isinstance(module, nn.BatchNorm2d):
                module.zero_grad()

    @torch.no_grad()
    def end_task(self, samples: Samples, head: int) -> None:
        affine = layers.affine_layers(self.model.shared)
        with layers.recording(affine) as seen:
            self.model(samples.draw(SAMPLES).x, head)
        bases = []
        for i, layer in enumerate(affine):
            rows = layers.input_rows(layer, seen[layer][0])
            old = self.memory["bases"][i] if self.memory else rows.new_zeros(rows.shape[1], 0)
            bases.append(extend(old, rows))
        self.memory["bases"] = bases


def extend(basis: Tensor, rows: Tensor) -> Tensor:
    """Adds the fewest columns with which `basis` holds the share ENERGY of the rows' square sum."""
    residual = rows - rows @ basis @ basis.T
    if len(residual) > residual.shape[1]:
        energies, directions = torch.linalg.eigh((residual.T @ residual).double())
        energies, directions = energies.flip(0), directions.flip(1).to(rows.dtype)
    else:
        _, values, right = torch.linalg.svd(residual, full_matrices=False)
        energies, directions = values.square(), right.T
    left_out = energies.flip(0).cumsum(0).flip(0)
    count = int((left_out > (1 - ENERGY) * rows.square().sum()).sum())
    return torch.cat([basis, directions[:, :count]], 1)
