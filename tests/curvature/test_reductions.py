"""Reductions against a dense SVD."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from csqn_ext import CSQNOptimizer
from support import assert_near, batches, dense_curvature, mlp

F64 = torch.float64


def merge(old, new, rank):
    _, values, right = torch.linalg.svd(torch.cat([old, new]), full_matrices=False)
    return 2**0.5 * values[:rank, None] * right[:rank]


def tree(factors, rank):
    """The blocks of BTREE, by splitting off the largest power of two."""
    if len(factors) == 1:
        return factors
    half = 2 ** ((len(factors) - 1).bit_length() - 1)
    blocks = tree(factors[:half], rank) + tree(factors[half:], rank)
    return [merge(*blocks, rank)] if 2 * half == len(factors) else blocks


def expected(reduction, factors, rank):
    if reduction == "ct":
        while len(factors) > 1:
            factors = [merge(*factors[:2], rank), *factors[2:]]
    if reduction == "btree":
        factors = tree(factors, rank)
    return torch.cat(factors[-1:] if reduction == "mrt" else factors)


def wrap(size, **options):
    p = torch.zeros(size, dtype=F64, requires_grad=True)
    return CSQNOptimizer(torch.optim.SGD([p]), 1.0, backend="torch", **options)


@pytest.mark.parametrize("reduction", [None, "ct", "btree", "mrt"])
@given(st.integers(20, 300), st.lists(st.integers(0, 4), min_size=1, max_size=9))
def test_equals_the_dense_rule_with_nominal_counts(reduction, size, survivors):
    torch.manual_seed(size)
    optimizer, factors = wrap(size, rank=4, reduction=reduction), []
    for count in survivors:
        factors.append(torch.randn(count, size, dtype=F64))
        optimizer.add_task(torch.ones(size), factors[-1])
    z = expected(reduction, factors, 4)
    assert optimizer.curvature.rank == len(z)
    assert_near(dense_curvature(optimizer), len(factors) * torch.eye(size) + z.T @ z, 1e-9)


@pytest.mark.parametrize("reduction", [None, "ct", "btree", "mrt", lambda z: z])
def test_negative_columns_survive_only_without_an_svd(reduction):
    optimizer, z = wrap(9, rank=4, reduction=reduction), torch.randn(3, 9, dtype=F64)
    optimizer.add_task(torch.zeros(9), z, torch.tensor([1, -1, 1]))
    signs = torch.tensor([1, -1 if reduction in (None, "mrt") else 0, 1])
    assert_near(dense_curvature(optimizer), z.T @ (signs[:, None] * z), 1e-12)


def test_no_zero_column_is_stored():
    optimizer, z = wrap(9, rank=4, reduction="ct"), torch.randn(1, 9, dtype=F64)
    optimizer.add_task(torch.ones(9), torch.cat([z, 0 * z]))
    assert optimizer.curvature.rank == 1
    optimizer.add_task(torch.ones(9), 2 * z)
    assert optimizer.curvature.rank == 1


def test_bfgs_reduces_to_twice_the_rank():
    model = mlp()
    optimizer = CSQNOptimizer(
        torch.optim.SGD(model.parameters()), 1.0, rank=2, method="bfgs", reduction="ct"
    )
    columns = [optimizer.consolidate(model, batches((64,))).columns for _ in range(8)]
    assert columns[0] <= 2 and max(columns) == 4


def test_a_users_function():
    optimizer, z = wrap(9, reduction=lambda factor: factor[-3:] / 2), torch.randn(4, 9, dtype=F64)
    optimizer.add_task(torch.zeros(9), z[:2])
    optimizer.add_task(torch.zeros(9), z[2:])
    kept = torch.cat([z[1:2] / 4, z[2:] / 2])
    assert_near(dense_curvature(optimizer), kept.T @ kept, 1e-12)


@pytest.mark.parametrize("function", [lambda z: z.T, lambda z: z / 0, lambda z: None])
def test_a_users_function_is_checked(function):
    optimizer = wrap(9, reduction=function)
    with pytest.raises((ValueError, TypeError), match=r"reduction\(factor\)"):
        optimizer.add_task(torch.ones(9), torch.randn(2, 9))
    assert optimizer.curvature.tasks == 0


@pytest.mark.parametrize(
    ("storage", "error", "width"), [(torch.bfloat16, 4e-3, 2), (torch.int8, 1.5e-2, 1 + 4 / 128)]
)
@pytest.mark.parametrize("reduction", [None, "ct"])
def test_narrow_storage_keeps_tiles_of_any_scale(storage, error, width, reduction):
    scale = torch.tensor([1e-6, 1.0, 0.0, 1e4], dtype=F64).repeat_interleave(128)
    optimizer, z = (
        wrap(512, rank=6, reduction=reduction, storage=storage),
        torch.randn(6, 512, dtype=F64),
    )
    optimizer.add_task(torch.zeros(512), z[:3] * scale)
    optimizer.add_task(torch.zeros(512), z[3:] * scale)
    used = scale > 0
    got = (dense_curvature(optimizer) / scale / scale[:, None])[used][:, used]
    assert_near(got, (2 if reduction else 1) * (z.T @ z)[used][:, used], error)
    assert optimizer.curvature.nbytes == 512 * (2 * 8 + 6 * width)


@given(st.integers(20, 300), st.integers(1, 6))
def test_fold_keeps_the_leading_part_and_the_whole_diagonal(size, tasks):
    torch.manual_seed(size)
    optimizer, z, diagonal = wrap(size, rank=4, reduction="fold"), torch.zeros(0, size), 0
    for _ in range(tasks):
        optimizer.add_task(torch.ones(size), new := torch.randn(3, size, dtype=F64))
        z, diagonal = merge(z, new, 4) / 2**0.5, diagonal + 1 + new.square().sum(0)
    assert_near(dense_curvature(optimizer), z.T @ z + (diagonal - z.square().sum(0)).diag(), 1e-9)
