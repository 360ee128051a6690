"""Rewrites quotients of exponentials so that they, and their derivatives, do not overflow.

exp(a)/(1 + exp(a)), sinh(a)/cosh(a)², log(1 + exp(a)) and exp(a²) erfc(a) are of moderate size,
but their parts are not. As in the log-sum-exp trick, each part is written as
mantissa·exp(exponent), and the exponents are added before exp is taken.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import NamedTuple, Protocol

from fracfem.model.symbolic.identities import Scalar

GROWING = ("exp", "cosh", "sinh")
_PRODUCTS = ("product", "quotient", "power", "sqrt")


class Algebra(Protocol):
    """A system of expressions: formulas, or UFL."""

    def apply(self, name: str, *operands: Scalar) -> Scalar: ...

    def parts(self, e: Scalar) -> tuple[str, Sequence[Scalar]]:
        """The name of the outermost operation, and its operands."""

    def rebuilt(self, e: Scalar, operands: list[Scalar]) -> Scalar:
        """The same operation on new operands."""

    def variables(self, e: Scalar) -> frozenset[object]:
        """What the expression varies with; nothing for a constant."""

    def number(self, e: Scalar) -> float:
        """The value of a number, and NaN for anything else."""


class _Factor(NamedTuple):
    base: Scalar
    divides: bool


# Exponents by their variables. Those that share none stay apart, so that a(t)·b(x) still separates.
type _Exponents = dict[frozenset[object], Scalar]


def without_overflow(root: Scalar, algebra: Algebra) -> Scalar:
    """An expression equal to `root`, in which exponentials cancel before they are evaluated."""
    return _Rewriter(algebra).visit(root)


def mantissa_and_exponent(e: Scalar, algebra: Algebra) -> tuple[Scalar, Scalar]:
    """Two expressions of moderate size, with e = mantissa·exp(exponent)."""
    return _Rewriter(algebra).scaled(e)


def _memoised[T](method: Callable[["_Rewriter", Scalar], T]) -> Callable[..., T]:
    @wraps(method)
    def cached(self: "_Rewriter", e: Scalar) -> T:
        if (key := (method, e)) not in self.results:
            self.results[key] = method(self, e)
        return self.results[key]

    return cached


class _Rewriter:
    def __init__(self, algebra: Algebra) -> None:
        self.algebra, self.f = algebra, algebra.apply
        self.results: dict[object, Scalar] = {}

    @_memoised
    def visit(self, e: Scalar) -> Scalar:
        name, operands = self.algebra.parts(e)
        if name == "log" and self.grows(operands[0]):
            mantissa, exponent = self.scaled(operands[0])
            return self.f("log", mantissa) + exponent
        if name in _PRODUCTS and (risky := self.variables_at_risk(e)):
            result, exponents = self.scaled_product(e, risky)
            for exponent in exponents.values():
                result = result * self.f("exp", exponent)
            return result
        return (
            self.algebra.rebuilt(e, [self.visit(operand) for operand in operands])
            if operands
            else e
        )

    @_memoised
    def grows(self, e: Scalar) -> bool:
        """Whether it is built from exponentials of a variable, so that it may overflow."""
        name, operands = self.algebra.parts(e)
        if name == "sum" or name in _PRODUCTS:
            return any(map(self.grows, operands[:1] if name == "power" else operands))
        return name in GROWING and bool(self.algebra.variables(e))

    def is_erfc(self, e: Scalar) -> bool:
        return self.algebra.parts(e)[0] == "erfc"

    def factors(self, e: Scalar, divides: bool = False) -> Iterator[_Factor]:
        """The factors of a product that may overflow or underflow."""
        name, operands = self.algebra.parts(e)
        if name == "power":
            yield from self.factors(
                operands[0], divides or not self.algebra.number(operands[1]) > 0
            )
        elif name in _PRODUCTS:
            for k, operand in enumerate(operands):
                yield from self.factors(operand, divides or (name, k) == ("quotient", 1))
        elif self.grows(e) or self.is_erfc(e):
            yield _Factor(e, divides)

    def variables_at_risk(self, e: Scalar) -> frozenset[object]:
        """The variables of the factors that divide, or that may cancel another one."""
        seen, risky = frozenset[object](), frozenset[object]()
        for base, divides in self.factors(e):
            variables = self.algebra.variables(base)
            if variables & seen or (divides and self.grows(base)):
                risky |= variables
            seen |= variables
        return risky

    def scaled_product(self, e: Scalar, among: frozenset[object]) -> tuple[Scalar, _Exponents]:
        """Take the exponents out of those factors that depend on one of the variables `among`."""
        name, operands = self.algebra.parts(e)
        if name not in _PRODUCTS:
            if not (self.grows(e) or self.is_erfc(e)) or not self.algebra.variables(e) & among:
                return self.visit(e), {}
            mantissa, exponent = self.scaled_factor(e)
            return mantissa, {self.algebra.variables(e): exponent}
        mantissas, exponents = [], dict[frozenset[object], Scalar]()
        for k, operand in enumerate(operands[:1] if name == "power" else operands):
            mantissa, own = self.scaled_product(operand, among)
            mantissas.append(mantissa)
            for variables, exponent in own.items():
                if name in ("power", "sqrt"):
                    exponent = exponent * (self.visit(operands[1]) if name == "power" else 0.5)
                elif (name, k) == ("quotient", 1):
                    exponent = -exponent
                for shared in [other for other in exponents if other & variables]:
                    variables, exponent = variables | shared, exponents.pop(shared) + exponent
                exponents[variables] = exponent
        others = [self.visit(operand) for operand in operands[len(mantissas) :]]
        return self.algebra.rebuilt(e, mantissas + others), exponents

    def scaled(self, e: Scalar) -> tuple[Scalar, Scalar]:
        """The mantissa and the exponent."""
        mantissa, exponents = self.scaled_product(e, self.algebra.variables(e))
        return mantissa, sum(exponents.values())

    @_memoised
    def scaled_factor(self, e: Scalar) -> tuple[Scalar, Scalar]:
        """The mantissa and the exponent of a sum, or of exp, erfc, sinh or cosh."""
        name, operands = self.algebra.parts(e)
        if name == "sum":
            terms = [operand for operand in operands if self.grows(operand)]
            total, top = self.scaled(terms[0])
            bounded = [self.visit(operand) for operand in operands if not self.grows(operand)]
            others = [
                *map(self.scaled, terms[1:]),
                *([(sum(bounded[1:], bounded[0]), 0)] if bounded else []),
            ]
            for mantissa, exponent in others:
                # One condition for all three, or their derivatives would disagree at a tie.
                rises = self.f("<", top, exponent)
                old = self.f("exp", self.f("where", rises, top - exponent, 0))
                new = self.f("exp", self.f("where", rises, 0, exponent - top))
                total, top = total * old + mantissa * new, self.f("where", rises, exponent, top)
            return total, top
        a = self.visit(operands[0])
        if name == "exp":
            return self.f("number", 1), a
        negative = self.f("<", a, 0)
        if name == "erfc":
            mantissa = self.f("where", negative, self.f("erfc", a), self.f("erfcx", 0, a))
            return mantissa, self.f("where", negative, 0, -(a**2))
        size = self.f("where", negative, -a, a)
        mantissa = 0.5 + 0.5 * self.f("exp", -2 * size)
        return mantissa * self.f("tanh", a) if name == "sinh" else mantissa, size
