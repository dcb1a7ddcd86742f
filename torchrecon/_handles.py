"""Lets a custom op, which takes only tensors and numbers, reach a Python object.

A handle is a tensor, so one compiled graph serves all objects of a kind.
"""

import itertools
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

_objects: WeakValueDictionary[int, Any] = WeakValueDictionary()
_numbers = itertools.count()


def new_handle(owner: object) -> Tensor:
    number = next(_numbers)
    _objects[number] = owner
    with torch.inference_mode(False):
        return torch.tensor(number, device="cpu")


def owner_of(handle: Tensor) -> Any:
    """Return the object, or None if it is gone."""
    return _objects.get(int(handle))
