"""How a problem is stepped through time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

from fracfem.base.errors import InputError

CHOICES = {
    "scheme": ("auto", "l1", "l1-cn", "wsgd-bdf2", "wsgd-cn"),
    "centering": ("midpoint", "trapezoid"),
    "memory": ("auto", "exact", "fast"),
}
TOLERANCES = (1e-12, 0.1)
_MOST_DECADES = 140  # between the first step and the end, so that its square does not underflow


@dataclass(frozen=True)
class Settings:
    """The `time` keys of a problem file, with `memory`, `petsc_options` and `verify` of `method`.

    `stops` are the output times, on which the scheme auto lands. The error check sets the last two
    fields when it solves again: `tightening` multiplies the tolerance, and `follows_decay` drops
    the absolute tolerance, for a field that dies away and grows again.
    """

    end: float
    steps: int | None = None
    scheme: str = "auto"
    grading: float = 1.0
    tolerance: float = 1e-5
    centering: str = "midpoint"
    memory: str = "auto"
    stops: tuple[float, ...] = ()
    petsc_options: Mapping[str, str | float | bool | None] = field(default_factory=dict)
    verify: bool | str = "auto"
    tightening: float = 1.0
    follows_decay: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        if self.verify not in ("auto", True, False):
            raise InputError(f'verify must be "auto", true or false, not {self.verify!r}')
        for name in ("end", "grading", "tolerance"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise InputError(f"{name} must be a positive number, not {value!r}")
        if not TOLERANCES[0] <= self.tolerance <= TOLERANCES[1]:
            raise InputError(f"tolerance must lie between 1e-12 and 0.1, not {self.tolerance:g}")
        if outside := [stop for stop in self.stops if not 0 <= stop <= self.end]:
            raise InputError(f"the output time {outside[0]:g} is not within 0 to {self.end:g}")
        if self.centering != "midpoint" and not self.scheme.endswith("-cn"):
            raise InputError(f"centering is for the schemes l1-cn and wsgd-cn, not {self.scheme}")
        if self.scheme == "auto" and self.memory == "exact":
            raise InputError(
                'the scheme auto has no exact memory: use memory = "auto", or the scheme l1, '
                "l1-cn, wsgd-bdf2 or wsgd-cn"
            )
        self._check_grid()

    def _check_grid(self) -> None:
        if self.steps is None:
            if self.scheme != "auto":
                raise InputError(f"the scheme {self.scheme} needs steps; auto chooses its own")
            if self.grading != 1:
                raise InputError("grading needs steps; without them auto chooses its own grid")
            return
        if not isinstance(self.steps, Integral) or self.steps < 1:
            raise InputError(f"steps must be a whole number of 1 or more, not {self.steps!r}")
        if self.grading < 1:
            raise InputError(f"grading must be 1 or more, not {self.grading:g}")
        if self.grading != 1 and self.scheme.startswith("wsgd"):
            raise InputError(
                f"the scheme {self.scheme} needs equal steps, and grading is {self.grading:g}: "
                "remove the grading, or use l1, l1-cn or auto"
            )
        if self.grading * math.log10(self.steps) > _MOST_DECADES:
            raise InputError(
                f"grading {self.grading:g} with {self.steps} steps makes the first step too small "
                "for floating point: lower the grading, or use the scheme auto without steps"
            )


def extended(settings: Settings, end: float) -> Settings:
    """The settings that continue the same time grid to a later `end`."""
    if not isinstance(end, Real) or not settings.end <= end < math.inf:
        raise InputError(f"a run that ends at {settings.end:g} cannot be extended to {end!r}")
    if settings.steps is None:
        return replace(settings, end=end)
    steps = settings.steps * (end / settings.end) ** (1 / settings.grading)
    if abs(steps - round(steps)) > 1e-11 * steps:
        nearest = settings.end * (math.ceil(steps) / settings.steps) ** settings.grading
        raise InputError(
            f"the time grid of this run does not pass through {end:g}; "
            f"the next end on it is {nearest:.15g}"
        )
    return replace(settings, end=end, steps=round(steps))
