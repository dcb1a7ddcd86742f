"""Lets a user's operator keep a buffer, parameter or submodule that is named like a method."""

from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar, cast

from torch import Tensor, nn

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _Yielding:
    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, module: nn.Module | None, owner: type) -> Any:
        name = self._method.__name__
        for table in (
            () if module is None else (module._parameters, module._buffers, module._modules)
        ):
            if name in table:
                return table[name]
        return self._method if module is None else MethodType(self._method, module)


def yielding(method: _Function) -> _Function:
    """Make a method of a `YieldingModule` give way to whatever is registered under its name."""
    return cast(_Function, _Yielding(method))


class YieldingModule(nn.Module):
    """torch refuses a name that the class has, unless it is in the table already."""

    def _reserve(self, table: dict[str, Any], name: str) -> None:
        if any(isinstance(vars(kind).get(name), _Yielding) for kind in type(self).__mro__):
            table.setdefault(name, None)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._reserve(self._buffers, name)
        super().register_buffer(name, tensor, persistent)

    def register_parameter(self, name: str, *arguments: Any, **options: Any) -> None:
        self._reserve(self._parameters, name)
        super().register_parameter(name, *arguments, **options)

    def add_module(self, name: str, *arguments: Any, **options: Any) -> None:
        self._reserve(self._modules, name)
        super().add_module(name, *arguments, **options)
