"""Runs that take a moment."""

from torch import nn

from csqn_bench.configure import configure
from csqn_bench.models import Network

TINY = {"tasks": 3, "epochs": 1, "batch_size": 8, "train_samples": 16, "eval_samples": 8}


def tiny(scenario="rotated-mnist", method="csqn-s", **given):
    rank = {"rank": 2} if method.startswith("csqn") else {}
    return configure(scenario, method, "short", **TINY | rank | given)


def narrow_network():
    return Network(nn.Sequential(nn.AvgPool2d(7), nn.Flatten(), nn.Linear(16, 4)), 4, 10, 1)
