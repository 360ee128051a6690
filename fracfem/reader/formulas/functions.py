"""The scalar functions that a formula may call."""

import math
from collections.abc import Callable
from functools import partial

from fracfem.base.errors import InputError
from fracfem.base.mittag_leffler import check_parameters
from fracfem.model.symbolic import identities
from fracfem.model.symbolic.nodes import is_compiled_bessel
from fracfem.reader.formulas.expression import BESSEL, ONE, REGION, UNKNOWN, Expr, apply, where

MAX_EXPONENT = 1000


def checked_power(base: Expr, exponent: Expr) -> Expr:
    if abs(exponent.value) > MAX_EXPONENT:
        raise InputError(f"the exponent {exponent.value:g} passes the limit of {MAX_EXPONENT}")
    return base**exponent


def _mittag_leffler(a: Expr, *others: Expr) -> Expr:
    b, z = others if len(others) == 2 else (ONE, *others)
    check_parameters(a.value, b.value)
    if z.marks & {UNKNOWN, REGION}:
        raise InputError("mittag_leffler takes a function of x and t, not unknowns or regions")
    return _in_range(
        apply("mittag_leffler", a, ONE if b.value == 1 else b, z, 0), "mittag_leffler", z
    )


def _bessel(name: str, order: Expr, z: Expr) -> Expr:
    if not order.constant:
        raise InputError(f"the order of {name} comes first, and must be a constant")
    if z.marks & {UNKNOWN, REGION} and not is_compiled_bessel(name, order.value):
        raise InputError(
            f"{name} takes a function of x and t here. Only bessel_j and bessel_y of a whole order "
            "take unknowns or regions"
        )
    return _in_range(apply(name, order, z), name, z)


def _in_range(value: Expr, name: str, z: Expr) -> Expr:
    """Refuse a constant that overflows: dividing by it would turn a whole product into zero."""
    if math.isinf(value.value) and z.value > 0:
        raise InputError(
            f"{name} of {z.value:g} is too large for floating point. For a quotient of such "
            "values, write its asymptotic form"
        )
    return value


def _reciprocal(name: str) -> Callable[[Expr], Expr]:
    return lambda a: 1 / apply(name, a)


_PLAIN = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log")
_SPECIAL = ("asinh", "acosh", "atanh", "abs", "floor", "erf", "erfc")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "coth": "tanh"}

# By name: the number of arguments, and what builds the expression.
FUNCTIONS: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, partial(apply, name)) for name in (*_PLAIN, *_SPECIAL)},
    **{name: (1, _reciprocal(other)) for name, other in _RECIPROCALS.items()},
    **{name: (2, partial(apply, name)) for name in ("atan2", "min", "max")},
    "gamma": (1, lambda z: _in_range(apply("gamma", z), "gamma", z)),
    "sqrt": (1, lambda a: a**0.5),
    "log10": (1, lambda a: apply("log", a) / math.log(10)),
    "log2": (1, lambda a: apply("log", a) / math.log(2)),
    "erfcx": (1, partial(apply, "erfcx", 0)),
    "heaviside": (1, partial(identities.heaviside, apply)),
    "mod": (2, partial(identities.mod, apply)),
    **{name: (2, partial(_bessel, name)) for name in BESSEL},
    "sign": (1, lambda a: where(apply("<", 0, a), 1, where(apply("<", a, 0), -1, 0))),
    "mittag_leffler": (3, _mittag_leffler),  # or 2, without b
}
ALIASES = {
    "ln": "log",
    "Γ": "gamma",
    "δ": "delta",
    "Heaviside": "heaviside",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name.replace("_", ""): name for name in BESSEL},
}
