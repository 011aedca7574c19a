"""The formula against least squares in float64, and each kind of layer against its own outputs."""

import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from transformers.pytorch_utils import Conv1D

from csqn_ext import DriftReport, repair
from csqn_ext.repairing import choosing, formula
from csqn_ext.repairing.inputs import thinned
from repairing.two_tasks import nudged
from support import assert_near, seeded


def least_squares(change, new, old, weight):
    """Fits the change's outputs on the new rows and zeros on the old. The ridge is more rows."""

    def with_ridge(rows):
        return torch.cat([rows, (formula.RIDGE * rows.square().sum(0)).sqrt().diag()])

    inputs = torch.cat([with_ridge(new), weight**0.5 * with_ridge(old)])
    targets = torch.cat([with_ridge(new) @ change.T, 0 * with_ridge(old) @ change.T])
    return torch.linalg.lstsq(inputs, targets).solution.T


@given(st.integers(0, 99), st.floats(0.01, 100), st.booleans())
def test_the_formula_solves_the_least_squares(seed, weight, with_bias):
    torch.manual_seed(seed)
    change = torch.randn(2, 3, 4 + with_bias)
    new, old = ((torch.randn(9, 2, 4) + shift, torch.rand(9, 2)) for shift in (1, -2))
    chunks = [zip(rows.split(4), weights.split(4), strict=True) for rows, weights in (new, old)]
    moments = [formula.second_moment(each, change, with_bias) for each in chunks]
    got = formula.MatrixRepair(change, *moments).at(weight)
    for group in range(2):
        scaled = []
        for rows, weights in (new, old):
            shares = weights[:, group, None].double() / weights[:, group].sum()
            scaled.append(F.pad(rows[:, group].double(), (0, with_bias), value=1) * shares.sqrt())
        assert_near(got[group], least_squares(change[group].double(), *scaled, weight), 1e-3)


def test_a_lookup_is_the_formula_on_one_hot_rows():
    change = torch.randn(1, 3, 4)
    new, old = torch.tensor([0, 0, 1]), torch.tensor([1, 2, 2, 2])
    shares = [formula.frequencies([(x, torch.ones(len(x), 1))], change) for x in (new, old)]
    got = formula.LookupRepair(change, *shares).at(2.0)[0]
    rows = [F.one_hot(x, 3).double() / len(x) ** 0.5 for x in (new, old)]
    assert_near(got[:, :3], least_squares(change[0, :, :3].double(), *rows, 2.0))
    assert torch.equal(got[:, 3], change[0, :, 3])


def test_thinning_keeps_weighted_sums_and_drops_rows_without_a_weight():
    weights = (torch.rand(40, 2) ** 6).index_fill(0, torch.arange(5), 0)
    sums, noise = torch.zeros(40, 2), seeded()
    for _ in range(1000):
        chosen, new_weights = thinned(weights, 10, noise)
        assert len(chosen) <= 10 and chosen.min() >= 5
        sums[chosen] += new_weights
    assert_near(sums / 1000, weights, 0.04)


class Slices(nn.Module):
    """One parameter that holds two layers, as the projections of attention do."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(6, 8))

    def forward(self, x):
        first, second = self.weight.chunk(2)
        return F.linear(x, first) + F.linear(x.roll(1, 1), second)


class Joined(nn.Module):
    """Two parameters that make one layer."""

    def __init__(self):
        super().__init__()
        self.halves = nn.ParameterList(torch.randn(3, 4) for _ in range(2))

    def forward(self, x):
        return F.linear(x, torch.cat(list(self.halves), dim=1))


LAYERS = {
    "linear": (lambda: nn.Linear(8, 3, bias=False), (8,)),
    "GPT-2's": (lambda: Conv1D(3, 8), (8,)),
    "convolution": (lambda: nn.Conv2d(8, 3, 3, padding=1, bias=False), (8, 4, 4)),
    "grouped": (lambda: nn.Conv1d(8, 6, 2, groups=2, bias=False), (8, 5)),
    "transposed": (lambda: nn.ConvTranspose1d(8, 4, 2, groups=2, bias=False), (8, 5)),
    "slices": (Slices, (8,)),
    "joined": (Joined, (8,)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_gets_both_functions_where_the_inputs_are_apart(name):
    make, shape = LAYERS[name]
    base = make()
    if name == "GPT-2's":
        base.bias.requires_grad_(False)
    model = nudged(base, 0.5)
    tuned = copy.deepcopy(model)

    def inputs(channels):
        x = torch.randn(32, *shape)
        x[:, channels::2] = 0
        return x

    new, old = ([inputs(channels) for _ in range(5)] for channels in (0, 1))
    report = repair(model, base, new, old, outputs=lambda m, x: m(x))
    assert report.weight > 0 and not report.notes
    for reference, x in ((tuned, inputs(0)), (base, inputs(1))):
        assert_near(model(x), reference(x), 1e-3)


def test_a_bias_is_the_weight_of_a_constant_input():
    base = nn.Linear(1, 2)
    model = copy.deepcopy(base)
    model.bias.data += 1
    model.weight.data += 1e-3
    new, old = ([0.01 * torch.randn(32, 1) + mean] * 5 for mean in (1, -1))
    repair(model, base, new, old, outputs=lambda m, x: m(x))
    x = torch.tensor([[1.0], [-1.0]])
    assert (model(x) - base(x))[:, 0].tolist() == pytest.approx([1, 0], abs=0.1)


def test_the_choice_finds_the_cheapest_weight_in_any_units():
    def try_weight(weight):
        drifts = 1e6 * (weight / (1 + weight)) ** 2, (1 / (1 + weight)) ** 2
        return choosing.Trial(weight, *(DriftReport(drift, None, 1, 1) for drift in drifts))

    for firmness in (1e-3, 0.9, 1, 1.1, 7, 1e3):
        weights = choosing.weights_for(firmness)
        for learned in (1e5, 1e6, 1e8, 1e9):
            most = DriftReport(learned, None, 1, 1)
            prices = choosing.Prices.between(most, try_weight(0).old, firmness)
            cheapest = min(map(try_weight, weights), key=prices.of)
            assert choosing.choose(try_weight, weights, prices) == cheapest
