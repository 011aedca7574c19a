"""The script that holds the library to the paper's algorithms passes, and can fail."""

import importlib.util

from support import ROOT


def test_the_script_passes_and_notices_another_constant(monkeypatch):
    path = ROOT / "benchmarks" / "experiments" / "dense_check.py"
    specification = importlib.util.spec_from_file_location("dense_check", path)
    script = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(script)
    assert script.main() == 0
    monkeypatch.setattr(script, "EPSILON", 1.01e-4)
    assert script.main() == 1
