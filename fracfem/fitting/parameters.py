"""Which parameters are free, where they start, and how far they may go."""

import math
from collections.abc import Iterable, Mapping, Sequence

from fracfem.base.errors import InputError
from fracfem.base.messages import shown, suggestion
from fracfem.fitting.experiments import flattened
from fracfem.fitting.search.misfit import FreeParameter
from fracfem.reader.formulas.tokens import canonical
from fracfem.reader.model import Model

type Bounds = tuple[float | None, float | None] | None
type FreeChoice = str | Iterable[str] | Mapping[str, Bounds]
type _GivenBounds = Sequence[float | str | None] | None


def free_parameters(
    model: Model, choice: FreeChoice, notes: list[str], variants: Sequence[Model]
) -> list[FreeParameter]:
    """The free parameters, from names with an optional `=LOW:HIGH` or a mapping to bounds.

    `variants` are the models of the experiments, in any of which a parameter may be an order.
    """
    if not isinstance(choice, Iterable):
        raise InputError(
            f'free must be a list of names like ["alpha=:1", "D"], not {shown(choice)}'
        )
    wanted: list[tuple[str, _GivenBounds]]
    if isinstance(choice, Mapping):
        wanted = list(choice.items())
    else:
        wanted = [_parse(text) for text in ([choice] if isinstance(choice, str) else choice)]
    if not wanted:
        raise InputError(
            'name at least one free parameter: --free NAME, or free = ["NAME"] in [fit]'
        )
    orders = {name: span for variant in variants for name, span in variant.order_ranges().items()}
    free: list[FreeParameter] = []
    for given, bounds in wanted:
        name, start = _look_up(model, str(given))
        if name in (earlier.name for earlier in free):
            raise InputError(f"{name} is named twice as a free parameter")
        low, high = _bounds(name, bounds)
        if name in orders:
            low, high = max(low, orders[name][0]), min(high, orders[name][1])
            if not low < high:
                valid = "{:g} to {:g}".format(*orders[name])
                raise InputError(f"the bounds of the order {name} leave it no room within {valid}")
        if not low <= start <= high:
            start = min(max(start, low), high)
            notes.append(f"{name} starts from {start:g}: the file's value is outside its bounds")
        free.append(FreeParameter(name, start, low, high, name in orders))
    return free


def _parse(text: str) -> tuple[str, _GivenBounds]:
    """The name and the bounds in NAME or NAME=LOW:HIGH."""
    name, equals, bounds = (part.strip() for part in str(text).partition("="))
    if not equals:
        return name, None
    return name, tuple(side.strip().replace("−", "-") or None for side in bounds.split(":"))


def _bounds(name: str, bounds: _GivenBounds) -> tuple[float, float]:
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        raise InputError(
            f"the bounds of {name} must be two numbers, as in {name}=0.1:10; either may be left out"
        ) from None
    if not low < high:
        raise InputError(f"the bounds of {name} are {low:g} and {high:g}: the lower comes first")
    return low, high


def _look_up(model: Model, name: str) -> tuple[str, float]:
    """The parameter's name as the file writes it, and its value. A region's is NAME.REGION."""
    known = flattened(model.document.get("parameters", {}))
    for key, value in known.items():
        if canonical(key) != canonical(name):
            continue
        if isinstance(value, str):
            raise InputError(
                f"{key} is the formula {shown(value)}, and only a number can be free: free a "
                "parameter in it, or give it a number to start from"
            )
        return key, float(value)
    if regions := [key for key in known if key.startswith(f"{name}.")]:
        raise InputError(f"{name} has a value for each region: free {' or '.join(regions)}")
    raise InputError(f"the problem has no parameter {shown(name)}. {suggestion(name, known)}")
