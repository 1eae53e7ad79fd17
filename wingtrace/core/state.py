"""A trained model's settings and arrays, which can be stored without pickling."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class ModelState:
    """`settings` are what JSON can hold."""

    settings: Mapping[str, Any]
    arrays: Mapping[str, NDArray[Any]]

    def arrays_under(self, prefix: str) -> dict[str, NDArray[Any]]:
        return {
            name.removeprefix(f"{prefix}."): array
            for name, array in self.arrays.items()
            if name.startswith(f"{prefix}.")
        }

    @staticmethod
    def arrays_of(parts: Sequence["ModelState"]) -> dict[str, NDArray[Any]]:
        """Of several states, under their numbers."""
        return {
            f"{number}.{name}": array
            for number, part in enumerate(parts)
            for name, array in part.arrays.items()
        }

    def parts(self, key: str) -> list["ModelState"]:
        """The states whose settings are listed under `key`, and whose arrays `arrays_of` joined."""
        listed = enumerate(self.settings[key])
        return [ModelState(settings, self.arrays_under(str(number))) for number, settings in listed]
