"""The version of the keys in a `state_dict`."""

from typing import Any

from torch import nn


class Versioned(nn.Module):
    """A module whose checkpoints later releases can migrate.

    torch stores `_version` in the metadata of each `state_dict`. To rename or reshape a
    parameter, raise it in that class and translate the older keys in `_load_from_state_dict`.
    """

    _version = 1

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any, **options: Any
    ) -> None:
        if (version := local_metadata.get("version", 1)) > self._version:
            raise ValueError(
                f"this checkpoint of {type(self).__name__} has format {version}, and this release "
                f"reads formats up to {self._version}: upgrade torchrecon"
            )
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest, **options)
