"""The twin's operations on a native library, for the CPU or for CUDA."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..checks import SlowPathWarning
from ..tracking import parameters
from ..tracking.protection import Protection
from . import fusion, records, rotation
from .fusion import Plan, State
from .loader import Library
from .panels import Panel
from .records import Unsupported
from .table import Slot, Table, check_disjoint
from .twin import Kernel, writable_gradient

_READ_ONLY: Mapping[int, State] = {}


class NativeKernel(Kernel):
    """Keeps u = Zᵀd from one step for the next; the library checks it against the parameters.

    Its methods pass raw pointers, which `torch.compile` must not trace.
    """

    def __init__(self, state: Protection, library: Library) -> None:
        super().__init__(state)
        curvature = self.curvature
        self._device = curvature.anchor.device
        self._sizes = [shape.numel() for shape in curvature.shapes]
        self._starts = list(itertools.accumulate(self._sizes, initial=0))
        self._slots = self._slots_of((i, records.NO_PATCH) for i in range(len(self.params)))
        self._tables: dict[str, tuple[object, Table]] = {}
        self._adding: tuple[list[bool], dict[int, State]] = [], {}
        self._problems: list[tuple[Any, int]] = []
        self._warned: set[str] = set()
        self._module = library.module
        self._variant = library.module.variants().index(library.variant)

        storage = next((b.values.dtype for b in curvature.blocks if b.rank), torch.float32)
        self._problem = problem = self._new_problem(self._slots, curvature.rank, storage)
        with torch.inference_mode(False):
            self._rows = records.upload(records.rows(curvature.blocks), self._device)
            self._u = torch.zeros(curvature.rank, dtype=torch.float64, device=self._device)
            self._workspace = self._u.new_zeros(-(-problem.workspace_bytes() // 8))
        problem.rows = self._rows.data_ptr()
        problem.projection = self._u.data_ptr()
        problem.workspace = self._workspace.data_ptr()

    @torch.compiler.disable
    def fused_step(self, optimizer: Optimizer, strength: float) -> bool:
        if type(optimizer) not in fusion.FUSED_OPTIMIZERS:
            return False
        try:
            plan = self._plan(optimizer, everything=True)
            if any(p.grad is not None for p in self._resting):
                raise Unsupported("a frozen parameter that still has a gradient")
            for p in self._pulled:
                if id(p) in plan.states:
                    writable_gradient(p)
            table = self._table("step", plan, plan.states, lambda: self._slots)
        except Unsupported as error:
            self._warn(f"the fused step does not support {error}, so each step reads Z twice")
            return False
        table.point(self._problem).refresh()
        plan.commit(table.count_step)
        self._add_layer_gradients(strength)
        table.send(plan.options)
        u = self.layout.sum_shards(self._u)
        self._problem.step(u.data_ptr(), strength)
        torch.autograd.graph.increment_version(table.written)
        return True

    def _fuses_with_bases(self, strength: float) -> bool:
        return bool(strength) and self._bases_stand_alone

    def _step_panels(
        self, plan: Plan, panels: Sequence[tuple[Panel, bool]], strength: float, with_flat: bool
    ) -> None:
        def slots() -> list[Slot]:
            """A problem per panel, and a last one for the parameters without a basis."""
            runs = [
                self._slots_of((patch.index, records.patch(patch)) for patch in panel.patches)
                for panel, _ in panels
            ]
            flat = (i for i in range(len(self.params)) if i not in self._rotated_indices)
            runs.append(self._slots_of((i, records.NO_PATCH) for i in flat if with_flat))
            firsts = itertools.accumulate(map(len, runs), initial=0)
            self._problems = list(zip(map(self._new_problem, runs), firsts, strict=False))
            return [slot for run in runs for slot in run]

        try:
            table = self._table("rotated", panels, plan.states, slots)
        except Unsupported as error:
            self._warn(f"the fused step does not support {error}, so torch takes the step")
            return super()._step_panels(plan, panels, strength, with_flat)
        plan.commit(table.count_step)
        table.send(plan.options)
        *stages, flat = (table.point(*problem) for problem in self._problems)
        for (panel, penalized), problem in zip(panels, stages, strict=True):
            rotation.step(panel, problem.panel_stage, strength * penalized)
        flat.step(0, strength)
        torch.autograd.graph.increment_version(table.written)

    @torch.compiler.disable
    def _add_flat_gradient(self, strength: float) -> None:
        if (flags := self._flags()) != self._adding[0]:
            self._adding = flags, dict.fromkeys(map(id, self.trainable()), State(0))
        grads = list(map(writable_gradient, self.trainable()))
        try:
            table = self._table("add", None, self._adding[1], lambda: self._slots)
        except Unsupported as error:
            self._warn(f"the native back end does not support {error}, so torch adds the penalty")
            return super()._add_flat_gradient(strength)
        table.point(self._problem).refresh()
        table.send([records.ADD_ONLY])
        u = self.layout.sum_shards(self._u)
        self._problem.add_gradient(u.data_ptr(), strength)
        torch.autograd.graph.increment_version(grads)

    @torch.compiler.disable
    def _energy_and_projection(self) -> Tensor:
        problem = self._table("read", None, _READ_ONLY, lambda: self._slots).point(self._problem)
        problem.refresh()
        problem.diagonal_energy((energy := self._u.new_zeros(1)).data_ptr())
        return torch.cat([energy, self._u])

    def _table(
        self,
        purpose: str,
        basis: object,
        states: Mapping[int, State],
        slots: Callable[[], Sequence[Slot]],
    ) -> Table:
        """The last table for this purpose, if it was made of the same things and still holds."""
        known, table = self._tables.pop(purpose, (None, None))
        if table is None or known is not basis or table.states is not states or not table.renew():
            with torch.inference_mode(False):
                table = Table(self._module, self._device, slots(), states)
            if purpose in ("step", "rotated"):
                check_disjoint(self.params)
        self._tables[purpose] = basis, table
        return table

    def _slots_of(self, places: Iterable[tuple[int, tuple[int, ...]]]) -> list[Slot]:
        """One problem's, from parameters' indices and patches. An empty shard gets none."""
        slots, offset = [], 0
        for index, patch in places:
            if self._sizes[index]:
                slots.append(Slot(self.params[index], offset, self._starts[index] - offset, patch))
                offset += self._sizes[index]
        return slots

    def _new_problem(
        self, slots: Sequence[Slot], rank: int = 0, storage: torch.dtype = torch.float32
    ) -> Any:
        size = sum(parameters.local(slot.param).numel() for slot in slots)
        problem = self._module.Problem(size, len(slots), rank, records.STORAGE[storage])
        problem.variant, problem.device = self._variant, self._device.index or 0
        problem.anchor = self.curvature.anchor.data_ptr()
        problem.diagonal = self.curvature.diagonal.data_ptr()
        return problem

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, SlowPathWarning, stacklevel=3)
