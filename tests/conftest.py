import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from support import Backend, backends

os.environ.setdefault("HF_HUB_OFFLINE", "1")  # no test downloads anything
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure():
    """Lets Avalanche write its settings before the workers start.

    Its first import does so, and not atomically: a second worker could read an empty file. An
    import that fails here is reported by test_avalanche.py.
    """
    if not (Path.home() / ".avalanche" / "config.json").exists():
        subprocess.run([sys.executable, "-c", "import avalanche"], capture_output=True, check=False)


def pytest_collection_modifyitems(items):
    """Starts with the files that compile or start processes, so that no worker ends with one.

    The garbage collector is then told to pass over what the libraries have made at their import.
    """
    first = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in first)
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=backends(every_isa=False), ids=str)
def backend(request):
    """The twin and the native code, on each device that is here."""
    return request.param


@pytest.fixture(params=[b for b in backends(every_isa=True) if b.name == "native"], ids=str)
def native(request, monkeypatch) -> Backend:
    """The native code, on each instruction set and device that is here."""
    if request.param.isa:
        monkeypatch.setenv("CSQN_ISA", request.param.isa)
    return request.param


@pytest.fixture
def no_heap_search(monkeypatch):
    """As after `gc.freeze()`: the last resort finds no module."""
    monkeypatch.setattr("csqn_ext.last_resort.modules_holding", lambda params: [])
