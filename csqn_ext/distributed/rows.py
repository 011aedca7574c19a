"""One parameter's curvature in a sharded checkpoint: a (rows, numel) matrix, split by columns.

It implements the protocol of `torch.distributed.checkpoint` for custom shards, and takes its height
from the checkpoint that is loaded into it. Users then need no planner or helper of ours.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..last_resort import SizeOfAnyHeight
from ..torch_internals import NO_TORCH_FUNCTION


class ShardedRows(Tensor):
    """Empty as a tensor. `local` holds columns `start:start + local.shape[1]`, of `width`."""

    local: Tensor
    start: int
    width: int

    @classmethod
    def of(cls, local: Tensor, start: int, width: int) -> ShardedRows:
        rows = torch.empty(0, dtype=local.dtype, device="cpu").as_subclass(cls)
        rows.local, rows.start, rows.width = local, start, width
        return rows

    # `async_save` first copies the state dict, in one of two ways: by `new_empty` and the
    # attributes, or by `zeros_like` and `copy_`.
    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.zeros_like:
            return args[0].new_empty()
        return NO_TORCH_FUNCTION(func, types, args, kwargs or {})

    def new_empty(self, *_: Any, **__: Any) -> ShardedRows:
        return self.of(self.local[:0], self.start, self.width)

    def copy_(self, other: ShardedRows, **_: Any) -> ShardedRows:  # type: ignore[override]
        self.local = other.local.clone()
        return self

    def size(self) -> SizeOfAnyHeight:  # type: ignore[override]
        return SizeOfAnyHeight(self.width, self._make_room)

    def _make_room(self, height: int) -> None:
        # Whatever the checkpoint does not fill stays NaN, which loading refuses.
        self.local = self.local.new_full((height, self.local.shape[1]), torch.nan)

    def __create_chunk_list__(self) -> list[Any]:
        from torch.distributed.checkpoint.metadata import ChunkStorageMetadata

        return [ChunkStorageMetadata(torch.Size([0, self.start]), self.local.shape)]

    def __create_write_items__(self, fqn: str, _: object) -> list[Any]:
        from torch.distributed.checkpoint.metadata import MetadataIndex, TensorProperties
        from torch.distributed.checkpoint.planner import TensorWriteData, WriteItem, WriteItemType

        (chunk,) = self.__create_chunk_list__()
        whole = torch.Size([len(self.local), self.width])
        data = TensorWriteData(chunk, TensorProperties.create_from_tensor(self.local), whole)
        item = WriteItem(MetadataIndex(fqn, chunk.offsets), WriteItemType.SHARD, tensor_data=data)
        return [item] if self.local.numel() or self.start == 0 else []

    def __get_tensor_shard__(self, _: object) -> Tensor:
        return self.local

    def __deepcopy__(self, _: object) -> ShardedRows:
        return self.of(self.local.clone(), self.start, self.width)

    def __reduce_ex__(self, _: object) -> Any:
        return _rebuild, (self.local, self.start, self.width)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"ShardedRows({tuple(self.local.shape)} at column {self.start} of {self.width})"


def _rebuild(local: Tensor, start: int, width: int) -> ShardedRows:
    return ShardedRows.of(local, start, width)


torch.serialization.add_safe_globals([_rebuild])
