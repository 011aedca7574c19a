"""Hands a weight's curvature on when adapters are added, merged or replaced.

The curvature stays with the weight. It acts on the weight itself while that is trained, on the
product of its adapter while it has one, and otherwise waits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor, nn

from .. import parameters
from ..curvature.adapters import AdaptedWeight, Adapters, Link
from ..curvature.diagonal import Diagonal
from ..curvature.eigenbasis import Eigenbasis, EigenFactors
from ..curvature.kronecker import Kronecker
from ..curvature.matrix import LayerMatrix
from ..curvature.term import Layout
from ..curvature.total import Curvature
from . import lora, names
from .protection import Protection

_Plan = tuple[AdaptedWeight, tuple[Tensor, ...]]
"""A block with its adapter, with its weight and bias, or with nothing."""


def may_apply(state: Protection) -> bool:
    curvature = state.curvature
    return bool(
        curvature.term(Adapters).layers or (lora.in_use() and curvature.term(Eigenbasis).layers)
    )


def by_name(layer: EigenFactors, params: Sequence[Tensor], known: dict[int, str]) -> AdaptedWeight:
    """The same factors, waiting. `known` has the names of the parameters by their ids."""
    weight, matrix = params[layer.matrix.weight], layer.matrix
    bias = None if matrix.bias is None else known[id(params[matrix.bias])]
    form = known[id(weight)], tuple(weight.shape), matrix.split, matrix.transposed, bias
    return AdaptedWeight(*form, layer.outputs, layer.inputs)


def relink(state: Protection, model: nn.Module, trained: Sequence[Tensor]) -> Protection:
    """`state` itself if nothing has to change. What is newly protected is anchored as it stands."""
    tensors, sites = names.named_tensors(model), lora.find_sites(model, trained)
    known = {id(p): name for name, p in reversed(tensors.items())}
    curvature, adapted = state.curvature, {id(site.weight) for site in sites}
    waiting, bases, dropped = list(curvature.term(Adapters).layers), [], set()
    for layer in curvature.term(Eigenbasis).layers:
        if (key := id(state.params[layer.matrix.weight])) in adapted:
            waiting.append(by_name(layer, state.params, known))
            dropped.add(key)
        else:
            bases.append(layer)

    moving, taken = set(map(id, trained)), {block.name for block in waiting}
    plans: list[_Plan] = []
    changed, bare_biases = bool(dropped), []
    for block in waiting:
        before = tuple(state.params[i] for i in block.indices)
        weight, bias = (tensors.get(name or "") for name in (block.name, block.bias))
        fits = weight is not None and weight.shape == block.shape
        found: list[_Plan] = [
            (_linked(block, site), (site.up, site.down))
            for site in sites
            if fits
            and site.weight is weight
            and (site.name == block.name or site.name not in taken)
        ]
        if not found and weight is not None and fits and id(weight) in moving:
            found = [(replace(block, link=None), (weight,) if bias is None else (weight, bias))]
        elif not found:
            gone = fits and not all(id(p) in known for p in before)
            found = [(replace(block, link=None), ()) if gone else (block, before)]
        after = [id(p) for _, ends in found for p in ends]
        if bias is not None and id(bias) in moving and id(bias) not in after:
            bare_biases.append((bias, block))
        changed |= after != [*map(id, before)]
        dropped |= set(map(id, before)) - set(after)
        plans += found
    diagonals = curvature.term(Diagonal).parts(curvature.layout)
    sums = {id(state.params[i]): part for i, part in diagonals.items()}
    bare_biases = [
        (p, block)
        for p, block in bare_biases
        if id(p) not in sums or not curvature.layout.sum_shards(sums[id(p)].sum())
    ]
    if not changed and not bare_biases:
        return state

    dropped -= {id(state.params[i]) for b in curvature.term(Kronecker).layers for i in b.indices}
    arriving = [p for _, ends in plans for p in ends] + [bias for bias, _ in bare_biases]
    params = parameters.unique([p for p in state.params if id(p) not in dropped] + arriving)
    if not params:
        return state
    curvature = _rebuilt(state, params, bases, plans)
    layout, parts = curvature.layout, curvature.term(Diagonal).parts(curvature.layout)
    for bias, block in bare_biases:
        at = [*map(id, params)].index(id(bias))
        values = layout.own(at, block.outputs.diagonal() * block.inputs.diagonal()[-1])
        parts[at] = values.to(curvature.like) + parts.get(at, 0)
    curvature = curvature.with_terms(Diagonal.of(parts, curvature.like))
    members, selection = tuple(p for p in state.members if id(p) not in dropped), state.selection
    if selection is not None:
        selection = tuple(
            parameters.unique([p for p in selection if id(p) not in dropped] + arriving)
        )
    return Protection(curvature, tuple(params), selection, members)


def _linked(block: AdaptedWeight, site: lora.Site) -> AdaptedWeight:
    """Its link gets its indices once the parameters are in order."""
    link = Link(0, 0, site.scaling, site.transposed != block.transposed)
    return replace(block, name=site.name, link=link)


def _rebuilt(
    state: Protection,
    params: Sequence[Tensor],
    bases: Sequence[EigenFactors],
    plans: Sequence[_Plan],
) -> Curvature:
    before = {id(p): i for i, p in enumerate(state.params)}
    layout = Layout.of(params)
    curvature = (
        state.curvature.with_terms(Eigenbasis(tuple(bases)), Adapters())
        .to(params[0].device)
        .rearranged(
            layout,
            [before.get(id(p)) for p in params],
            params,
        )
    )
    index = {id(p): i for i, p in enumerate(params)}
    layers, adapters = list(curvature.term(Eigenbasis).layers), []
    for block, ends in plans:
        block, places = block.to(params[0].device), [index[id(p)] for p in ends]
        if block.link is not None:
            link = replace(block.link, up=places[0], down=places[1])
            adapters.append(replace(block, link=link).checked(layout.whole))
        elif not places:
            adapters.append(block)
        elif not any(
            set(places) & set(layer.indices) for layer in layers
        ):  # of tied ones, the first
            if block.bias is not None and len(places) == 1:
                raise ValueError(f"the curvature of {block.name} is for a layer with {block.bias}")
            bias = places[1] if block.bias is not None else None
            matrix = LayerMatrix(places[0], bias, block.split, block.transposed)
            layers.append(EigenFactors(matrix, block.outputs, block.inputs))
    return curvature.with_terms(Eigenbasis(tuple(layers)), Adapters(tuple(adapters)))
