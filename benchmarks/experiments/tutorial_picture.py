"""Draws docs/penalty.png: two weights, two tasks, and where training ends for each λ."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from csqn_bench import files

OLD = np.array([[3.97, -5.6], [-5.6, 8.0]])
NEW, TARGET = np.array([[3.25, 4.0], [4.0, 5.0]]), np.array([0.4, 2.4])


def quadratic(matrix: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return np.einsum("...i,ij,...j", offsets, matrix, offsets) / 2


def minimum(strength: float) -> np.ndarray:
    return np.linalg.solve(NEW + strength * OLD, NEW @ TARGET)


canvas = Figure(figsize=(7.5, 4.6), layout="constrained")
panel = canvas.add_subplot(xlabel="first weight", ylabel="second weight", xticks=[], yticks=[])
grid = np.stack(np.meshgrid(np.linspace(-1.8, 3.6, 300), np.linspace(-0.9, 3.1, 300)), -1)
for values, colours in (
    (quadratic(OLD, grid), "Blues_r"),
    (quadratic(NEW, grid - TARGET), "Oranges_r"),
):
    panel.contourf(*grid.T.swapaxes(1, 2), values, [0, 0.1, 0.4, 0.9], cmap=colours, alpha=0.45)
path = np.array([minimum(strength) for strength in np.geomspace(1e-5, 1e4, 400)])
panel.plot(*path.T, "--", color="black", linewidth=1)
for point, text, offset in (
    (np.zeros(2), "the anchor, where\nthe old task ended", (-122, 10)),
    (TARGET, "λ = 0: plain fine-tuning\nleaves the old valley", (24, 10)),
    (minimum(1), "a good λ: both\nlosses are low", (60, -8)),
    (minimum(300), "λ too large: little is learned", (22, -22)),
):
    panel.plot(*point, "o", color="black")
    panel.annotate(text, (point[0], point[1]), offset, textcoords="offset points")
panel.text(-1.7, -0.35, "low loss on\nthe old task", color="tab:blue", weight="bold")
panel.text(-1.7, 2.2, "low loss on\nthe new task", color="chocolate", weight="bold")
with files.atomic(Path(__file__).parents[2] / "docs" / "penalty.png") as stream:
    canvas.savefig(stream, format="png", dpi=100)
