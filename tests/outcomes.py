"""What the tests by outcome share: learnable tasks, and how much of the old one survives."""

import copy

import torch
import torch.nn.functional as F
from torch import nn

from support import cross_entropy, train


def classifier(*middle, width=32):
    return nn.Sequential(nn.Linear(16, width), *middle, nn.ReLU(), nn.Linear(width, 8))


def clusters(shift=0.0, count=256, size=64, noise=0.3):
    centres, y = torch.randn(8, 16) + shift, torch.randint(8, (count,))
    return list(
        zip((centres[y] + noise * torch.randn(count, 16)).split(size), y.split(size), strict=True)
    )


@torch.no_grad()
def accuracy(model, data):
    model = copy.deepcopy(model).eval()
    return torch.cat([model(x).argmax(1) == y for x, y in data]).float().mean().item()


@torch.no_grad()
def kl(before, after):
    """The mean over rows of two tensors of logits."""
    rows = (logits.flatten(0, -2).float().log_softmax(1) for logits in (after, before))
    return F.kl_div(*rows, reduction="batchmean", log_target=True).item()


def unprotected_copy(model, data, lr, loss_fn=cross_entropy):
    plain = copy.deepcopy(model)
    train(plain, torch.optim.Adam(plain.parameters(), lr), data, loss_fn)
    return plain
