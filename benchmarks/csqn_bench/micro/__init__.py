"""`csqn-bench kernels`: microbenchmarks. Contenders are compared by times from one run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import environment, files, tables
from ..errors import BenchError
from . import (
    bases,
    consolidation,
    fitting,
    footprint,
    host,
    language_model,
    lora,
    plot,
    rotation,
    sampler,
    step,
    storage,
)

VERSION = 1


def main(
    suites: Sequence[str],
    device_name: str,
    cases: Sequence[str] | None,
    rounds: int,
    with_compile: bool,
    out: Path,
) -> None:
    if rounds < 1:
        raise BenchError(f"--rounds must be at least 1; got {rounds}")
    device = environment.usable_device(device_name)
    header = {
        "format_version": VERSION,
        "versions": environment.versions(),
        "hardware": environment.hardware(device),
        "rounds": rounds,
    }
    print(", ".join(f"{k}: {v}" for k, v in environment.hardware(device).items() if v))
    generators: dict[str, Iterable[list[dict[str, Any]]]] = {
        "step": step.measure_all(cases, device, rounds, with_compile),
        "hvp": sampler.measure_products(device, rounds),
        "memory": sampler.measure_memory(device),
        "storage": storage.measure(device),
        "bases": bases.measure(device, rounds),
        "host": host.measure(device, rounds),
        "rotation": rotation.measure(device, rounds),
        "auto": consolidation.measure(device, rounds),
        "fitting": fitting.measure(device, rounds),
        "lora": lora.measure(device, rounds),
        "footprint": footprint.measure(device),
        "language-model": language_model.measure(device, rounds),
    }
    for suite in suites:
        rows: list[dict[str, Any]] = []
        shown = []
        for group in generators[suite]:
            rows += group
            shown.append(tables.markdown([_display(row) for row in group]))
            print(f"\n{shown[-1]}", flush=True)
            files.write_json(out / f"{suite}.json", {**header, "rows": rows})
            files.write_text(out / f"{suite}.md", "\n\n".join(shown) + "\n")
        if suite == "step" and rows:
            plot.draw(rows, environment.hardware(device), out / "step.png")
    print(f"\nSaved under {out}")


def _display(row: dict[str, Any]) -> dict[str, tables.Cell]:
    def cell(value: Any) -> tables.Cell:
        if isinstance(value, float):
            return (
                f"{value:.0f}"
                if abs(value) >= 1000
                else f"{value:.4g}"
                if abs(value) >= 10
                else f"{value:.3g}"
            )
        return value

    return {name.replace("_", " "): cell(value) for name, value in row.items()}
