"""Compiles csrc with Ninja. Needs pybind11 and a compiler, and never torch."""

from __future__ import annotations

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

import ninja
import pybind11

ROOT = Path(__file__).resolve().parent
BACKENDS = ("cpu", "cuda")
TOOLKITS = Path("/usr/local")

# Contraction stays off so that the compiler cannot round the same formula in two ways.
CXX_FLAGS = [
    *("-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-Wall"),
    *("-fno-math-errno", "-ffp-contract=off", "-fopenmp-simd"),
]
NVCC_FLAGS = ["-std=c++17", "-O3", "-Xcompiler=-fPIC,-fvisibility=hidden", f"-I{ROOT}/cuda"]
X86_FLAGS = {
    "avx2": ["-mavx2", "-mfma", "-mf16c"],
    "avx512": [
        *("-mfma", "-mf16c", "-mavx512f", "-mavx512bw", "-mavx512vl", "-mavx512dq"),
        "-mprefer-vector-width=512",
    ],
}
DEFAULT_ARCHITECTURES = "7.0 7.5 8.0 8.6 8.9 9.0 10.0 12.0"
NAMED_ARCHITECTURES = {
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0 12.0+PTX",
}

Command = list[str]


class BuildError(RuntimeError):
    """A back end cannot be built here."""


def build(backend: str, directory: Path, target: Path) -> str:
    """Builds one back end as the extension module `target`, and describes the result."""
    if backend == "cpu":
        return build_cpu(directory / backend, target)
    return build_cuda(directory / backend, target)


def build_cpu(directory: Path, target: Path, flags: Sequence[str] = ()) -> str:
    cxx = [*find_cxx(), *CXX_FLAGS, *flags]
    openmp = _openmp_flags(cxx)
    instruction_sets: dict[str, list[str]] = {"portable": []}
    if platform.machine() == "x86_64":
        instruction_sets |= X86_FLAGS
    sources = {name: ["kernels", "rotation", "adapters"] for name in instruction_sets}
    if "avx512" in instruction_sets and _knows_bfloat16(cxx):
        instruction_sets["avx512bf16"] = [*X86_FLAGS["avx512"], "-mavx512bf16"]
        sources["avx512bf16"], cxx = ["rotation"], [*cxx, "-DCSQN_HAS_AVX512BF16"]
    drivers = ("driver", "rotation_driver")
    objects = {name: [*cxx, *openmp, str(ROOT / f"cpu/{name}.cpp")] for name in drivers}
    for name, extra in instruction_sets.items():
        for source in sources[name]:
            path = str(ROOT / f"cpu/{source}.cpp")
            objects[f"{source}_{name}"] = [*cxx, *extra, f"-DCSQN_ISA={name}", path]
    build_module(directory, target, objects, [*cxx, *openmp])
    return f"built for {', '.join(instruction_sets)}" + ("" if openmp else "; no OpenMP: 1 thread")


def build_cuda(directory: Path, target: Path) -> str:
    nvcc = find_nvcc()
    codes = gencode_flags(nvcc)
    compiler = [nvcc, "-ccbin", find_cxx()[-1]]
    objects = {"driver": [*compiler, *NVCC_FLAGS, *codes, str(ROOT / "cuda/driver.cu")]}
    # The runtime is static and private: it needs no driver to load, and cannot clash with torch's.
    link = [*compiler, "--cudart=static", "--no-device-link", "-Xlinker=--exclude-libs,ALL"]
    build_module(directory, target, objects, link)
    return "built for " + ", ".join(code.rpartition("=")[2] for code in codes)


def find_cxx() -> Command:
    if sys.platform == "win32":
        raise BuildError("the native code needs GCC or Clang, on Linux or macOS")
    command = shlex.split(os.environ.get("CXX") or "c++")
    if not shutil.which(command[0]):
        raise BuildError(f"no C++ compiler ({command[0]}); install g++ or set CXX, then reinstall")
    return command


def find_nvcc() -> str:
    """That of CUDA_HOME, or else one of torch's major version, which the driver is sure to run."""
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    places = [f"{home}/bin/nvcc"] if home else ["nvcc", f"{TOOLKITS}/cuda/bin/nvcc"]
    beside = [] if home else sorted(map(str, TOOLKITS.glob("cuda-*/bin/nvcc")), reverse=True)
    if found := list(filter(None, map(shutil.which, [*places, *beside]))):
        release = f"release {_torchs_cuda()}."
        return next((nvcc for nvcc in found if release in _run([nvcc, "--version"])), found[0])
    raise BuildError(
        f"no {' or '.join(places)}; install the CUDA toolkit or set CUDA_HOME, then reinstall"
    )


def _torchs_cuda() -> str | None:
    """Read from its files, since pip hides the installed packages from a build."""
    for folder in (*sys.path, sysconfig.get_paths()["platlib"]):
        if (path := Path(folder, "torch", "version.py")).is_file():
            match = re.search(r"^cuda\b.*?['\"](\d+)\.", path.read_text(), re.MULTILINE)
            return match[1] if match else None
    return None


def gencode_flags(nvcc: str) -> list[str]:
    """Reads TORCH_CUDA_ARCH_LIST as torch does; by default, all that this nvcc knows, and PTX."""
    wanted = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    if not wanted:
        known = _run([nvcc, "--list-gpu-code"]).split()
        usable = [a for a in DEFAULT_ARCHITECTURES.split() if f"sm_{a.replace('.', '')}" in known]
        wanted = " ".join(usable) + "+PTX"
    for name, versions in NAMED_ARCHITECTURES.items():
        wanted = wanted.replace(name, versions)
    flags = []
    for item in wanted.replace(";", " ").split():
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)*", item)
        if not match:
            raise BuildError(f"TORCH_CUDA_ARCH_LIST holds {item!r}; write it like '8.0;9.0+PTX'")
        number = match[1] + match[2]
        codes = ["sm", "compute"] if match[3] else ["sm"]
        flags += [f"-gencode=arch=compute_{number},code={code}_{number}" for code in codes]
    return list(dict.fromkeys(flags))


def build_module(directory: Path, target: Path, objects: dict[str, Command], link: Command) -> None:
    """Compiles `objects` and the bindings, and links them into `target`."""
    module = target.name.partition(".")[0]
    bindings = [
        *find_cxx(),
        *("-std=c++17", "-O1", "-fPIC", "-fvisibility=hidden"),
        *(f"-DCSQN_MODULE={module}", f"-DCSQN{module.upper()}"),
        *(f"-I{path}" for path in (pybind11.get_include(), sysconfig.get_paths()["include"])),
        str(ROOT / "bindings.cpp"),
    ]
    objects = {**objects, "bindings": bindings}
    if sys.platform == "darwin":
        link = [*link, "-undefined", "dynamic_lookup"]
    lines = ["rule compile", "  command = $line -MD -MF $out.d -c -o $out", "  depfile = $out.d"]
    lines += ["  deps = gcc", "rule link", "  command = $line -shared $in -o $out"]
    for name, command in objects.items():
        lines += [f"build {name}.o: compile", f"  line = {_escape(command)}"]
    inputs = " ".join(f"{name}.o" for name in objects)
    lines += [f"build module.so: link {inputs}", f"  line = {_escape(link)}"]
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "build.ninja").write_text("\n".join(lines) + "\n")
    _run([shutil.which("ninja") or str(Path(ninja.BIN_DIR) / "ninja"), "-C", str(directory)])
    # Writing into a loaded library would crash the processes that use it.
    target.parent.mkdir(parents=True, exist_ok=True)
    os.replace(shutil.copy(directory / "module.so", target.with_suffix(".new")), target)


def _openmp_flags(cxx: Command) -> list[str]:
    """Only GNU OpenMP is used: it is torch's runtime on Linux, and a second one oversubscribes."""
    macros = _run([*cxx, "-x", "c++", "-dM", "-E", os.devnull])
    return ["-fopenmp"] if sys.platform == "linux" and "__clang__" not in macros else []


def _knows_bfloat16(cxx: Command) -> bool:
    """Whether the compiler can both emit AVX-512's bfloat16 and ask the processor for it."""
    probe = 'int main() { return __builtin_cpu_supports("avx512bf16"); }'
    command = [*cxx, "-mavx512bf16", "-x", "c++", "-S", "-o", os.devnull, "-"]
    return not subprocess.run(command, input=probe, text=True, capture_output=True).returncode


def _escape(command: Command) -> str:
    return shlex.join(command).replace("$", "$$")


def _run(command: Command) -> str:
    try:
        done = subprocess.run(command, text=True, capture_output=True)
    except OSError as error:
        raise BuildError(f"{command[0]} did not start: {error}") from error
    if done.returncode:
        output = (done.stdout + done.stderr)[-2000:]
        raise BuildError(f"{Path(command[0]).name} failed with status {done.returncode}\n{output}")
    return done.stdout
