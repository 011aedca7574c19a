"""The names of a model's parameters, as they are without its wrappers and adapters."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace

from torch import Tensor, nn

from ..torch_internals import COMPILED_CHILD, WRAPPED_CHILDREN
from . import lora

_OF_PEFT = r"base_layer|token_adapter|original_module|modules_to_save\.[^.]+"
_WRAPPERS = re.compile(rf"(?<![^.])({'|'.join(WRAPPED_CHILDREN)}|{_OF_PEFT})\.")
_OUTSIDE = "^"
"""Starts the name of a parameter that lies outside the model in which names were first given."""


def unwrapped(model: nn.Module) -> nn.Module:
    """The model from under DDP, `torch.compile` and PEFT."""
    if isinstance(model, (nn.parallel.DistributedDataParallel, nn.DataParallel)):
        return unwrapped(model.module)
    children = dict(model.named_children())
    if COMPILED_CHILD in children:
        return unwrapped(children[COMPILED_CHILD])
    if any(kind.__module__.startswith("peft.") for kind in type(model).__mro__):
        inner = children.get("base_model") or children.get("model")
        return model if inner is None else unwrapped(inner)
    return model


def plain_name(name: str) -> str:
    return _WRAPPERS.sub("", name)


class Names:
    """A model's parameters by name, at one moment.

    A tied parameter has several names. A name has several parameters if PEFT has copied its module
    for `modules_to_save`; `tensors` then has the copy that trains.

    `earlier` holds names that were given before, by the parameters' ids. If the model has since
    become part of another module, or is part of the earlier one, its names go on as they were.
    """

    def __init__(self, model: nn.Module, earlier: Mapping[int, str] | None = None) -> None:
        self.model = model
        found = list(unwrapped(model).named_parameters(remove_duplicate=False))
        shifts = Counter(
            _prefixes(plain_name(path), name)
            for path, p in found
            if not (name := (earlier or {}).get(id(p), _OUTSIDE)).startswith(_OUTSIDE)
        )
        self._prefixes = max(shifts, key=shifts.__getitem__, default=("", ""))
        self._names: dict[int, list[str]] = {}
        self._copies: dict[str, list[Tensor]] = {}
        for path, p in sorted(found, key=lambda item: "original_module." in item[0]):
            self._names.setdefault(id(p), []).append(name := self._name(path))
            self._copies.setdefault(name, []).append(p)
        self.tensors = {
            name: next((p for p in copies if p.requires_grad), copies[0])
            for name, copies in self._copies.items()
        }

    def of(self, p: Tensor) -> str | None:
        """A parameter's first name; None if it is not in the model."""
        return self._names.get(id(p), [None])[0]

    def aliases(self, p: Tensor) -> list[str]:
        """Its names, and those that its copies or its original are tied to."""
        copies = (copy for name in self._names.get(id(p), ()) for copy in self._copies[name])
        return list(
            dict.fromkeys(name for q in (p, *copies) for name in self._names.get(id(q), ()))
        )

    def sites(self, params: Iterable[Tensor]) -> list[lora.Site]:
        """The LoRA adapters among these parameters. Raises ValueError for any other kind."""
        lora.refuse_prompts(self.model, wanted := set(map(id, params)))
        sites = lora.find_sites(unwrapped(self.model), wanted)
        return [replace(site, name=self._name(site.name)) for site in sites]

    def adapters(self) -> dict[int, str]:
        """By the id of each parameter of an adapter of any kind, the name of its weight."""
        layers = lora.adapted_layers(unwrapped(self.model))
        return {key: self._name(name) for name, _, own in layers for key in own}

    def _name(self, path: str) -> str:
        name, (here, there) = plain_name(path), self._prefixes
        return there + name.removeprefix(here) if name.startswith(here) else _OUTSIDE + name


def _prefixes(first: str, second: str) -> tuple[str, str]:
    """What is left of two dotted names without their common end."""
    a, b = first.split("."), second.split(".")
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    return ".".join([*a, ""]), ".".join([*b, ""])
