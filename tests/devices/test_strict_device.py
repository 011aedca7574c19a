"""A device with no float64 and no mixing gives the CPU's results, and its step never waits."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

from csqn_ext import precision


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_DummyBackendModule"), reason="needs a device in Python"
)
def test_every_base_and_method():
    script = Path(__file__).with_name("on_strict.py")
    done = subprocess.run([sys.executable, script], text=True, capture_output=True, timeout=1200)
    assert done.returncode == 0, done.stderr[-4000:]
    assert done.stdout.splitlines()[-1] == "exact"


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="has the older switches")
def test_tf32_is_off_meanwhile_and_back_afterwards():
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"  # torch's default
    with precision.without_tf32():
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"
