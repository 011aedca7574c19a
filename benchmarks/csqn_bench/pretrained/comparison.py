"""Runs the points of a comparison that are still missing, and writes its table and plot."""

from __future__ import annotations

import argparse
import math
import time
from pathlib import Path
from statistics import fmean
from typing import Any

import filelock
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import environment, files, plots, tables
from ..errors import BenchError
from . import recipes
from .problem import UNSEEN, Problem

VERSION = 1
FILE = "trade-off.json"

_SIZES = ("steps", "batch_size", "curvature_samples", "eval_samples")
_NAMES = {
    "auto": "auto",
    "lora-auto": "LoRA with auto",
    "finetune": "Fine-tuning",
    "blend": "Blended with the base",
    "lora": "LoRA",
    "replay": "Replay",
    "ewc": "EWC",
}
_Row = dict[str, Any]


def main(arguments: argparse.Namespace) -> str:
    for name in (*_SIZES, "length"):
        if getattr(arguments, name, 2) < 1 + (name == "length"):
            raise BenchError(f"--{name.replace('_', '-')} is too small: {getattr(arguments, name)}")
    recipes.parse_points(arguments.points, 1)  # fails before the model is fetched
    device = environment.usable_device(arguments.device)
    arguments.out.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(arguments.out / ".lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise BenchError(f"another process is running in {arguments.out}") from error
    with lock:
        problem = _problem(arguments, device)
        config = {name: getattr(arguments, name) for name in ("kind", "model", "seed", *_SIZES)}
        rows = _run(problem, config | problem.description, arguments, device)
    return write_report(rows, arguments.model, arguments.out)


def read_rows(path: Path, config: dict[str, Any] | None = None) -> list[_Row]:
    keys = {"method", "setting", "new_loss", "drift", "kl", "old_loss"}
    return files.checked_rows(path, files.read_json(path, VERSION), keys, "comparison", config)


def write_report(rows: list[_Row], model: str, out: Path) -> str:
    rows = sorted(
        rows, key=lambda row: ([*_NAMES, row["method"]].index(row["method"]), row["drift"])
    )
    text = tables.markdown([_display(row) for row in rows])
    files.write_text(out / "trade-off.md", text + "\n")
    canvas, (panel,) = plots.figure(1, f"{model}: learning against forgetting")
    canvas.set_figwidth(7.6)
    for i, (method, name) in enumerate(_NAMES.items()):
        if own := [row for row in rows if row["method"] == method]:
            drifts, losses = ([row[key] for row in own] for key in ("drift", "new_loss"))
            look: dict[str, Any] = plots.style(i) | {"markersize": 7, "linestyle": ""}
            panel.plot(drifts, losses, label=name, **look)
    panel.set(xscale="log", xlabel="forgetting: KL from the pretrained model (nats)")
    panel.set(ylabel="held-out loss on the new task")
    panel.set_title("lower and further left is better", fontsize="small")
    plots.save(canvas, out / "trade-off.png")
    return text


def _problem(arguments: argparse.Namespace, device: torch.device) -> Problem:
    if arguments.kind == "text":
        from .text import TextProblem

        return TextProblem(arguments, device)
    from .image import ImageProblem

    return ImageProblem(arguments, device)


def _run(
    problem: Problem, config: dict[str, Any], arguments: argparse.Namespace, device: torch.device
) -> list[_Row]:
    path = arguments.out / FILE
    rows = read_rows(path, config) if path.exists() else []
    header = {"format_version": VERSION, "config": config, "versions": environment.versions()}
    header["hardware"] = environment.hardware(device)
    judge = _Judge(problem)
    header["pretrained"] = judge.score(problem.model().eval())
    files.write_json(
        path, header | {"rows": rows}
    )  # from here on, the folder's cache is this one's
    for point in recipes.parse_points(arguments.points, problem.rate_scale):
        if any((row["method"], row["setting"]) == (point.method, point.label) for row in rows):
            continue
        torch.manual_seed(arguments.seed)
        started = time.perf_counter()
        for found, model, state in recipes.fine_tune(problem, point, arguments.out / "cache"):
            row = {"method": found.method, "setting": found.label, **judge.score(model), **state}
            if not math.isfinite(row["new_loss"] + row["drift"]):
                raise BenchError(f"{point.method}:{point.label} diverged; lower its lr")
            rows.append(row | {"seconds": round(time.perf_counter() - started)})
            print(
                f"{found.method}:{found.label}: loss {row['new_loss']:.3f}, "
                f"drift {row['drift']:.3f}",
                flush=True,
            )
        files.write_json(path, header | {"rows": rows})
    return rows


class _Judge:
    """Holds the pretrained model's whole predictions on the held-out data."""

    @torch.no_grad()
    def __init__(self, problem: Problem) -> None:
        self._problem, base = problem, problem.model().eval()
        self._before: dict[str, list[Tensor]] = {
            kind: [problem.old_outputs(base, batch)[0].log_softmax(1).cpu() for batch in batches]
            for kind, batches in problem.old.items()
        }

    @torch.no_grad()
    def score(self, model: nn.Module) -> _Row:
        problem, kl, losses = self._problem, {}, {}
        for kind, batches in problem.old.items():
            sums = torch.zeros(2)
            for batch, before in zip(batches, self._before[kind], strict=True):
                logits, targets = problem.old_outputs(model, batch)
                after = logits.log_softmax(1).cpu()
                sums[0] += F.kl_div(after, before, reduction="sum", log_target=True)
                sums[1] += F.nll_loss(after, targets.cpu(), reduction="sum")
            means = sums / sum(map(len, self._before[kind]))
            kl[kind], losses[kind] = (round(value, 5) for value in means.tolist())
        new = fmean(problem.new_loss(model, batch).item() for batch in problem.held_out)
        drift = fmean(value for kind, value in kl.items() if kind != UNSEEN)
        return {"new_loss": round(new, 5), "drift": round(drift, 5), "kl": kl, "old_loss": losses}


def _display(row: _Row) -> dict[str, tables.Cell]:
    cells: dict[str, tables.Cell] = {"method": _NAMES.get(row["method"]), "setting": row["setting"]}
    cells |= {"new loss": f"{row['new_loss']:.3f}", "drift": f"{row['drift']:.3f}"}
    for kind, value in row["kl"].items():
        cells[f"KL, loss: {tables.escape(kind)}"] = f"{value:.3f}, {row['old_loss'][kind]:.2f}"
    if "strength" in row:
        cells |= {"last λ": f"{row['strength']:.3g}", "MB": f"{row['stored_bytes'] / 1e6:.0f}"}
    return cells
