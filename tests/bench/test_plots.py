import pytest

from csqn_bench import curves, plots, summary
from support import ROOT


@pytest.mark.parametrize("methods", [1, 22, 60])
def test_the_legend_shows_every_method(tmp_path, methods):
    canvas, (panel,) = plots.figure(1, "title")
    for i in range(methods):
        panel.plot([0, 1], [i, i], label=f"method {i}", **plots.style(i))
    plots.save(canvas, tmp_path / "plot.png")
    canvas.draw_without_rendering()
    box = canvas.legends[0].get_window_extent()
    assert 0 < box.y0 < box.y1 < canvas.bbox.height


@pytest.fixture(scope="module")
def largest_table():
    tables = summary.collect(ROOT / "benchmarks" / "results" / "rotated-mnist")
    return max(tables, key=lambda table: len(table.rows))


def test_a_figure_has_our_default_the_references_and_the_best_rivals(largest_table):
    shown = [row.config.label for row in curves.shown_rows(largest_table.rows)]
    assert shown == ["Fine-tuning", "EWC", "ER", "DER++", "CSQN-S (20)", "auto"]


def test_our_default_alone_has_the_strong_colour_and_its_band_spans_the_seeds(largest_table):
    rows = curves.shown_rows(largest_table.rows)
    _, (panel,) = plots.figure(1, "title")
    curves.learning_curves(panel, [row.runs for row in rows])
    colours = [line.get_color() for line in panel.lines]
    assert len(set(colours)) == len(rows) and colours[-1] == plots.DEFAULT_COLOUR
    corners = panel.collections[-1].get_paths()[0].vertices
    at_the_end = corners[corners[:, 0] == rows[-1].config.tasks, 1]
    seeds = [run.acc for run in rows[-1].runs]
    assert (at_the_end.min(), at_the_end.max()) == pytest.approx((min(seeds), max(seeds)))
