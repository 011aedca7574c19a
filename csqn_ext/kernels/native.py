"""The twin's operations on a native library. CPU and CUDA differ only in `_upload` and `_ready`."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..checks import SlowPathWarning
from ..curvature.layered import LocalBlock
from ..tracking import parameters
from ..tracking.protection import Protection
from . import fusion, rotation, table
from .loader import Library
from .twin import Kernel, writable_gradient

_Operands = tuple[Tensor | None, Tensor | None, Tensor | None, table.Options]
_READ_ONLY: _Operands = (None, None, None, table.NO_UPDATE)


class NativeKernel(Kernel):
    """Keeps u = Zᵀd from one step for the next; the library checks it against the parameters.

    Its methods pass raw pointers, which `torch.compile` must not trace.
    """

    def __init__(self, state: Protection, library: Library) -> None:
        super().__init__(state)
        curvature = self.curvature
        self._device = curvature.anchor.device
        offsets = itertools.accumulate((shape.numel() for shape in curvature.shapes), initial=0)
        self._slots = list(zip(self.params, offsets, curvature.shapes, strict=False))
        self._fused = set(map(id, self.params))
        self._disjoint_at: list[int] = []
        self._warned: set[str] = set()
        self._module = library.module
        self._variant = library.module.variants().index(library.variant)

        storage = next((b.values.dtype for b in curvature.blocks if b.rank), torch.float32)
        self._problem = problem = self._new_problem(
            curvature.size,
            sum(bool(shape.numel()) for shape in curvature.shapes),
            curvature.rank,
            table.STORAGE[storage],
        )
        with torch.inference_mode(False):
            self._rows = self._upload(table.rows(curvature.blocks))
            self._u = torch.zeros(curvature.rank, dtype=torch.float64, device=self._device)
            self._workspace = self._u.new_zeros(-(-problem.workspace_bytes() // 8))
        problem.rows = self._rows.data_ptr()
        problem.anchor = curvature.anchor.data_ptr()
        problem.diagonal = curvature.diagonal.data_ptr()
        problem.projection = self._u.data_ptr()
        problem.workspace = self._workspace.data_ptr()

    @torch.compiler.disable
    def _add_flat_gradient(self, strength: float) -> None:
        written = []

        def operands(p: Tensor) -> _Operands:
            if not self.moves(p):
                return _READ_ONLY
            written.append(grad := writable_gradient(p))
            return grad, None, None, table.ADD_ONLY

        try:
            entries = self._table(operands)
        except table.Unsupported as error:
            self._warn(f"the native back end does not support {error}, so torch adds the penalty")
            return super()._add_flat_gradient(strength)
        problem = self._ready(entries)
        u = self.layout.sum_shards(self._u)
        if entries:
            problem.add_gradient(u.data_ptr(), strength)
        torch.autograd.graph.increment_version(written)

    @torch.compiler.disable
    def fused_step(self, optimizer: Optimizer, strength: float) -> bool:
        if type(optimizer) not in fusion.FUSED_OPTIMIZERS:
            return False
        try:
            self._fuse(fusion.Plan(optimizer), strength, self._layers)
        except table.Unsupported as error:
            self._warn(f"the fused step does not support {error}, so each step reads Z twice")
            return False
        return True

    def _step_unrotated(self, plan: fusion.Plan, strength: float) -> None:
        if strength and self._bases_stand_alone:
            if len(self._rotated_ids) == len(self.params):
                return plan.commit(self._fused)
            try:
                return self._fuse(plan, strength, self._unrotated_layers, self._rotated_ids)
            except table.Unsupported as error:
                self._warn(f"the fused step does not support {error}, so torch takes the step")
        super()._step_unrotated(plan, strength)

    def _update_panel(
        self, panel: rotation.Panel, pieces: Sequence[rotation.Piece], strength: float
    ) -> None:
        """The fused step of a problem whose parameters are the panel's move."""
        records, offset = [], 0
        try:
            for piece in pieces:
                tensors = piece.move, piece.grad, piece.first, piece.second
                records.append(
                    table.entry(offset, piece.move.shape, self._device, tensors, piece.options)
                )
                offset += piece.move.numel()
        except table.Unsupported as error:
            self._warn(f"the fused step does not support {error}, so torch takes the step")
            return super()._update_panel(panel, pieces, strength)
        problem = self._new_problem(offset, len(records), 0, table.STORAGE[torch.float32])
        workspace = self._u.new_empty(-(-problem.workspace_bytes() // 8))
        problem.workspace = workspace.data_ptr()
        problem.anchor, problem.diagonal = panel.offset.data_ptr(), panel.curvature.data_ptr()
        self._point(problem, b"".join(records))
        problem.step(0, strength)

    def _fuse(
        self,
        plan: fusion.Plan,
        strength: float,
        layers: Sequence[LocalBlock],
        left_out: Collection[int] = (),
    ) -> None:
        """The fused step. If it raises `table.Unsupported`, it has changed nothing."""
        written = []
        pulled = {id(self.params[index]) for layer in layers for index in layer.indices}

        def operands(p: Tensor) -> _Operands:
            if id(p) in left_out:
                return _READ_ONLY
            if self.moves(p):
                written.append(p)
                return (writable_gradient(p) if id(p) in pulled else p.grad, *plan.read(p))
            if p.grad is not None and id(p) in self._members:
                raise table.Unsupported("a frozen parameter that still has a gradient")
            return _READ_ONLY

        with plan.tentatively():
            entries = self._table(operands)
            tensors = [parameters.local(p) for p in self.params]
            if (addresses := [p.data_ptr() for p in tensors]) != self._disjoint_at:
                fusion.check_disjoint(tensors)
                self._disjoint_at = addresses
        problem = self._ready(entries)
        plan.commit(self._fused)
        self._add_layer_gradients(layers, strength)
        u = self.layout.sum_shards(self._u)
        if entries:
            problem.step(u.data_ptr(), strength)
        torch.autograd.graph.increment_version(written)

    @torch.compiler.disable
    def _energy_and_projection(self) -> Tensor:
        problem = self._ready(self._table(lambda p: _READ_ONLY))
        energy = self._u.new_zeros(1)
        if self.curvature.size:
            problem.diagonal_energy(energy.data_ptr())
        return torch.cat([energy, self._u])

    def _table(self, operands: Callable[[Tensor], _Operands]) -> bytes:
        records = []
        for p, offset, shape in self._slots:
            grad, first, second, options = operands(p)
            if shape.numel():  # an empty shard gets no entry, but its state must keep in step
                tensors = p, grad, first, second
                records.append(table.entry(offset, shape, self._device, tensors, options))
        return b"".join(records)

    def _ready(self, entries: bytes) -> Any:
        """The problem, pointed at these entries and with u made current."""
        self._point(self._problem, entries)
        if entries:  # CUDA refuses a launch of no blocks, as for an empty shard
            self._problem.refresh()
        return self._problem

    def _new_problem(self, size: int, entries: int, rank: int, storage: int) -> Any:
        problem = self._module.Problem(size, entries, rank, storage)
        problem.variant, problem.device = self._variant, self._device.index or 0
        return problem

    def _point(self, problem: Any, entries: bytes) -> None:
        self._entries = self._upload(entries)
        problem.entries = self._entries.data_ptr()
        if self._device.type == "cuda":
            if torch.cuda.is_current_stream_capturing():
                raise RuntimeError("CSQNOptimizer cannot be captured in a CUDA graph")
            problem.stream = torch.cuda.current_stream(self._device).cuda_stream
        problem.threads = torch.get_num_threads()

    def _upload(self, records: bytes) -> Tensor:
        host = torch.frombuffer(bytearray(records or bytes(8)), dtype=torch.int64)
        if self._device.type == "cpu":
            return host
        # From pinned memory the copy is asynchronous, and torch keeps the source until it is done.
        return host.pin_memory().to(self._device, non_blocking=True)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, SlowPathWarning, stacklevel=3)
