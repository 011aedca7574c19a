"""Continual-learning methods, one per file. To add one, subclass `Method` in a file of your own
and pass its path as `--method`."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import pkgutil
import sys
from pathlib import Path
from types import ModuleType

from ..errors import BenchError
from .base import Method

__all__ = ["Method"]


def _defined_in(module: ModuleType) -> list[type[Method]]:
    classes = [value for value in vars(module).values() if isinstance(value, type)]
    return [c for c in classes if issubclass(c, Method) and c.__module__ == module.__name__]


@functools.cache
def built_in() -> dict[str, type[Method]]:
    modules = (
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    )
    return {c.name: c for module in modules for c in _defined_in(module) if vars(c).get("name")}


def find(name: str) -> type[Method]:
    """A built-in method by its name, or the one that a .py file defines."""
    if name in built_in():
        return built_in()[name]
    if not name.endswith(".py"):
        raise BenchError(
            f"--method must be one of {', '.join(built_in())} or a .py file; got {name!r}"
        )
    spec = importlib.util.spec_from_file_location(f"csqn_method_{Path(name).stem}", name)
    if not Path(name).is_file() or spec is None or spec.loader is None:
        raise BenchError(f"--method {name}: there is no such file")
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    found = _defined_in(module)
    if len(found) != 1:
        raise BenchError(f"{name} must define one subclass of Method; it defines {len(found)}")
    return found[0]
