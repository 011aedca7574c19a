"""The modules that FSDP2 gathers and frees as one, for passes that it was not made for."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import set_checkpoint_early_stop

from .. import parameters, torch_internals


class Units:
    def __init__(self, model: nn.Module) -> None:
        self._model, self._units = model, torch_internals.fsdp_units(model)
        self._owners: dict[nn.Module, Any] = {}
        for unit in self._units:
            self._owners.update(dict.fromkeys(unit.modules(), unit))

    def compute_dtypes(self) -> list[torch.dtype]:
        return list(filter(None, map(torch_internals.compute_dtype_of, self._units)))

    def reshard(self) -> None:
        for unit in self._units:
            unit.reshard()

    @contextlib.contextmanager
    def at_rest(self, before_gathering: Callable[[], None]) -> Iterator[None]:
        """All units are sharded before and after, also after an error."""
        with contextlib.ExitStack() as stack:
            self.reshard()
            stack.callback(self.reshard)
            for unit in self._units:
                torch_internals.finish_setting_up(unit)
                hook = unit.register_forward_pre_hook(lambda *_: before_gathering(), prepend=True)
                stack.enter_context(hook)
            try:
                yield
            except BaseException:
                for unit in self._units:
                    torch_internals.abandon_pass(unit)
                raise

    def unsharded(self, params: Sequence[Tensor]) -> list[Tensor]:
        """The tensors that stand in for these in the model while it computes."""
        self.reshard()
        places = {
            id(p): (module, name)
            for module in self._model.modules()
            for name, p in module.named_parameters(recurse=False)
        }
        if strangers := sum(id(p) not in places for p in params):
            raise ValueError(f"{strangers} protected parameters are not among the model's")
        found: dict[int, Tensor] = {}
        for unit in self._units:
            unit.unshard()
            for key, (module, name) in places.items():
                if self._owners.get(module) is unit:
                    found[key] = getattr(module, name)
            unit.reshard()
        if any(parameters.is_sharded(found.get(id(p), p)) for p in params):
            raise ValueError("model must hold the modules that fully_shard was called on")
        return [found[id(p)] for p in params]

    @contextlib.contextmanager
    def gathering_on_demand(self) -> Iterator[None]:
        """A checkpointed region is also recomputed outside the backward pass, where FSDP2 does not
        expect it. Its unit is gathered then, until another one is."""
        held: list[Any] = []

        def gather(unit: Any, module: nn.Module, _: object) -> None:
            if parameters.is_sharded(next(module.parameters(recurse=False))):
                for other in [u for u in held if unit not in u.modules()]:
                    held.remove(other)
                    other.reshard()
                unit.unshard()
                held.append(unit)

        with contextlib.ExitStack() as stack:
            stack.callback(self.reshard)
            stack.enter_context(set_checkpoint_early_stop(False))  # it would skip FSDP2's hooks
            for module, unit in self._owners.items():
                if module is not unit and list(module.parameters(recurse=False)):
                    hook = module.register_forward_pre_hook(functools.partial(gather, unit))
                    stack.enter_context(hook)
            yield
