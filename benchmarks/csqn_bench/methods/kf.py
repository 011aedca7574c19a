"""The online Kronecker-factored Laplace approximation (Ritter, Botev and Barber, 2018).

Each task adds G ⊗ A per layer: A is the second moment of the layer's inputs, and G that of the
gradients at its outputs, with labels drawn from the model. BatchNorm gets a diagonal.

Multiplying by A is most of a run's time. So A is held without the inputs that were zero throughout
the task, such as the corners of a rotated image. Checkpoints hold it whole.
"""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..tasks import Samples
from . import layers
from .base import Method, strengths


class KF(Method):
    """The Fisher is divided by the squared batch size, as it is when G comes from a batch's mean
    loss. The paper does not state its scale; this one puts its λ grid around the best values."""

    name = "kf"
    defaults = {"strength": 1e5}
    grid = strengths(1e4, 1e5, 1e6, 1e7, 1e8)

    @property
    def affine(self) -> list[layers.Affine]:
        return layers.affine_layers(self.model.shared)

    @property
    def norms(self) -> list[nn.BatchNorm2d]:
        return [m for m in self.model.shared.modules() if isinstance(m, nn.BatchNorm2d)]

    @torch.no_grad()
    def adjust_gradients(self) -> None:
        if not self.memory:
            return
        strength = self.strength / self.config.batch_size**2
        for i, layer in enumerate(self.affine):
            moved = layers.as_matrix(layer.weight, layer.bias) - self.memory["anchors"][i]
            moved = moved.T.contiguous()
            pull = torch.zeros_like(moved)
            for task in self.memory["factors"]:
                inputs, outputs, live = task[i]
                pull.index_add_(0, live, inputs @ (moved.index_select(0, live) @ outputs))
            layers.add_to_gradient(layer, pull.T, strength)
        params = (p for norm in self.norms for p in norm.parameters())
        for p, anchor, fisher in zip(params, *self.memory["norms"], strict=True):
            assert p.grad is not None
            p.grad.addcmul_(fisher, p - anchor, value=strength)

    def end_task(self, samples: Samples, head: int) -> None:
        affine, norms = self.affine, self.norms
        anchors = [layers.as_matrix(m.weight, m.bias).detach().clone() for m in affine]
        factors = [[a.new_zeros(n, n) for n in reversed(a.shape)] for a in anchors]
        norm_anchors = [p.detach().clone() for norm in norms for p in norm.parameters()]
        fishers = self.memory["norms"][1] if self.memory else [*map(torch.zeros_like, norm_anchors)]
        batches = self.curvature_batches(samples)
        share = 1 / sum(len(x) for x, _ in batches)

        for x, _ in batches:
            with layers.recording([*affine, *norms]) as seen:
                logits = self.model(x, head)
            labels = torch.multinomial(logits.detach().softmax(1), 1).squeeze(1)
            loss = F.cross_entropy(logits, labels, reduction="sum")
            outputs = [output for _, output in seen.values()]
            grads = dict(zip(seen, torch.autograd.grad(loss, outputs), strict=True))
            for layer, (inputs, outputs_moment) in zip(affine, factors, strict=True):
                rows = layers.input_rows(layer, seen[layer][0])
                grad = grads[layer].movedim(1, -1).flatten(0, -2)
                # A sums over a convolution's positions and G averages (Grosse and Martens, 2016).
                inputs.addmm_(rows.T, rows, alpha=share)
                outputs_moment.addmm_(grad.T, grad, alpha=share * len(x) / len(grad))
            for i, norm in enumerate(norms):
                normalized = F.batch_norm(
                    seen[norm][0], norm.running_mean, norm.running_var, eps=norm.eps
                )
                for j, terms in enumerate((grads[norm] * normalized, grads[norm])):
                    fishers[2 * i + j] += share * terms.sum((2, 3)).square().sum(0)

        self.memory = {
            "anchors": anchors,
            "factors": [*self.memory.get("factors", ()), [_trim(*pair) for pair in factors]],
            "norms": [norm_anchors, fishers],
        }

    def state_dict(self) -> dict[str, Any]:
        if not self.memory:
            return {}
        widths = [anchor.shape[1] for anchor in self.memory["anchors"]]
        factors = [
            [_whole(width, *trimmed) for width, trimmed in zip(widths, task, strict=True)]
            for task in self.memory["factors"]
        ]
        return {**self.memory, "factors": factors}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        factors = [[_trim(*pair) for pair in task] for task in state.get("factors", ())]
        self.memory = {**state, "factors": factors} if state else {}


def _trim(inputs: Tensor, outputs: Tensor) -> list[Tensor]:
    live = inputs.any(1).nonzero().squeeze(1)
    return [inputs[live[:, None], live], outputs, live]


def _whole(width: int, inputs: Tensor, outputs: Tensor, live: Tensor) -> list[Tensor]:
    whole = inputs.new_zeros(width, width)
    whole[live[:, None], live] = inputs
    return [whole, outputs]
