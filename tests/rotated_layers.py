"""Layers with given bases, and Adam in those bases in float64, with each basis a dense matrix."""

import functools
from typing import NamedTuple

import torch

from csqn_ext import CSQNOptimizer
from csqn_ext.curvature.anchor import Anchor
from csqn_ext.curvature.eigenbasis import Eigenbasis, EigenFactors
from csqn_ext.curvature.matrix import LayerMatrix
from csqn_ext.curvature.spectral import SpectralFactor
from csqn_ext.curvature.term import Layout
from csqn_ext.curvature.total import Curvature
from csqn_ext.tracking.protection import Protection
from curvature.test_eigenbasis import reflections
from support import Backend, flat, step_with

STRENGTH = 2.0


class Form(NamedTuple):
    shape: tuple
    bias: bool = True
    transposed: bool = False
    directions: tuple = (5, 6)
    split: int = 1
    channels_last: bool = False


LARGE = Form((150, 230))  # enough for products in bfloat16


def given_layers(backend, forms, inner, dtype=torch.float32, **options):
    """The parameters, at their anchor, and an optimizer with a random basis for each layer."""
    torch.manual_seed(0)
    params, blocks = [], []
    for form in forms:
        first = len(params)
        matrix = LayerMatrix(first, first + 1 if form.bias else None, form.split, form.transposed)
        layout = torch.channels_last if form.channels_last else torch.contiguous_format
        params.append(torch.randn(form.shape).contiguous(memory_format=layout))
        widths = matrix.widths([p.shape for p in params])
        params += [torch.randn(widths[0])] * form.bias
        sides = (
            SpectralFactor(torch.randn(n, min(n, k)), torch.rand(n) + 0.5)
            for n, k in zip(widths, form.directions, strict=True)
        )
        blocks.append(EigenFactors(matrix, *sides))
    params = tuple(p.to(backend.device, dtype).requires_grad_() for p in params)
    anchor = Anchor.of(params, torch.empty(0))
    curvature = Curvature.of(Layout.of(params), anchor, [Eigenbasis(tuple(blocks))], 1)
    optimizer = CSQNOptimizer(inner(params), STRENGTH, backend=backend.name, **options)
    optimizer._engine.commit(Protection(curvature.to(params[0].device), params, None, params))
    return params, optimizer


class Oracle:
    """Its weights are rotated in anew at each step, and torch's own optimizer steps them."""

    def __init__(self, params, optimizer, inner):
        self.blocks = [block.to(torch.device("cpu")) for block in optimizer.curvature.layers]
        self.bases = [(reflections(b.outputs), reflections(b.inputs)) for b in self.blocks]
        self.weights = [p.detach().double().cpu().clone() for p in params]
        self.anchors = self.rotated(self.weights)
        self.coordinates = [anchor.clone().requires_grad_() for anchor in self.anchors]
        self.optimizer = inner(self.coordinates)

    def rotated(self, parts):
        pairs = zip(self.blocks, self.bases, strict=True)
        return [left.T @ block.matrix.pack(parts) @ right for block, (left, right) in pairs]

    def step(self, grads):
        now, grads = self.rotated(self.weights), self.rotated([grad.double() for grad in grads])
        for i, block in enumerate(self.blocks):
            values = torch.outer(block.outputs.values, block.inputs.values)
            self.coordinates[i].data = now[i]
            self.coordinates[i].grad = grads[i] + STRENGTH * values * (now[i] - self.anchors[i])
        self.optimizer.step()
        shapes = [weight.shape for weight in self.weights]
        for block, (left, right), x in zip(self.blocks, self.bases, self.coordinates, strict=True):
            for index, part in block.matrix.unpack(left @ x.detach() @ right.T, shapes):
                self.weights[index] = part.clone()


def moves(backend, forms, inner, steps=4, between=None, dtype=torch.float32, **options):
    """Ours and the oracle's. `between(step, weights)` may edit either's weights."""
    params, optimizer = given_layers(backend, forms, inner, dtype, **options)
    start = flat(params)
    for step, grads in enumerate(gradients(params, steps)):
        if between:
            between(step, [p.data for p in params])
        step_with(optimizer, params, grads)
    return flat(params) - start, oracle_move(tuple(forms), inner, steps, between, dtype)


@functools.lru_cache(maxsize=32)
def oracle_move(forms, inner, steps, between, dtype):
    params, optimizer = given_layers(Backend("torch", "cpu"), forms, inner, dtype)
    oracle = Oracle(params, optimizer, inner)
    for step, grads in enumerate(gradients(params, steps)):
        if between:
            between(step, oracle.weights)
        oracle.step(grads)
    return flat(oracle.weights) - flat(params)


def gradients(params, steps):
    """Noise around a trend."""
    trend = [torch.randn(p.shape) for p in params]
    for _ in range(steps):
        yield [(t + torch.randn_like(t)).to(params[0].dtype) for t in trend]
