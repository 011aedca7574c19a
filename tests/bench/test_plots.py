import pytest

from csqn_bench import plots


@pytest.mark.parametrize("methods", [1, 22, 60])
def test_the_legend_shows_every_method(tmp_path, methods):
    canvas, (panel,) = plots.figure(1, "title")
    for i in range(methods):
        panel.plot([0, 1], [i, i], label=f"method {i}", **plots.style(i))
    plots.save(canvas, tmp_path / "plot.png")
    canvas.draw_without_rendering()
    box = canvas.legends[0].get_window_extent()
    assert 0 < box.y0 < box.y1 < canvas.bbox.height
