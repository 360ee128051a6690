"""The state that a checkpoint saves: named numbers and dof vectors."""

from collections.abc import Iterator, MutableMapping
from typing import Any

import numpy as np

from fracfem.base.parallel import Array


class _Prefixed[T](MutableMapping[str, T]):
    """A view of the entries whose names have a prefix, without it."""

    def __init__(self, entries: MutableMapping[str, T], prefix: str) -> None:
        self._entries, self._prefix = entries, prefix

    def __getitem__(self, key: str) -> T:
        return self._entries[self._prefix + key]

    def __setitem__(self, key: str, value: T) -> None:
        self._entries[self._prefix + key] = value

    def __delitem__(self, key: str) -> None:
        del self._entries[self._prefix + key]

    def __iter__(self) -> Iterator[str]:
        own = (key for key in self._entries if key.startswith(self._prefix))
        return (key.removeprefix(self._prefix) for key in own)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class _Listed(_Prefixed[Any]):
    """A view that stores arrays of one column as lists."""

    def __getitem__(self, key: str) -> Array:
        return np.reshape(super().__getitem__(key), (-1, 1))

    def __setitem__(self, key: str, value: Array) -> None:
        super().__setitem__(key, value.ravel().tolist())


class Snapshot:
    """The state of an object, by name.

    `numbers` fit in JSON and are equal on all ranks. `arrays` have a dof vector in each row. The
    names end up in checkpoints, so they are part of the format.
    """

    def __init__(self, numbers: MutableMapping[str, Any], arrays: MutableMapping[str, Any]) -> None:
        self.numbers, self.arrays = numbers, arrays

    def part(self, name: str) -> "Snapshot":
        """The entries whose names begin with `name.`."""
        return Snapshot(_Prefixed(self.numbers, f"{name}."), _Prefixed(self.arrays, f"{name}."))

    def as_numbers(self) -> "Snapshot":
        """A view that stores its arrays in `numbers`, for the history of a single number."""
        return Snapshot(self.numbers, _Listed(self.numbers, ""))
