"""The rule by which the curvature follows the model: it belongs to the weights, by name.

    if the weight        its curvature acts on
    trains               the weight
    has a LoRA adapter   the product of the adapter that trains
    is frozen            nothing, and is kept until that changes

A tensor that gets its curvature in this way is anchored where it is at that time.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from torch import Tensor, nn

from .. import parameters
from ..curvature.adapters import AdaptedWeight, Adapters, Link
from ..curvature.diagonal import Diagonal
from ..curvature.eigenbasis import Eigenbasis, EigenFactors
from ..curvature.kronecker import Kronecker
from ..curvature.matrix import LayerMatrix
from . import successors
from .names import Names
from .protection import Protection

_Use = tuple[AdaptedWeight, tuple[Tensor, ...]]
"""A weight's factors with what they act on: its adapter's two matrices if they have a link, or
else the weight and any bias, or nothing."""


def update(
    state: Protection,
    members: Sequence[Tensor],
    model: nn.Module | None,
    in_use: Collection[int] = (),
) -> Protection:
    """The state for the model and the optimizer's parameters as they are now. `in_use` holds the
    ids of all parameters of the known models."""
    names = None if model is None else Names(model, state.names)
    new = successors.pass_on(state, members, names, in_use)
    if names is not None and new.curvature.tasks:
        new = _with_diagonals(_with_bases(new, names), names)
        _warn_of_unprotected(state, new, names)
    gone = set(map(id, state.members)) - set(map(id, members))
    if left := sum(id(p) in gone and p.requires_grad for p in new.params):
        warnings.warn(
            f"{left} protected tensors left the optimizer, and no new parameter starts with a copy "
            "of their values. They count as frozen; their curvature is kept.",
            stacklevel=2,
        )
    known = {
        id(p): (names and names.of(p)) or new.names.get(id(p)) for p in (*members, *new.params)
    }
    trains = [p.requires_grad for p in members]
    return replace(new, trains=trains, names={key: name for key, name in known.items() if name})


def may_need_model(state: Protection, members: Sequence[Tensor]) -> bool:
    """Whether `update` could protect more with the model than without it."""
    protected, earlier = set(map(id, state.params)), set(map(id, state.members))
    free = {id(p) for p in members if p.requires_grad} - protected
    by_name = state.waiting or state.curvature.term(Adapters).layers
    return bool(state.curvature.tasks and (free if by_name else free - earlier))


def without_idle_adapters(state: Protection, names: Names) -> Protection:
    """An adapter that is switched off keeps its anchor, for when it is switched on again. That is
    of no use in a file, or once the anchor moves."""
    blocks = state.curvature.term(Adapters).layers
    linked, adapters = {i for b in blocks for i in b.indices}, names.adapters() if blocks else {}
    used = (
        i in linked or p.requires_grad or id(p) not in adapters for i, p in enumerate(state.params)
    )
    return state.covering([p for p, keep in zip(state.params, used, strict=True) if keep])


def named(layer: EigenFactors, params: Sequence[Tensor], names: Names) -> AdaptedWeight:
    """A layer's factors under the names of its parameters, in place of their indices."""
    weight, matrix = params[layer.matrix.weight], layer.matrix
    bias = None if matrix.bias is None else names.of(params[matrix.bias]) or ""
    form = names.of(weight) or "", tuple(weight.shape), matrix.split, matrix.transposed, bias
    return AdaptedWeight(*form, layer.outputs, layer.inputs)


def _with_bases(state: Protection, names: Names) -> Protection:
    """Applies the rule to the weights that have a basis."""
    curvature, params = state.curvature, state.params
    layers, blocks = curvature.term(Eigenbasis).layers, curvature.term(Adapters).layers
    if not layers and not blocks:
        return state
    trained = {id(p): p for p in state.members if p.requires_grad}
    sites = {site.name: site for site in names.sites(trained.values())}
    covered = {id(params[i]) for layer in layers for i in layer.indices}
    taken = {block.name for block in blocks}

    def uses_of(block: AdaptedWeight, weight: Tensor) -> list[_Use]:
        found: list[_Use] = []
        for name in names.aliases(weight):
            shape = sites[name].shape if name in sites else weight.shape
            if shape != block.shape or (name in taken and name != block.name):
                continue
            if site := sites.pop(name, None):
                link = Link(0, 0, site.scaling, site.transposed != block.transposed)
                found.append((replace(block, name=name, link=link), (site.up, site.down)))
            elif id(own := names.tensors[name]) in trained and id(own) not in covered:
                ends = [own] if block.bias is None else [own, names.tensors.get(block.bias, own)]
                if block.bias is not None and (ends[1] is own or id(ends[1]) in covered):
                    ends[1] = own.new_zeros(len(block.outputs.values))  # a frozen stand-in
                covered.update(map(id, ends))
                found.append((replace(block, link=None), tuple(ends)))
        return found

    uses: list[_Use] = []
    kept, dropped, members = [], set(), set(map(id, state.members))
    for layer in layers:
        weight = params[layer.matrix.weight]
        uses += (found := uses_of(named(layer, params, names), weight))
        if any(b.link and names.tensors[b.name] is weight for b, _ in found):
            dropped.add(id(weight))
        else:
            kept.append(layer)
    for block in blocks:
        before = tuple(params[i] for i in block.indices)
        if block.name not in names.tensors:
            uses.append((block, before))
            continue
        uses += (found := uses_of(block, weight := names.tensors[block.name]))
        merged = any(names.of(p) is None for p in before)
        if not found and id(weight) not in covered:
            uses.append((replace(block, link=None), ()) if merged else (block, before))
        if merged or found:
            dropped |= {id(p) for p in before if merged or id(p) not in members}
    acting = [p for _, ends in uses for p in ends]
    earlier = [id(params[i]) for block in blocks for i in block.indices]
    if len(uses) == len(blocks) and [*map(id, acting)] == earlier:
        return state

    dropped -= {id(params[i]) for block in curvature.term(Kronecker).layers for i in block.indices}
    if not (wanted := parameters.unique([p for p in params if id(p) not in dropped] + acting)):
        return state
    state = replace(state, curvature=curvature.with_terms(Eigenbasis(tuple(kept)), Adapters()))
    return _with_uses(_also_selecting(state, acting, dropped).covering(wanted), uses)


def _with_uses(state: Protection, uses: Sequence[_Use]) -> Protection:
    """Adds the blocks of `uses`, whose tensors are all among the protected ones by now."""
    curvature, index = state.curvature, {id(p): i for i, p in enumerate(state.params)}
    layers, blocks = list(curvature.term(Eigenbasis).layers), []
    for block, ends in uses:
        block, places = block.to(curvature.like.device), [index[id(p)] for p in ends]
        if block.link is not None:
            link = replace(block.link, up=places[0], down=places[1])
            blocks.append(replace(block, link=link).checked(curvature.layout.whole))
        elif places:
            bias = None if block.bias is None else places[1]
            matrix = LayerMatrix(places[0], bias, block.split, block.transposed)
            layers.append(EigenFactors(matrix, block.outputs, block.inputs))
        else:
            blocks.append(block)
    terms = Eigenbasis(tuple(layers)), Adapters(tuple(blocks))
    return replace(state, curvature=curvature.with_terms(*terms))


def _with_diagonals(state: Protection, names: Names) -> Protection:
    """Applies the rule to the other parameters. A bias that trains without its weight gets the
    diagonal of their basis."""
    curvature = state.curvature
    arriving: dict[str, Tensor] = {}
    with_curvature = [*curvature.term(Diagonal).parts(curvature.layout)]
    with_curvature += [index for block in curvature.layers for index in block.indices]
    free = {id(p) for p in state.members if p.requires_grad}
    free -= {id(state.params[i]) for i in with_curvature}
    offers: dict[str, Tensor | AdaptedWeight | None] = dict(state.waiting)
    offers |= {block.bias: block for block in curvature.term(Adapters).layers if block.bias}
    for name, offer in offers.items():
        if offer is not None and id(p := names.tensors.get(name)) in free:
            if isinstance(offer, AdaptedWeight):
                offer = offer.outputs.diagonal() * offer.inputs.diagonal()[-1]
            arriving |= {name: offer} if p is not None and p.shape == offer.shape else {}
    if not arriving:
        return state

    tensors = [names.tensors[name] for name in arriving]
    state = _also_selecting(state, tensors).covering(parameters.unique((*state.params, *tensors)))
    curvature, index = state.curvature, {id(p): i for i, p in enumerate(state.params)}
    parts = curvature.term(Diagonal).parts(curvature.layout)
    for p, values in zip(tensors, arriving.values(), strict=True):
        parts[index[id(p)]] = curvature.layout.own(index[id(p)], values)
    waiting = {name: values for name, values in state.waiting.items() if name not in arriving}
    curvature = curvature.with_terms(Diagonal.of(parts, curvature.like))
    return replace(state, curvature=curvature, waiting=waiting)


def _also_selecting(
    state: Protection, arriving: Sequence[Tensor], dropped: Collection[int] = ()
) -> Protection:
    """`protect=` follows the curvature."""
    kept = [p for p in state.selection or () if id(p) not in dropped]
    selection = state.selection and tuple(parameters.unique((*kept, *arriving)))
    return replace(state, selection=selection)


def _warn_of_unprotected(old: Protection, new: Protection, names: Names) -> None:
    """Of the tensors that have started to train, and change the old tasks at no cost."""
    if old.trains is None or new.selection is not None:
        return
    earlier = {id(p) for p, trains in zip(old.members, old.trains, strict=True) if trains}
    earlier |= set(map(id, new.params))
    started = [p for p in new.members if p.requires_grad and id(p) not in earlier]
    adapters: Mapping[int, str] = names.adapters() if started else {}
    used = {*new.waiting, *map(names.of, new.params)} - {None}
    if bare := [name for p in started if (name := adapters.get(id(p), names.of(p))) in used]:
        warnings.warn(
            f"{len(set(bare))} weights that the old tasks use, such as {bare[0]}, now train "
            "without a penalty: they were frozen at the consolidation, or have an adapter and no "
            "basis. Freeze them, or consolidate on old data again",
            stacklevel=3,
        )
