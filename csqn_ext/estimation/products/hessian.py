"""The batched sampler: M Hessian-vector products in one pass over the data."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction

from ...checks import all_finite, check_choice, check_tensor
from ...tracking import parameters
from ..data import joining
from ..data.batches import Batches
from ..graph import graph_nodes
from ..objective import DEFAULT_BUDGET, LossFn, Objective
from . import strategies
from .strategies import Strategy

STRATEGIES = ("auto", *strategies.LADDER)


def hvp(
    model: nn.Module,
    data: Iterable[Any],
    vectors: Tensor,
    loss_fn: LossFn | None = None,
    *,
    strategy: str = "auto",
    memory_budget: int = DEFAULT_BUDGET,
    progress: bool | None = None,
) -> Tensor:
    """Multiplies each row of `vectors` by the Hessian of the mean loss over all samples.

    The model is evaluated in eval mode and left as it was. `data` is read once.

    Example:
        >>> model = torch.nn.Linear(4, 3)
        >>> hvp(model, [(torch.randn(8, 4), torch.randint(3, (8,)))], torch.randn(5, 15)).shape
        torch.Size([5, 15])

    Args:
        model: Its trainable parameters, each flattened, make up the N coordinates.
        data: Any iterable of batches.
        vectors: (M, N).
        loss_fn: As in `CSQNOptimizer.consolidate`.
        strategy: Where to start on the ladder "vmap" (forward-over-reverse, many vectors at once),
            "graph" (one double-backward graph for all vectors), "differences" (central differences
            of gradients). A strategy that the model rejects gives way to the next, with a warning.
        memory_budget: Bytes of temporaries, which bounds the work that is done at once.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    check_choice("strategy", strategy, STRATEGIES)
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}")
    params = [p for p in model.parameters() if p.requires_grad]
    if not params:
        raise ValueError("model has no trainable parameters")
    if any(map(parameters.is_sharded, params)):
        raise ValueError("hvp cannot be used on parameters that FSDP2 shards; consolidate can")
    vectors = check_tensor("vectors", vectors, ("M", sum(p.numel() for p in params)))
    with torch.inference_mode(False):
        objective = Objective(model, params, loss_fn, memory_budget)
        work = vectors.to(
            params[0].device, parameters.compute_dtype(params), copy=vectors.is_inference()
        )
        with objective.evaluating(), Batches(data, progress=progress, once=True) as batches:
            products = HessianProducts(objective, strategy)(batches, work.contiguous())
    return products.to(vectors.device, vectors.dtype if vectors.is_floating_point() else work.dtype)


class HessianProducts:
    """(M, N) vectors to their products with the ladder's matrix. `strategy` is the one in use."""

    def __init__(
        self,
        objective: Objective,
        strategy: str,
        ladder: Mapping[str, Strategy] = strategies.LADDER,
    ) -> None:
        self._objective, self._ladder = objective, ladder
        if strategy == "auto":
            # Timing the two here would make the rounding, and so a whole run, unrepeatable.
            # docs/performance.md has the measurements behind the rule.
            strategy = "graph" if objective.params[0].is_cpu else "vmap"
        self.strategy = strategy if strategy in ladder else "graph"
        if (
            objective.sharded
        ):  # FSDP2 gathers and reduces in hooks, which double backward cannot see
            self.strategy = "differences"

    def __call__(self, batches: Batches, vectors: Tensor) -> Tensor:
        objective = self._objective
        total = torch.zeros_like(vectors)
        directions = self._without_padding(parameters.unflatten(vectors, objective.params))
        sums = parameters.unflatten(total, objective.params)
        chunk = 0
        stream = batches.read("Hessian products")
        for batch, size in (
            objective.in_step(stream) if objective.sharded else joining.joined(objective, stream)
        ):
            if not chunk:
                self._check_custom_functions(batch, directions)
                chunk = self._chunk(batch, vectors)
            self._add(batch, size, directions, sums, chunk)
        objective.team.sum_replicas(total).div_(batches.total_samples())
        if not all_finite(total):
            raise ValueError(
                "a Hessian-vector product is NaN or infinite: a batch holds NaN, or the loss has "
                "no second derivative here. For the latter, pass strategy='differences'"
            )
        return total

    def _add(
        self, batch: Any, size: int, vectors: Sequence[Tensor], sums: Sequence[Tensor], chunk: int
    ) -> None:
        done = 0
        while done < len(vectors[0]):
            run = self._ladder[self.strategy]
            try:
                for count, products in run(
                    self._objective, batch, [v[done:] for v in vectors], chunk
                ):
                    for part, product in zip(sums, products, strict=True):
                        if product is not None:
                            part[done : done + count].add_(product.to(part.device), alpha=size)
                    done += count
            except Exception as error:
                if self.strategy == "differences":
                    raise
                self._objective.gradients(batch)  # a fault of the batch itself surfaces here
                self._step_down("graph" if self.strategy == "vmap" else "differences", error)

    def _without_padding(self, directions: list[Tensor]) -> list[Tensor]:
        """An embedding's padding row is a constant to backward passes, but not to forward-mode
        differentiation or to differences. So no vector may move it. If the table is tied to a layer
        that does train that row, only "graph" tells the two uses apart."""
        model = self._objective.model
        index = {id(p): i for i, p in enumerate(self._objective.params)}
        holders = Counter(id(p) for m in model.modules() for p in m.parameters(recurse=False))
        tables = [m for m in model.modules() if isinstance(m, (nn.Embedding, nn.EmbeddingBag))]
        for table in tables:
            if table.padding_idx is None or (i := index.get(id(table.weight))) is None:
                continue
            if holders[id(table.weight)] == sum(t.weight is table.weight for t in tables):
                first = parameters.local_extent(table.weight)[0] // table.embedding_dim
                if 0 <= table.padding_idx - first < directions[i].shape[1]:
                    directions[i] = directions[i].clone()
                    directions[i][:, table.padding_idx - first] = 0
            elif self.strategy == "vmap":
                self._step_down("graph", ValueError("a tied embedding has a padding row"))
            elif self.strategy == "differences" and "vmap" in self._ladder:
                self._objective.note_once(
                    "gradient differences move the padding row of a tied embedding, which matters "
                    "only if the loss depends on padded positions"
                )
        return directions

    def _step_down(self, strategy: str, error: Exception) -> None:
        self._objective.step_down(f"strategy {self.strategy!r}", repr(strategy), error)
        self.strategy = strategy

    def _chunk(self, batch: Any, vectors: Tensor) -> int:
        """Vectors per pass. Their temporaries stay within the budget, and under one more stack."""
        if self.strategy != "vmap" or not len(vectors):
            return 1
        each = 4 * joining.activation_bytes(self._objective, batch) + 3 * vectors[0].nbytes
        return max(1, min(self._objective.budget // each, len(vectors) // 4))

    def _check_custom_functions(self, batch: Any, vectors: Sequence[Tensor]) -> None:
        """A custom backward may not be differentiable, and autograd then drops terms in silence."""
        objective = self._objective
        if self.strategy == "differences" or not len(vectors[0]):
            return
        nodes = graph_nodes([objective.loss(batch)])
        names = {type(node).__name__ for node in nodes if isinstance(node, BackwardCFunction)}
        if not names:
            return

        def first_product(run: Strategy) -> Tensor:
            _, products = next(run(objective, batch, [v[:1] for v in vectors], 1))
            pairs = zip(products, objective.params, strict=True)
            filled = [torch.zeros_like(p) if product is None else product for product, p in pairs]
            return parameters.flatten(filled, parameters.compute_dtype(objective.params))

        measured = first_product(self._ladder["differences"])
        try:
            error = (first_product(self._ladder["graph"]) - measured).norm()
            if not error <= 4 * objective.precision ** (1 / 3) * measured.norm():
                raise RuntimeError(
                    f"double backward through {', '.join(sorted(names))} disagrees with differences"
                )
        except Exception as failure:
            self._step_down("differences", failure)
