"""Lets a backward pass see a module as the forward pass saw it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn


class Settings:
    """The attributes, parameters and buffers that a module and its children have now."""

    def __init__(self, module: nn.Module) -> None:
        tables: list[dict[str, Any]] = []
        for child in module.modules():
            tables += [vars(child), child._parameters, child._buffers, child._modules]
        self._saved = [
            (table, name, value, value.clone() if _is_mask(value) else None)
            for table in tables
            for name, value in table.items()
        ]

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put back whatever has been set since, until the block ends."""
        swaps = [
            (table, name, table[name], value if copy is None else copy)
            for table, name, value, copy in self._saved
            if name in table and (table[name] is not value or copy is not None)
        ]
        for table, name, _, earlier in swaps:
            table[name] = earlier
        try:
            yield
        finally:
            for table, name, present, _ in swaps:
                table[name] = present


def _is_mask(value: Any) -> bool:
    """Masks are copied, because people redraw them in place."""
    return isinstance(value, Tensor) and value.dtype == torch.bool
