"""The manual's code runs, and its links lead somewhere."""

import doctest
import re

import pytest

from csqn_ext import optimizer
from csqn_ext.estimation.products import hessian
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("name", ["recipes", pytest.param("frameworks", marks=pytest.mark.slow)])
def test_the_code_on_a_page_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, scope = ROOT / "docs" / f"{name}.md", {"__name__": __name__}
    blocks = list(re.finditer(r"```python\n(.*?)```", text := page.read_text(), re.DOTALL))
    assert len(blocks) > 4
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that tracebacks show the line
        exec(compile(padding + block[1], page, "exec"), scope)


@pytest.mark.parametrize("module", [optimizer, hessian])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
