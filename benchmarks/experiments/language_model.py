"""Fine-tunes distilgpt2 on one text and then on another, and plots the two held-out losses.

python benchmarks/experiments/language_model.py FIRST.txt SECOND.txt OUT

A run that was cut off goes on from its last point.
"""

from __future__ import annotations

import argparse
import codecs
import copy
import hashlib
import itertools
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from csqn_bench import environment, files, plots, tables
from csqn_bench.errors import BenchError
from csqn_ext import CSQNOptimizer

VERSION = 1
MODEL = "distilbert/distilgpt2"
BATCH, LENGTH, LR = 4, 64, 2e-4
STEPS, CURVATURE_BATCHES, HELD_OUT_BATCHES = 24, 6, 6

# Each method's rank and settings of λ. Fine-tuning has neither, and forgets less at a lower rate.
METHODS: dict[str, tuple[int | None, tuple[float, ...]]] = {
    "Fine-tuning": (None, (LR, 1e-4, 5e-5, 2e-5, 1e-5)),
    "EWC": (0, (1e4, 1e5, 1e6, 1e7, 1e8)),
    "CSQN-S (8)": (8, (1e1, 1e2, 1e3, 1e4)),
}

Batches = list[dict[str, Tensor]]


def read(path: Path) -> str:
    """Unicode text, with each run of white space as one space."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return " ".join(raw.decode("utf-16" if wide else "utf-8-sig").split())
    except UnicodeDecodeError as error:
        raise BenchError(f"{path} is not in UTF-8 or UTF-16: {error}") from error


def split(text: str) -> tuple[Batches, Batches]:
    """Random passages of the text's first 80% for training, and of the rest to hold out."""
    tokens = torch.tensor(AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids)
    passages = tokens[: len(tokens) // LENGTH * LENGTH].view(-1, LENGTH)
    if len(passages) < (needed := BATCH * (STEPS + HELD_OUT_BATCHES)):
        raise BenchError(f"a text has {len(tokens)} tokens, and {needed * LENGTH} are needed")

    def draw(part: Tensor, count: int) -> Batches:
        order = torch.randperm(len(part), generator=torch.Generator().manual_seed(0))
        return [{"input_ids": x, "labels": x} for x in part[order[: count * BATCH]].split(BATCH)]

    cut = len(passages) * 4 // 5
    return draw(passages[:cut], STEPS), draw(passages[cut:], HELD_OUT_BATCHES)


def train(model: nn.Module, optimizer: torch.optim.Optimizer, batches: Batches) -> None:
    optimizer.state.clear()
    for batch in batches:
        model(**batch).loss.backward()
        optimizer.step()
        optimizer.zero_grad()


def main(paths: list[Path], out: Path) -> None:
    texts = [read(path) for path in paths]
    (first, first_held), (second, second_held) = map(split, texts)
    digests = [hashlib.sha256(text.encode()).hexdigest()[:12] for text in texts]
    record: dict[str, Any] = {
        "format_version": VERSION,
        "versions": environment.versions(),
        "hardware": environment.hardware(torch.device("cpu")),
        "texts": digests,
        "rows": [],
    }
    if (file := out / "losses.json").exists():
        record = files.read_json(file, VERSION)
        if record["texts"] != digests:
            raise BenchError(f"{out} holds a run on other texts; choose another folder")
    done = {(row["method"], row["setting"]) for row in record["rows"]}

    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()  # no dropout
    for embedding in (model.transformer.wte, model.transformer.wpe):
        embedding.requires_grad_(False)
    adam = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], LR, fused=True)

    @torch.no_grad()
    def score(method: str, setting: float | None = None) -> None:
        if (method, setting) not in done:
            row = {"method": method, "setting": setting}
            for name, batches in (("first", first_held), ("second", second_held)):
                row[name] = round(fmean(model(**batch).loss.item() for batch in batches), 4)
            record["rows"].append(row)
            files.write_json(file, record)
            print(row, flush=True)

    left = [(name, s) for name, (_, grid) in METHODS.items() for s in grid if (name, s) not in done]
    if left:
        score("pretrained")
        train(model, adam, first)
        score("after the first text")
    start = copy.deepcopy(model.state_dict())
    for name, points in itertools.groupby(left, key=lambda point: point[0]):
        model.load_state_dict(start)
        rank = METHODS[name][0]
        optimizer = CSQNOptimizer(adam, 0.0, rank=rank or 0)
        if rank is not None:
            generator = torch.Generator().manual_seed(0)
            print(optimizer.consolidate(model, first[:CURVATURE_BATCHES], generator=generator))
        for _, setting in points:
            lr, optimizer.strength = (setting, 0.0) if rank is None else (LR, setting)
            optimizer.param_groups[0]["lr"] = lr
            model.load_state_dict(start)
            train(model, optimizer, second)
            score(name, setting)
    print(tables.markdown(record["rows"]))
    draw(record["rows"], [path.stem for path in paths], out / "trade-off.png")


def draw(rows: list[dict[str, Any]], names: list[str], path: Path) -> None:
    canvas, (panel,) = plots.figure(
        1, "distilgpt2: held-out loss (nats per token), by λ or learning rate"
    )
    canvas.set_size_inches(11, 6.5)
    for i, method in enumerate((*METHODS, "after the first text")):
        own = sorted((r for r in rows if r["method"] == method), key=lambda r: r["setting"])
        x, y = ([row[name] for row in own] for name in ("first", "second"))
        panel.plot(x, y, label=method, **plots.style(i))
        for row in own:
            if row["setting"]:
                panel.annotate(
                    f"{row['setting']:.0e}".replace("e+0", "e").replace("e-0", "e-"),
                    (row["first"], row["second"]),
                    ((4, -12), (-5, -10), (5, 4))[i],
                    textcoords="offset points",
                    ha="right" if i == 1 else "left",
                    color=plots.style(i)["color"],
                    size=8,
                )
    panel.margins(0.1)
    panel.set_xlabel(f"the first text ({names[0]})", parse_math=False)
    panel.set_ylabel(f"the second text ({names[1]})", parse_math=False)
    plots.save(canvas, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs=2, type=Path)
    parser.add_argument("out", type=Path)
    arguments = parser.parse_args()
    try:
        main(arguments.texts, arguments.out)
    except (BenchError, OSError) as error:
        parser.exit(1, f"{error}\n")
