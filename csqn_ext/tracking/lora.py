"""The LoRA adapters of a PEFT model, and the refusal of its other kinds."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from .. import parameters
from . import quantized

_LAYERS = ("Linear", "Embedding", "Conv1d", "Conv2d", "Conv3d")
_ADVICE = (
    "Use plain LoRA, or penalize the adapter's own parameters with "
    "CSQNOptimizer(optimizer, strength, rank=0)"
)


@dataclass(frozen=True, eq=False)
class Site:
    """A frozen weight that acts as if scaling · up · down were added to it."""

    name: str
    weight: Tensor
    up: Tensor
    """PEFT's `lora_B`, (outputs, r)."""
    down: Tensor
    """PEFT's `lora_A`, (r, inputs)."""
    scaling: float
    transposed: bool
    """Whether it is that product's transpose that is added."""
    packed: Any = None
    """The layer of bitsandbytes, if `weight` is quantized."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The weight's, without any packing."""
        packed = self.packed
        return (
            tuple(self.weight.shape)
            if packed is None
            else (packed.out_features, packed.in_features)
        )

    def adapted(self, up: Tensor, down: Tensor) -> Tensor:
        """The weight as it acts with these values of the adapter."""
        weight = self.weight if self.packed is None else quantized.dequantized(self.packed)
        weight, up, down = map(parameters.whole, (weight, up, down))
        product = self.scaling * up.flatten(1).float() @ down.flatten(1).float()
        product = product.to(weight.device)
        return weight + (product.T if self.transposed else product).reshape(weight.shape)


def in_use() -> bool:
    return "peft" in sys.modules


def adapted_layers(model: nn.Module) -> Iterator[tuple[str, Any, set[int]]]:
    """Each layer with adapters: its weight's path, the layer, and the adapters' parameters' ids."""
    if in_use():
        from peft.tuners.tuners_utils import BaseTunerLayer

        for path, layer in model.named_modules():
            if isinstance(layer, BaseTunerLayer):
                base = set(map(id, layer.get_base_layer().parameters()))
                yield f"{path}.weight".lstrip("."), layer, set(map(id, layer.parameters())) - base


def find_sites(model: nn.Module, wanted: set[int]) -> list[Site]:
    """The adapters among the parameters with these ids. Raises ValueError for one not covered.
    The rows of `trainable_token_indices` are no adapter, but ordinary parameters."""
    layers = ((name, layer) for name, layer, own in adapted_layers(model) if own & wanted)
    return [
        _site(name, m, wanted) for name, m in layers if not hasattr(m, "trainable_tokens_delta")
    ]


def refuse_prompts(model: nn.Module, wanted: set[int]) -> None:
    for module in model.modules() if in_use() else ():
        prompts = dict(module.named_children()).get("prompt_encoder")
        if prompts is not None and not wanted.isdisjoint(map(id, prompts.parameters())):
            raise _refusal(" and ".join(type(encoder).__name__ for encoder in prompts.children()))


def _site(name: str, layer: Any, wanted: set[int]) -> Site:
    from peft.tuners import lora

    kind = type(layer)
    packed = layer.get_base_layer() if quantized.is_quantized(layer.get_base_layer()) else None
    if not kind.__module__.startswith("peft.tuners.lora.") or not (
        packed is not None
        or (kind.__module__ == lora.Linear.__module__ and kind.__name__ in _LAYERS)
    ):
        family = kind.__module__.removeprefix("peft.tuners.").partition(".")[0]
        raise _refusal(f"{family} ({kind.__module__}.{kind.__name__}, on {name})")
    pairs = {key: (layer.lora_B[key].weight, layer.lora_A[key].weight) for key in layer.lora_A}
    pairs |= {k: (up, layer.lora_embedding_A[k]) for k, up in layer.lora_embedding_B.items()}
    trained = [key for key, pair in pairs.items() if not wanted.isdisjoint(map(id, pair))]
    if any(layer.use_dora.values()):
        raise _refusal(f"DoRA (use_dora=True, on {name})")
    if len(trained) != 1:
        raise _refusal(f"{len(trained)} adapters that are trained at once on {name}")
    (key,), base = trained, layer.get_base_layer()
    if (variant := getattr(layer, "lora_variant", {}).get(key)) is not None:
        raise _refusal(f"{type(variant).__name__} (on {name})")
    if layer.merged:
        raise ValueError(f"the adapter of {name} is merged into it; call unmerge_adapter() first")
    plain = isinstance(base.weight, nn.Parameter) and base.weight.is_floating_point()
    if not (plain or packed is not None) or getattr(base, "groups", 1) != 1:
        raise _refusal(f"LoRA on a computed, grouped or otherwise quantized weight ({name})")
    if id(base.weight) in wanted:
        raise _refusal(f"LoRA on a weight that is trained too ({name})")
    transposed = kind is lora.Embedding or bool(getattr(layer, "fan_in_fan_out", False))
    return Site(name, base.weight, *pairs[key], float(layer.scaling[key]), transposed, packed)


def _refusal(what: str) -> ValueError:
    return ValueError(f"base='eigen' does not cover this kind of adapter: {what}. {_ADVICE}")
