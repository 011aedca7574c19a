"""Checks the library's CSQN against the paper's algorithms, written out with dense matrices.

python benchmarks/experiments/dense_check.py

A small network learns two tasks in float64. After each, both sides estimate the curvature from the
same random draws. Then both take Adam's steps on a third task. The dense side shares no code with
the library. The exit status is 1 if they differ by more than `TOLERANCE`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from csqn_ext import CSQNOptimizer

RANK = 6
EPSILON = 1e-4
KAPPA = 1e-12
STRENGTH = 10.0
STEPS = 5
TOLERANCE = 1e-8

Batches = Sequence[tuple[Tensor, Tensor]]
Update = Callable[[Tensor, Tensor, Tensor], Tensor]


def make_task() -> Batches:
    """Returns four batches of points, which a random linear rule labels."""
    points = torch.randn(64, 5, dtype=torch.float64) + torch.randn(5)
    labels = (points @ torch.randn(5, 3, dtype=torch.float64)).argmax(1)
    return list(zip(points.split(16), labels.split(16), strict=True))


def loss_at(model: nn.Module, weights: Tensor, batches: Batches) -> Tensor:
    """Returns the mean cross-entropy of the model with these (N,) weights."""
    shapes = {name: param.shape for name, param in model.named_parameters()}
    parts = weights.split([shape.numel() for shape in shapes.values()])
    params = {name: part.view(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
    losses = [F.cross_entropy(torch.func.functional_call(model, params, x), y) for x, y in batches]
    return torch.stack(losses).mean()


def sr1(base: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """Equation 9, without the negative eigenvalues that Algorithm 2 drops. S and Y are (N, M)."""
    sy = s.T @ y
    x = y - base @ s
    a = sy.diagonal().diag() + sy.tril(-1) + sy.tril(-1).T - s.T @ base @ s
    values, vectors = torch.linalg.eigh(torch.linalg.inv(a))
    z = x @ vectors * values.clamp(min=0).sqrt()
    return base + z @ z.T


def bfgs(base: Tensor, s: Tensor, y: Tensor) -> Tensor:
    """The update for one pair after another, of which Equation 8 is the compact form."""
    curvature = base
    for probe, product in zip(s.T, y.T, strict=True):
        if probe @ product > KAPPA * probe @ probe:
            image = curvature @ probe
            curvature = curvature - image.outer(image) / (probe @ image)
            curvature = curvature + product.outer(product) / (probe @ product)
    return curvature


def dense_curvature(model: nn.Module, task: Batches, update: Update, seed: int) -> Tensor:
    """Returns one task's (N, N) matrix B, by lines 7 to 13 of Algorithm 3."""
    weights = parameters_to_vector(model.parameters()).detach()
    gradient = torch.func.grad(loss_at, argnums=1)
    fisher = torch.stack([gradient(model, weights, [batch]) for batch in task]).square().mean(0)
    hessian = torch.func.hessian(loss_at, argnums=1)(model, weights, task)

    generator = torch.Generator().manual_seed(seed)
    draws = [
        torch.randn(len(weights), generator=generator, dtype=torch.float64) for _ in range(RANK)
    ]
    s = torch.stack(draws, dim=1) / (fisher + EPSILON * fisher.max()).sqrt()[:, None]
    return update(fisher.diag(), s, hessian @ s)


def train(model: nn.Module, optimizer: torch.optim.Optimizer, task: Batches, steps: int) -> None:
    """Takes so many steps, each on the next batch."""
    for step in range(steps):
        x, y = task[step % len(task)]
        optimizer.zero_grad()
        F.cross_entropy(model(x), y).backward()
        optimizer.step()


def dense_steps(model: nn.Module, task: Batches, curvature: Tensor) -> Tensor:
    """Returns where Adam goes from the model's weights, on the loss of Equation 11."""
    anchor = parameters_to_vector(model.parameters()).detach()
    weights = anchor.clone().requires_grad_()
    adam = torch.optim.Adam([weights], 0.01)
    for step in range(STEPS):
        distance = weights - anchor
        penalty = STRENGTH / 2 * distance @ curvature @ distance
        adam.zero_grad()
        (loss_at(model, weights, [task[step % len(task)]]) + penalty).backward()
        adam.step()
    return weights.detach()


def differences(method: str, update: Update) -> tuple[float, float]:
    """Returns the relative differences of B after two tasks, and of the move on a third."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 3)).double()
    adam = torch.optim.Adam(model.parameters(), 0.01)
    optimizer = CSQNOptimizer(adam, STRENGTH, rank=RANK, method=method, backend="torch")
    curvatures = []
    for seed in range(2):
        task = make_task()
        train(model, optimizer, task, steps=40)
        curvatures.append(dense_curvature(model, task, update, seed))
        generator = torch.Generator().manual_seed(seed)
        optimizer.consolidate(model, task, generator=generator, reset_optimizer=True)
    dense = torch.stack(curvatures).sum(0)
    axes = torch.eye(len(dense), dtype=torch.float64)
    ours = torch.stack([optimizer.curvature.matvec(axis) for axis in axes])

    task = make_task()
    anchor = parameters_to_vector(model.parameters()).detach().clone()
    dense_move = dense_steps(copy.deepcopy(model), task, dense) - anchor
    train(model, optimizer, task, STEPS)
    our_move = parameters_to_vector(model.parameters()).detach() - anchor
    return _relative(ours, dense), _relative(our_move, dense_move)


def main() -> int:
    """Prints a line for each update, and returns the exit status."""
    agree = True
    for method, update in (("sr1", sr1), ("bfgs", bfgs)):
        of_curvature, of_move = differences(method, update)
        print(f"{method}: B differs by {of_curvature:.1e}, and {STEPS} steps by {of_move:.1e}")
        agree = agree and of_curvature <= TOLERANCE and of_move <= TOLERANCE
    return 0 if agree else 1


def _relative(ours: Tensor, dense: Tensor) -> float:
    return ((ours - dense).norm() / dense.norm()).item()


if __name__ == "__main__":
    raise SystemExit(main())
