"""Operations by name in UFL, with nodes for the functions of C's math.h that UFL lacks."""

from collections.abc import Callable, Sequence
from operator import truediv
from typing import ClassVar

import ufl
from ffcx.codegeneration import lnodes
from ufl import classes as C
from ufl.algorithms.transformer import Transformer
from ufl.core.expr import Expr
from ufl.core.ufl_type import ufl_type
from ufl.corealg.multifunction import MultiFunction

from fracfem.base.errors import InputError
from fracfem.model.symbolic import identities
from fracfem.model.symbolic.expressions import Depends, depends, nodes, operation_name, rebuilt
from fracfem.model.symbolic.operations import apply_numpy
from fracfem.model.symbolic.overflow import GROWING, without_overflow


class _MathNode(C.MathFunction):
    """A function that has the same name in C and in `OPERATIONS`."""

    __slots__ = ()
    c_name: ClassVar[str]

    def __new__(cls, argument: Expr) -> Expr:
        if isinstance(argument, C.RealValue | C.Zero):
            return ufl.as_ufl(float(apply_numpy(cls.c_name, float(argument))))
        return C.MathFunction.__new__(cls)

    def __init__(self, argument: Expr) -> None:
        C.MathFunction.__init__(self, self.c_name, argument)

    def derivative(self) -> Expr:
        """UFL's hook for functions that it does not know."""
        return stabilised(identities.SLOPES[self.c_name](apply_ufl, self.ufl_operands[0]))


def _register(class_name: str) -> type[_MathNode]:
    """Make a node that UFL's algorithms and FFCx know."""
    c_name = class_name.removeprefix("Stable").lower()
    node = ufl_type()(type(class_name, (_MathNode,), {"__slots__": (), "c_name": c_name}))
    C.all_ufl_classes.add(node)
    for algorithm in (MultiFunction, Transformer):
        algorithm._handlers_cache.clear()  # tables by type, which may have been filled already
    lnodes._ufl_call_lookup[node] = lambda _, *operands: lnodes.MathFunction(c_name, operands)
    return node


# UFL has a tanh, but its derivative is inf/inf for large arguments.
NODES = {
    node.c_name: node
    for node in map(_register, ("Erfc", "Asinh", "Acosh", "Atanh", "Floor", "StableTanh"))
}


def _integer_bessel(kind: str) -> Callable[[Expr, Expr], Expr]:
    def bessel(order: Expr, a: Expr) -> Expr:
        n = int(float(order))
        return (-1) ** min(n, 0) * getattr(ufl, f"bessel_{kind}")(abs(n), a)

    return bessel


_SAME_NAME = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "exp", "erf")
_BUILDERS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(ufl, name) for name in _SAME_NAME},
    **NODES,
    "number": ufl.as_ufl,
    "quotient": truediv,
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "gamma": lambda z: identities.gamma(apply_ufl, z),
    "erfcx": lambda derivatives, a: identities.erfcx(apply_ufl, int(float(derivatives)), a),
    "bessel_j": _integer_bessel("J"),
    "bessel_y": _integer_bessel("Y"),
    "where": ufl.conditional,
    "<": ufl.lt,
    "<=": ufl.le,
    "==": ufl.eq,
    "!=": ufl.ne,
    "and": ufl.And,
    "or": ufl.Or,
}


def apply_ufl(name: str, *operands: Expr | float) -> Expr:
    """The operation `name` of UFL expressions."""
    return ufl.as_ufl(_BUILDERS[name](*map(ufl.as_ufl, operands)))


def is_compiled_bessel(name: str, order: float) -> bool:
    """Whether C has this Bessel function, so that it can be part of a form."""
    return name in ("bessel_j", "bessel_y") and float(order).is_integer()


def stabilised(expression: Expr) -> Expr:
    """An equal expression in which no intermediate value overflows: see `overflow.py`.

    It also refuses the Bessel functions that FFCx compiles wrongly.
    """
    names = set()
    for node in nodes(expression):
        names.add(name := operation_name(node))
        if isinstance(node, C.BesselFunction) and not is_compiled_bessel(
            name, float(node.ufl_operands[0])
        ):
            raise InputError(
                "of UFL's Bessel functions, only J and Y of a whole order compile rightly: use "
                f"fracfem.functions.{name}"
            )
    return without_overflow(expression, _Ufl()) if names & {*GROWING, "tanh"} else expression


class _Ufl:
    """UFL as an `overflow.Algebra`."""

    apply = staticmethod(apply_ufl)

    def __init__(self) -> None:
        self._known: dict[Expr, Depends] = {}

    def parts(self, e: Expr) -> tuple[str, Sequence[Expr]]:
        return operation_name(e), e.ufl_operands

    def rebuilt(self, e: Expr, operands: list[Expr]) -> Expr:
        return NODES["tanh"](*operands) if isinstance(e, C.Tanh) else rebuilt(e, operands)

    def variables(self, e: Expr) -> frozenset[object]:
        return frozenset(depends(e, self._known) & ~Depends.CONSTANT)

    def number(self, e: Expr) -> float:
        return float(e) if isinstance(e, C.RealValue) else float("nan")
