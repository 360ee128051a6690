"""Collects a run's warnings for its summary."""

import warnings

from fracfem.base.errors import AccuracyWarning


class WarningLog:
    """A context that records warnings in `messages`, whatever the filters. On leaving, it issues
    each distinct one once."""

    def __init__(self) -> None:
        self.messages: list[str] = []
        self._passed: set[str] = set()

    def __enter__(self) -> None:
        self._catcher = warnings.catch_warnings(record=True)
        self._caught = self._catcher.__enter__()
        warnings.simplefilter("always", AccuracyWarning)

    def __exit__(self, *_: object) -> None:
        self._catcher.__exit__(None, None, None)
        for note in self._caught:
            if (text := str(note.message)) not in self._passed:
                self._passed.add(text)
                if issubclass(note.category, UserWarning) and text not in self.messages:
                    self.messages.append(text)
                warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)
