"""Describes the public interface, and holds it to what each release offered.

A description maps each name to what a program may rely on. A name under another follows it after
a space, so "csqn_ext.hvp strategy" is an argument and "csqn-bench run --preset short" is a choice.

To add a name, list it in `UNRELEASED`. To pin a release, run this file against that release, and
empty `UNRELEASED`:

    python tests/public_api.py tests/fixtures/api-COMMIT.json

Never write an existing pin again.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path
from unittest import mock

import torch

import csqn_ext
from csqn_ext import CSQNOptimizer

PINS = sorted((Path(__file__).parent / "fixtures").glob("api-*.json"))

UNRELEASED = {
    "library": [],
    "command": ["csqn-bench pretrained intents"],
    "methods": [],
    "transformers": [],
    "lightning": [],
    "avalanche": [],
}
"""By part, the names that were added since the last pin. Each stands for all names under it."""

_OPTIONS_WITH_CHOICES = ("method", "reduction", "fisher", "storage", "backend", "base", "precision")


def broken_promises(pinned, today):
    """What a program that was written for the pinned interface would stumble over."""
    faults = []
    for name, promise in pinned.items():
        if today.get(name) != promise:
            faults.append(f"{name}: was {promise!r}, and is {today.get(name, 'gone')!r}")
    for name, description in today.items():
        owner = name.rpartition(" ")[0]
        if name not in pinned and owner in pinned and description.endswith("required"):
            faults.append(f"{name}: is new, and required")
    return faults


def unlisted(pinned, listed, today):
    """Today's names that are neither pinned, nor listed, nor under a listed one."""
    prefixes = tuple(f"{name} " for name in listed)
    new = today.keys() - set(pinned) - set(listed)
    return sorted(name for name in new if not name.startswith(prefixes))


def assert_as_released(part):
    today = PARTS[part]()
    pinned = set()
    assert PINS
    for path in PINS:
        pin = json.loads(path.read_text()).get(part, {})
        faults = broken_promises(pin, today)
        assert not faults, "\n".join([f"against {path.name}:", *faults])
        pinned.update(pin)
    new = unlisted(pinned, UNRELEASED[part], today)
    assert not new, f"make these private, or list them in UNRELEASED of {__file__}: {new}"
    stale = [name for name in UNRELEASED[part] if name in pinned or name not in today]
    assert not stale, f"these are in UNRELEASED, but are released or do not exist: {stale}"


def describe_function(name, function, kind="function"):
    described = {name: kind}
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        text = argument.kind.description
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            text += f" at {position}"
        if argument.default is not argument.empty:
            text += f", default {argument.default!r}"
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            text += ", required"
        described[f"{name} {argument.name}"] = text
    return described


def _is_ours(cls):
    return cls.__module__.startswith("csqn_")


def _public(names):
    return sorted(name for name in names if not name.startswith("_"))


def _describe_members(name, cls, instance=None, but=()):
    """The members that our classes define, a dataclass's fields, and the instance's attributes."""
    members = set()
    for base in filter(_is_ours, cls.__mro__):
        members.update(vars(base))
    if dataclasses.is_dataclass(cls):
        members.update(field.name for field in dataclasses.fields(cls))
    if instance is not None:
        members.update(vars(instance))

    described = {}
    for member in _public(members.difference(but)):
        path, value = f"{name} .{member}", getattr(cls, member, None)
        if inspect.ismethod(value):
            described |= describe_function(path, value, "class method")
        elif inspect.isfunction(value):
            described |= describe_function(path, value, "method")
        elif isinstance(value, property) and value.fset is not None:
            described[path] = "attribute that can be assigned"
        else:
            described[path] = "attribute"
    return described


def _describe_class(name, cls, instance=None, but=()):
    foreign_base = next(base for base in cls.__mro__ if not _is_ours(base))
    kind = "dataclass" if dataclasses.is_dataclass(cls) else f"subclass of {foreign_base.__name__}"
    if issubclass(cls, Warning):
        return {name: kind}
    return describe_function(name, cls, kind) | _describe_members(name, cls, instance, but)


def _describe_choices(name, call, option):
    """The values of an option, as the refusal of another value lists them."""
    try:
        call(**{option: "?"})
    except ValueError as error:
        choices = str(error).partition("must be one of ")[2].partition(";")[0]
        return {f"{name} {option} {choice}": "choice" for choice in choices.split(", ")}
    raise AssertionError(f"{name} takes any {option}")


def describe_library():
    described = {}
    for export in {*csqn_ext.__all__, *_public(vars(csqn_ext))}:
        name, value = f"csqn_ext.{export}", getattr(csqn_ext, export)
        if inspect.isclass(value):
            described |= _describe_class(name, value)
        elif callable(value):
            described |= describe_function(name, value)
        elif not inspect.ismodule(value):
            described[name] = type(value).__name__
    described |= {f"csqn_ext.{export} in __all__": "exported" for export in csqn_ext.__all__}

    model = torch.nn.Linear(2, 2)
    data = [(torch.zeros(1, 2), torch.zeros(1, dtype=torch.long))]

    def construct(**options):
        return CSQNOptimizer(torch.optim.Adam(model.parameters()), 1.0, **options)

    def multiply(**options):
        return csqn_ext.hvp(model, data, torch.zeros(1, 6), **options)

    for option in _OPTIONS_WITH_CHOICES:
        described |= _describe_choices("csqn_ext.CSQNOptimizer", construct, option)
    described |= _describe_choices("csqn_ext.hvp", multiply, "strategy")

    optimizer = CSQNOptimizer.auto(torch.optim.Adam(model.parameters()), model=model)
    (body,) = optimizer.state_dict()["param_groups"][0]["csqn"]["body"]
    for setting, value in (body["settings"] | {"strength": optimizer.strength}).items():
        described[f"csqn_ext.CSQNOptimizer .auto sets {setting}"] = repr(value)

    # Of the curvature's methods only `matvec` is offered. The library calls the others.
    curvature = type(optimizer.curvature)
    internal = {name for name, _ in inspect.getmembers(curvature, inspect.isroutine)} - {"matvec"}
    return described | _describe_members(
        "csqn_ext.CSQNOptimizer .curvature", curvature, but=internal
    )


def describe_command():
    from csqn_bench import cli

    parsers = []

    def capture(parser, *args, **kwargs):
        parsers.append(parser)
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_args", capture):
        try:
            cli.main([])
        except SystemExit:
            return _describe_parser("csqn-bench", parsers[0])


def _describe_parser(name, parser):
    described = {name: "command"}
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, subparser in action.choices.items():
                described |= _describe_parser(f"{name} {command}", subparser)
        elif action in positionals:
            place = f"at {positionals.index(action)}, "
            described |= _describe_flag(f"{name} {action.dest.upper()}", action, place)
        elif not isinstance(action, argparse._HelpAction):
            for flag in action.option_strings:
                described |= _describe_flag(f"{name} {flag}", action)
    return described


def _describe_flag(name, action, place=""):
    count = 1 if action.nargs is None else action.nargs
    values = f"takes {count} {(action.type or str).__name__}" if count else "switch"
    default = str(action.default) if isinstance(action.default, Path) else action.default
    # Whether argparse calls a positional that may be empty "required" depends on Python's version.
    required = action.required and count != "*"
    text = f"{place}{values}, " + ("required" if required else f"default {default!r}")
    return {name: text} | {f"{name} {choice}": "choice" for choice in action.choices or ()}


def describe_methods():
    from csqn_bench import methods
    from csqn_bench.config import Config
    from csqn_bench.tasks import Samples

    model = torch.nn.ModuleDict({"shared": torch.nn.Linear(2, 2)})
    method = methods.Method(model, Config("rotated-mnist", "finetune"))
    described = _describe_class("csqn_bench.methods.Method", methods.Method, method)
    for attribute in ("name", "defaults", "grid", "short_grid", "uses_sgd"):
        value = getattr(methods.Method, attribute)
        described[f"csqn_bench.methods.Method .{attribute}"] = f"attribute, default {value!r}"
    for field in dataclasses.fields(method.config):
        described[f"csqn_bench.methods.Method .config .{field.name}"] = "attribute"
    described |= _describe_members("csqn_bench.tasks.Samples", Samples)
    return described | {f"csqn-bench --method {name}": "choice" for name in methods.built_in()}


def describe_integration(framework):
    """The hooks that a callback overrides are left out, since only its framework calls them."""
    module = importlib.import_module(f"csqn_ext.integrations.{framework}")
    described = {}
    for export in module.__all__:
        name, value = f"{module.__name__}.{export}", getattr(module, export)
        if inspect.isclass(value):
            foreign_base = next(base for base in value.__mro__ if not _is_ours(base))
            described |= _describe_class(name, value, value(), but=dir(foreign_base))
        else:
            described |= describe_function(name, value)
    return described


PARTS = {
    "library": describe_library,
    "command": describe_command,
    "methods": describe_methods,
    "transformers": lambda: describe_integration("transformers"),
    "lightning": lambda: describe_integration("lightning"),
    "avalanche": lambda: describe_integration("avalanche"),
}

if __name__ == "__main__":
    pin = {part: describe() for part, describe in PARTS.items()}
    with open(sys.argv[1], "x") as file:
        print(json.dumps(pin, indent=1, sort_keys=True), file=file)
