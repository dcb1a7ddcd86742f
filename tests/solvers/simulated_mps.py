"""A stand-in for a device without float64. Its tensors are CPU tensors whose storage is marked."""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

MPS, CPU = torch.device("mps"), torch.device("cpu")
# These may take tensors from both sides.
_CROSSING = {"to", "copy_", "__getitem__", "__setitem__", "expand_as"}


def _is_there(value):
    is_dense = isinstance(value, Tensor) and value.layout == torch.strided
    return is_dense and getattr(value.untyped_storage(), "is_on_mps", False)


def _is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("cpu", "mps"))


class SimulatedMps(TorchFunctionMode):
    """Raises as MPS does for float64, for NumPy and for tensors from two devices.

    Attributes:
        uploads: The dtype and size of each tensor that was sent to the device.
        downloads: The size of each that was fetched.
    """

    def __init__(self):
        super().__init__()
        self.uploads, self.downloads = [], []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, given = function.__name__, tree_leaves((args, kwargs))
        tensors = [value for value in given if isinstance(value, Tensor)]
        is_there = any(map(_is_there, tensors))
        if name == "__get__":
            facts = {"device": MPS, "is_cpu": False, "is_mps": True} if is_there else {}
            return facts.get(function.__self__.__name__, function(*args))
        if name == "_parse_to":
            return function(*args, **kwargs or {})
        if is_there and name in ("numpy", "__array__") and not (kwargs or {}).get("force"):
            raise TypeError("can't convert an mps tensor to numpy")
        if is_there and name not in _CROSSING and any(t.ndim and not _is_there(t) for t in tensors):
            raise RuntimeError(f"{name} got tensors from mps and from cpu")
        if named := list(filter(_is_device, given)):
            is_there = torch.device(named[0]).type == "mps"
        elif name in ("to", "cpu", "copy_"):
            is_there = name != "cpu" and _is_there(tensors[-1 if name == "to" else 0])
        args, kwargs = tree_map(lambda v: CPU if _is_device(v) else v, (args, kwargs or {}))
        result = function(*args, **kwargs)
        if name in ("to", "cpu", "as_tensor") and tensors and _is_there(tensors[0]) != is_there:
            result = result.clone()
            if is_there:
                self.uploads.append((result.dtype, result.numel()))
            else:
                self.downloads.append(result.numel())
        for value in tree_leaves(result) if is_there else ():
            if isinstance(value, Tensor):
                if value.dtype in (torch.float64, torch.complex128):
                    raise TypeError(f"{name}: MPS has no {value.dtype}")
                value.untyped_storage().is_on_mps = True
        return result
