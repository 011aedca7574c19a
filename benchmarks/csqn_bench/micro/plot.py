"""The step benchmark as a picture."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .. import plots
from .step import GEMV, READ


def draw(rows: Sequence[Mapping[str, Any]], hardware: Mapping[str, Any], path: Path) -> None:
    machine = hardware["gpu"] or f"{hardware['processor']}, {hardware['threads']} threads"
    canvas, (scaling, speedup) = plots.figure(2, f"One Adam step with the penalty ({machine})")
    canvas.set_size_inches(12.5, 5)

    def case(row: Mapping[str, Any]) -> str:
        return f"{row['model']}, {row['N'] / 1e6:.3g}M × {row['K']}"

    def work(row: Mapping[str, Any]) -> int:
        return row["N"] * (row["K"] + 9)

    cases = list(dict.fromkeys(map(case, sorted(rows, key=work))))
    for i, method in enumerate(
        dict.fromkeys(row["method"] for row in sorted(rows, key=lambda r: -r["K"]))
    ):
        own = [row for row in rows if row["method"] == method and (row["K"] or method != READ)]
        look: dict[str, Any] = {**plots.style(i), "linestyle": ""}
        scaling.plot([*map(work, own)], [row["ms"] for row in own], label=method, **look)
        if method not in (READ, "fused Adam alone"):
            speedup.plot(
                [r["speedup_on_gemv"] for r in own], [cases.index(case(r)) for r in own], **look
            )
    scaling.set(
        xscale="log", yscale="log", xlabel="values moved, N · (K + 9)", ylabel="milliseconds"
    )
    speedup.set(xlabel=f"speed-up over {GEMV}", xlim=(0, None))
    speedup.set_yticks(range(len(cases)), cases)
    plots.save(canvas, path)
