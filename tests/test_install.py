"""Installs into new virtual environments, and uses the package from outside the checkout.

The environments borrow torch and the other dependencies from this one, to spare gigabytes.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest

from support import ROOT

pytestmark = pytest.mark.slow

SCRIPT = """
import sys, torch, csqn_bench, csqn_ext
assert csqn_ext.__file__.startswith(sys.prefix) and csqn_bench.__file__.startswith(sys.prefix)
model = torch.nn.Linear(4, 3)
optimizer = csqn_ext.CSQNOptimizer(torch.optim.Adam(model.parameters()), 1.0, rank=2)
optimizer.consolidate(model, [(torch.randn(8, 4), torch.randint(3, (8,)))])
optimizer.step()
print(optimizer.backend)
"""


def run(folder, *command, **variables):
    """Without nvcc, whose build the checkout's own install has covered."""
    environment = os.environ | {"CSQN_REQUIRE": "", "CUDA_HOME": "/absent"} | variables
    environment.pop("PYTHONPATH", None)
    done = subprocess.run(command, cwd=folder, env=environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def install(source, folder, **variables):
    venv.create(folder / "env", symlinks=True)
    python = folder / "env/bin/python"
    pip = [sys.executable, "-m", "pip", "--python", python]
    run(folder, *pip, "install", "--no-deps", source, **variables)
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return python


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What git tracks, as it is in the working tree."""
    folder = tmp_path_factory.mktemp("repository")
    for name in run(ROOT, "git", "ls-files", "-co", "--exclude-standard").stdout.splitlines():
        if (ROOT / name).exists() and not name.startswith("benchmarks/results"):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*identity, "commit", "--no-gpg-sign", "-m", "test"]):
        run(folder, "git", *command)
    return folder


def test_sdist_to_wheel_to_demo(repository, tmp_path):
    run(repository, sys.executable, "-m", "build", "--outdir", tmp_path)  # the wheel from the sdist
    (wheel,) = tmp_path.glob("*.whl")
    python = install(wheel, tmp_path)
    assert run(tmp_path, python, "-c", SCRIPT).stdout.startswith("native cpu")

    shown = run(tmp_path, python.with_name("csqn-bench"), "demo").stdout
    rows = re.findall(r"\| ([\d.]+) +\| ([+-][\d.]+) +\| \d+ +\| (\w+)", shown)
    accs, bwts, backends = zip(*rows, strict=True)
    assert backends == ("torch", "native", "native", "native")
    for fine_tuning, ewc, csqn, auto in (map(float, accs), map(float, bwts)):
        # EWC and CSQN-S are a point or two apart, which is what the processor can change.
        assert fine_tuning < min(ewc, csqn) and max(ewc, csqn) < auto
    assert (tmp_path / "csqn-demo.png").stat().st_size > 10_000


def test_git_url_without_a_compiler(repository, tmp_path):
    python = install(f"git+file://{repository}", tmp_path, CXX="absent-c++")
    done = run(tmp_path, python, "-c", SCRIPT)
    assert done.stdout == "torch\n"
    assert re.search("SlowPathWarning.*no C.. compiler", done.stderr)
    assert "no /absent/bin/nvcc" in run(tmp_path, python, "-m", "csqn_ext").stdout
