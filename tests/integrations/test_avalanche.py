import copy
import io

import pytest
import torch
from avalanche.benchmarks import nc_benchmark
from avalanche.logging import TextLogger
from avalanche.models import IncrementalClassifier, MTSimpleMLP
from avalanche.training import Naive
from avalanche.training.plugins import EvaluationPlugin, EWCPlugin
from torch import nn
from torch.utils.data import TensorDataset

from csqn_ext.integrations.avalanche import CSQNPlugin
from support import assert_near, dense_curvature, flat

pytestmark = pytest.mark.slow


def stream(task_labels=False):
    points = TensorDataset(torch.randn(48, 5), torch.arange(48) % 6)
    points.targets = points.tensors[1].tolist()
    options = {"shuffle": False, "class_ids_from_zero_in_each_exp": task_labels}
    return nc_benchmark(points, points, 3, task_labels, **options).train_stream


def naive(model, plugin, **options):
    return Naive(
        model=model,
        optimizer=torch.optim.SGD(model.parameters(), lr=0.1),
        criterion=nn.CrossEntropyLoss(),
        train_mb_size=4,
        plugins=[plugin],
        **{"evaluator": None} | options,
    )


def test_rank_0_is_avalanches_ewc():
    model = nn.Sequential(nn.Linear(5, 7), nn.Tanh(), nn.Linear(7, 6))
    ewc, tasks = EWCPlugin(ewc_lambda=5.0), stream()
    ours = naive(model, CSQNPlugin(10.0, rank=0, shuffle=False))
    theirs = naive(copy.deepcopy(model), ewc)

    for strategy in (ours, theirs):
        strategy.train(tasks[0], shuffle=False)
    importances = flat(ewc.importances[0][name].data for name, _ in model.named_parameters())
    assert_near(ours.optimizer.curvature.diagonal, importances, 1e-5)

    start = flat(model.parameters())
    for strategy in (ours, theirs):
        strategy.train(tasks[1], shuffle=False)
    assert_near(flat(model.parameters()) - start, flat(theirs.model.parameters()) - start)
    assert ours.plugins[0].reports[1].penalty > 0.01


@pytest.mark.parametrize("options", [{"rank": 2}, {"rank": 0, "base": "kronecker"}], ids=str)
@pytest.mark.parametrize("eval_every", [-1, 1])
def test_a_growing_classifier_keeps_its_curvature(options, eval_every):
    model = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), IncrementalClassifier(4))
    strategy, tasks = naive(model, CSQNPlugin(1.0, **options), eval_every=eval_every), stream()
    strategy.train(tasks[0])
    before, anchor = dense_curvature(strategy.optimizer), strategy.optimizer.curvature.anchor
    strategy.train(tasks[1])
    head = model[2].classifier
    moved = flat([*model[0].parameters(), head.weight[:2], head.bias[:2]]) - anchor
    assert_near(torch.tensor(strategy.plugins[0].reports[1].penalty), moved @ before @ moved / 2)
    assert strategy.optimizer.curvature.size == len(flat(model.parameters())) == 24 + 4 * 5


def test_heads_that_arrive_are_protected_after_their_task():
    model = MTSimpleMLP(input_size=5, hidden_size=4)
    strategy, sizes = naive(model, CSQNPlugin(1.0, rank=2)), []
    for task in stream(task_labels=True):
        strategy.train(task)
        sizes.append(strategy.optimizer.curvature.size)
    assert sizes == [34, 44, 54]
    assert all(report.penalty > 0 for report in strategy.plugins[0].reports[1:])


def test_the_readings_reach_the_strategys_loggers():
    evaluator = EvaluationPlugin(loggers=[TextLogger(text := io.StringIO())])
    plugin, tasks = CSQNPlugin(max_drift=0.5), stream()
    strategy = naive(nn.Linear(5, 6), plugin, evaluator=evaluator, train_epochs=2)
    assert not any("csqn" in name for name in strategy.train(tasks[0]))
    last = strategy.train(tasks[1])
    assert last["csqn_penalty"] == pytest.approx(plugin.reports[1].penalty) and last["csqn_drift"]
    assert text.getvalue().count("csqn_strength = ") == 2
