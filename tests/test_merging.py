import pytest
import torch

from csqn_ext import CSQNOptimizer, merge
from support import after_one_task, assert_near, dense_curvature, flat, mlp


@pytest.mark.parametrize(
    "options",
    [{"rank": 0}, {"method": "bfgs"}, {"base": "kronecker", "method": "nystrom"}],
    ids=str,
)
def test_equals_the_dense_solution(backend, options):
    optimizers, merged = [after_one_task(backend, **options)[1] for _ in range(3)], mlp()
    merge(optimizers, merged.parameters(), damping=0.1)
    matrices, anchors = (
        [*map(dense_curvature, optimizers)],
        [flat([o.curvature.anchor]) for o in optimizers],
    )
    base = sum(
        o.curvature.diagonal.sum() + sum(k.diagonal().sum() for k in o.curvature.layers)
        for o in optimizers
    )
    delta = 0.1 * base.item() / 66
    right = sum(b @ a for b, a in zip(matrices, anchors, strict=True)) + delta * sum(anchors) / 3
    assert_near(
        flat(merged.parameters()),
        torch.linalg.solve(sum(matrices) + delta * torch.eye(66), right),
        2e-3,
    )


def test_refusals_and_the_warning(backend):
    optimizers = [after_one_task(backend, base="kronecker")[1] for _ in range(2)]
    with pytest.raises(ValueError, match=r"into has \[\(7, 5\), \(7,\)\]"):
        merge(optimizers, mlp()[0].parameters())
    with pytest.raises(ValueError, match=r"optimizers\[2\] has no curvature"):
        merge(
            [*optimizers, CSQNOptimizer(torch.optim.SGD(mlp().parameters()), 1)], mlp().parameters()
        )
    with pytest.warns(UserWarning, match="raise max_iterations"):
        merge(optimizers, mlp().parameters(), max_iterations=1)
