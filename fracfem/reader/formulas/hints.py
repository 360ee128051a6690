"""What to advise when a formula calls something that is not a function."""

from collections.abc import Iterable

from fracfem.base.messages import suggestion
from fracfem.reader.formulas.syntax import Node

_VARIABLES = {"t", "x", "y", "z", "r"}
# The names of other languages, by what to write here.
_ELSEWHERE = {
    "heaviside(a)": ("h", "step", "theta", "θ", "unitstep"),
    "-floor(-a)": ("ceil",),
    "floor(a + 0.5)": ("round",),
    "a^b": ("pow", "power"),
    "mod(a, b)": ("fmod", "rem"),
    "random(seed)": ("rand", "uniform", "noise"),
    "delta(x - a)": ("dirac", "diracdelta"),
    "where(condition, then, otherwise)": ("if", "conditional", "piecewise"),
    "u_x or dt(u)": ("diff", "d", "dx", "derivative"),
    "gamma(n + 1)": ("factorial",),
    **{f"bessel_{k}(order, a)": (f"{k}0", f"{k}1", f"{k}n", f"{k}v") for k in "jyik"},
}


def for_unknown_function(name: str, functions: Iterable[str]) -> str:
    """For a name that is not known: how it is written here, or the nearest function."""
    for spelling, others in _ELSEWHERE.items():
        if name.lower() in others:
            return f"Write {spelling}."
    return suggestion(name, sorted(functions))


def for_called_value(call: Node, is_unknown: bool) -> str:
    """For a parameter, an unknown or a coordinate that is followed by a bracket."""
    name, [first, *others] = call.text, call.children
    names = set(first.names())
    shifts = bool(names & _VARIABLES) and name not in names
    if is_unknown and (others or shifts or first.kind == "number"):
        return (
            f"Write {name} alone, for its value at the present point and time. Delays and values "
            "at other points are not offered; the past enters through the time operators."
        )
    if others or first.kind == "name":
        return f"Write {name} alone: a parameter's own formula says what it depends on."
    return f"For a product, write {name}*(...); a name takes no arguments."
