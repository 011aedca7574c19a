"""Special builds of the native code, cached by Ninja under build/."""

import os
import shutil
import subprocess
import sys
import sysconfig

from support import ROOT

sys.path.insert(0, str(ROOT / "csrc"))
import native_build

BUILD = ROOT / "build" / "tests"
SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
SANITIZE = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def sanitized_cpu():
    target = BUILD / "sanitized" / f"_cpu{SUFFIX}"
    native_build.build_cpu(BUILD / "cpu", target, SANITIZE)
    return target


def shim(name, flags=("-O1",), edit=None):
    """The CUDA source, compiled for the CPU. `edit` changes a copy of tiles.cuh first."""
    source = ROOT / "csrc"
    if edit:
        source = shutil.copytree(source, BUILD / "edited" / name, dirs_exist_ok=True)
        tiles = source / "cuda" / "tiles.cuh"
        tiles.write_text(edit(tiles.read_text()))
    cxx = [*native_build.find_cxx(), "-std=c++17", "-fPIC", "-fvisibility=hidden", *flags]
    include = f"-I{ROOT / 'tests' / 'native' / 'shim'}"
    driver = [
        *cxx,
        include,
        "-fno-strict-aliasing",
        "-x",
        "c++",
        str(source / "cuda" / "driver.cu"),
    ]
    target = BUILD / name / f"_cuda{SUFFIX}"
    native_build.build_module(BUILD / "shim", target, {name: driver}, cxx)
    return target


def run_sanitized(library):
    """Runs compare.py in a process of its own, which a sanitizer may end."""
    runtimes = [
        subprocess.check_output([*native_build.find_cxx(), f"-print-file-name={name}"], text=True)
        for name in ("libasan.so", "libstdc++.so")
    ]
    preload = " ".join(path.strip() for path in runtimes)
    environment = {**os.environ, "LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, ROOT / "tests" / "native" / "compare.py", library]
    return subprocess.run(command, env=environment, text=True, capture_output=True)
