"""The options that say what a run records, and in which folder."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from os import PathLike

import numpy as np

from fracfem.base.errors import InputError
from fracfem.model.measures import Quantity

CHOICES = {"fields": ("vtx", "xdmf", "none"), "errors": ("final", "every-step")}
MOST_TIMES = 1_000_000


@dataclass(frozen=True)
class Output:
    """The `output` keys of a problem file, and the folder. Without a folder nothing is written.

    `times` says when fields are saved, besides the end: a list, or a count of equal intervals from
    t = 0. By default it is the first step in each twentieth of the run, so that saving has no
    effect on the steps. After `max_seconds` the run stops, with the status "stopped". `resume`
    continues the run that the folder holds, if it holds one; `overwrite` replaces it. Each of
    `quantities` is a function of (u, t) that returns a formula of measures, or a form.
    """

    directory: str | PathLike[str] | None = None
    probes: Sequence[Sequence[float]] = ()
    times: int | Sequence[float] | None = None
    fields: str = "vtx"
    errors: str = "final"
    checkpoint_seconds: float = 300
    max_seconds: float | None = None
    overwrite: bool = False
    resume: bool = False
    progress: bool = False
    quantities: Mapping[str, Quantity] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        limit = math.inf if self.max_seconds is None else self.max_seconds
        for name, value in ("checkpoint_seconds", self.checkpoint_seconds), ("max_seconds", limit):
            if not isinstance(value, Real) or not float(value) >= 0:
                raise InputError(f"{name} must be a number of seconds, 0 or more, not {value!r}")
        if not isinstance(self.directory, str | PathLike | None) or self.directory == "":
            raise InputError(f"directory must be the path of a folder, not {self.directory!r}")
        if self.resume and self.directory is None:
            raise InputError("resume needs the directory of the run to continue")
        if self.resume and self.overwrite:
            raise InputError("resume continues a run and overwrite replaces it: choose one")
        if not isinstance(self.quantities, Mapping) or not all(
            isinstance(name, str) and name and callable(f) and not hasattr(f, "ufl_domain")
            for name, f in self.quantities.items()
        ):
            raise InputError(
                'quantities must map names to functions of (u, t), like {"m": lambda u, t: mean(u)}'
            )
        object.__setattr__(self, "probes", _points(self.probes))
        object.__setattr__(self, "times", _times(self.times))

    def stops(self, end: float) -> tuple[float, ...]:
        """The output times in order, which are stop times for the adaptive scheme."""
        if isinstance(self.times, int):
            return (*(end * k / self.times for k in range(self.times)), end)
        # A time typed as the end must count as the end, whatever the rounding.
        return tuple(sorted({end if math.isclose(t, end) else t for t in self.times or ()}))


def _points(probes: object) -> tuple[tuple[float, ...], ...]:
    """Check the probes, and return them as tuples."""
    try:
        points = np.asarray(probes, dtype=float)
        if points.shape == (0,) or (points.ndim == 2 and np.isfinite(points).all()):
            return tuple(map(tuple, points.tolist()))
    except (TypeError, ValueError):
        pass
    raise InputError(f"probes must be a list of points, like [[0.5, 0.25]], not {probes!r}")


def _times(times: object) -> int | tuple[float, ...] | None:
    """Check the output times, and return a count or a tuple."""
    if times is None:
        return None
    if isinstance(times, Integral) and not isinstance(times, bool):
        if 1 <= int(times) <= MOST_TIMES:
            return int(times)
        raise InputError(f"times, as a count, must lie between 1 and {MOST_TIMES}, not {times}")
    try:
        values = np.asarray(times, dtype=float)
        if values.ndim == 1 and np.isfinite(values).all():
            return tuple(values.tolist())
    except (TypeError, ValueError):
        pass
    raise InputError(f"times must be a list of times or a whole count, not {times!r}")
