"""A torch device that computes on the CPU, but refuses what a GPU or Apple's device would.

There are two of them. It has no float64, mixes neither with CPU tensors nor with the other's, and
counts each time that the host has to wait.
Importing this registers it for the whole process.
"""

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

aten = torch.ops.aten


class Module(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16]

    def __getattr__(self, name):
        if "autocast" not in name:
            raise AttributeError(name)
        return lambda *_: False


_setup_privateuseone_for_python_backend("strict", Module())
torch.autograd.set_multithreading_enabled(False)  # it has a thread for the first device alone
DEVICE, SECOND = torch.device("strict", 0), torch.device("strict", 1)

COPIES = (aten.copy_, aten._to_copy)
INDEXING = (aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_)
WAITING = (
    *(aten._local_scalar_dense, aten.nonzero, aten.equal, aten.bincount, aten.masked_select),
    *(aten._linalg_check_errors, aten._unique2, aten.nanmedian),
)
waits = []


class Strict(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host, device):
        if host.dtype == torch.float64:
            raise TypeError("this device has no float64")
        device = torch.device("strict", device.index or 0)
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=device)
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"Strict({self.host})"

    def tolist(self):
        return self.cpu().tolist()

    def untyped_storage(self):
        return self.host.untyped_storage()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs, packet = dict(kwargs or {}), func.overloadpacket
        leaves = tree_leaves((args, kwargs))
        strangers = [t for t in leaves if torch.is_tensor(t) and not isinstance(t, cls) and t.ndim]
        if packet in INDEXING and isinstance(args[0], cls):
            strangers = [t for t in strangers if t.is_floating_point()]
        if strangers and packet not in COPIES:
            raise RuntimeError(f"{func} got tensors on the CPU and on the device")
        devices = {t.device for t in leaves if isinstance(t, cls)}
        if len(devices) > 1 and packet not in COPIES:
            raise RuntimeError(f"{func} got tensors on both devices")
        device = kwargs.get("device") or next(t.device for t in leaves if isinstance(t, cls))
        masks = packet in INDEXING and any(t is not None and t.dtype == torch.bool for t in args[1])
        leaves_device = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
        leaves_device |= packet is aten.copy_ and not isinstance(args[0], cls)
        if leaves_device or masks or packet in WAITING:
            waits.append(func)
        if "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        wrappers = {id(t.host): t for t in leaves if isinstance(t, cls)}
        args, kwargs = tree_map(lambda t: t.host if isinstance(t, cls) else t, (args, kwargs))
        result = func(*args, **kwargs)

        def wrap(host):
            if not torch.is_tensor(host) or leaves_device:
                return host
            known = wrappers.get(id(host)) if func._schema.is_mutable else None
            if known is not None and known.shape != host.shape:  # as after squeeze_
                known.data = cls(host, device)
            return cls(host, device) if known is None else known

        return tree_map(wrap, result)


def on_the_host(operator):
    def run(*args, **kwargs):
        return Strict(operator(*args, **kwargs | {"device": torch.device("cpu")}), kwargs["device"])

    return run


def copy_from(source, target, non_blocking=False):
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


LIBRARY = torch.library.Library("aten", "IMPL")
for factory in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step),
):
    LIBRARY.impl(factory, on_the_host(factory), "PrivateUse1")
LIBRARY.impl(aten._copy_from.default, copy_from, "PrivateUse1")
