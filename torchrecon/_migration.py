"""Opens the pickles of release 0.1.0, which name private modules and hold private state."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

OLD_PACKAGES = ("geometry", "operators", "stopping")
_OLD_MODULES = (*OLD_PACKAGES, "io._plan", "io._scan_file", "solvers.fbp")


class _OldModules:
    """Imports a module that is gone as one that looks its names up where they are now."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not any(f"{name}.".startswith(f"torchrecon.{old}.") for old in _OLD_MODULES):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: _successor(module.__name__, name)


def _successor(module: str, name: str) -> Any:
    if not name.startswith("__"):
        moved = module.replace("torchrecon.", "torchrecon._")
        for place in ("torchrecon", "torchrecon.io", moved):
            if hasattr(found := importlib.import_module(place), name):
                return getattr(found, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


sys.meta_path.append(_OldModules())
