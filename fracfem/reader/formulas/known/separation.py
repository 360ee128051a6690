"""A known function as a sum of terms t^power * factor(t) * coefficient(x)."""

import numpy as np

from fracfem.model.symbolic.separation import collected
from fracfem.reader.formulas.expression import (
    ONE,
    SPACE,
    ZERO,
    Expr,
    T,
    add,
    apply,
    factors,
    multiply,
    where,
)
from fracfem.reader.formulas.numeric import Point, evaluate

# Larger expansions cost more than quadrature of the whole function.
_MOST_TERMS = 200
_HIGHEST_EXPANDED_POWER = 4
_LARGEST_EXPONENT = 100  # of a factor exp(a(t)), so that its powers do not overflow
_MOST_CANCELLATION = 1e3  # three digits
_TIMES = 33  # at which sizes are sampled

# (power, factor) -> coefficient. A factor holds x too only where the function does not separate.
type Terms = dict[tuple[Expr, Expr], Expr]


def separate(expr: Expr, end: float, samples: Point) -> Terms:
    """The terms of `expr` for times from 0 to `end`. A product is multiplied out only if
    that loses no digits at the `samples`."""
    terms = _separate(expr, end, samples)
    multiplied_out = len(terms) > 1 and expr.kind in ("product", "power")
    return _whole(expr) if multiplied_out and _cancels(terms, expr, end, samples) else terms


def _cancels(terms: Terms, expr: Expr, end: float, samples: Point) -> bool:
    """Whether the terms are so much larger than their sum that it would lose digits."""
    if expr.marks & {"order", "normal"}:
        return True
    at = {**samples, "t": np.linspace(0, end, _TIMES)[1:, None]}
    sizes = [np.abs(evaluate(T**p * f * c, at)).max() for (p, f), c in terms.items()]
    return not sum(sizes) <= _MOST_CANCELLATION * np.abs(evaluate(expr, at)).max()


def _separate(expr: Expr, end: float, samples: Point) -> Terms:
    if "t" not in expr.marks:
        return {(ZERO, ONE): expr}
    if expr is T:
        return {(ONE, ONE): ONE}
    if expr.kind == "sum":
        return collected(
            item for term in expr.args for item in separate(term, end, samples).items()
        )
    if expr.kind == "product":
        return _product(expr, end, samples)
    if expr.kind == "power" and expr.args[1].constant:
        return _power(expr.args[0], expr.args[1], end, samples) or _whole(expr)
    if expr.kind == "where" and "t" not in expr.args[0].marks:
        first, second = (separate(branch, end, samples) for branch in expr.args[1:])
        return {
            key: where(expr.args[0], first.get(key, ZERO), second.get(key, ZERO))
            for key in first | second
        }
    if expr.kind in ("exp", "sin", "cos") and expr.marks & SPACE:
        return _addition_theorem(expr, end, samples) or _whole(expr)
    return _whole(expr)


def joined(terms: list[tuple[Expr, Expr]]) -> Expr:
    """The sum of (time factor, coefficient) products, with each function of space once."""
    in_time: dict[Expr, Expr] = {}
    for factor, coefficient in terms:
        shape = multiply(*(part for part in factors(coefficient) if part.marks))
        scale = multiply(*(part for part in factors(coefficient) if part.constant))
        in_time[shape] = in_time.get(shape, ZERO) + scale * factor
    return add(*(factor * shape for shape, factor in in_time.items()))


def separated(expr: Expr, end: float, samples: Point) -> Expr:
    """`expr` as a sum of a(t)*b(x) if it is one, and unchanged otherwise."""
    terms = separate(expr, end, samples)
    if any(factor.marks & SPACE for _, factor in terms):
        return expr
    return joined([(T**power * factor, c) for (power, factor), c in terms.items()])


def _whole(expr: Expr) -> Terms:
    """The expression as a single term, not separated."""
    return {(ZERO, expr): ONE}


def _expanded(sums: list[Terms]) -> Terms | None:
    """The product of these sums, multiplied out; None if it has too many terms."""
    result: Terms = {(ZERO, ONE): ONE}
    for terms in sums:
        if len(result) * len(terms) > _MOST_TERMS:
            return None
        pairs = [(*left, *right) for left in result.items() for right in terms.items()]
        result = collected(((p + q, f * g), a * b) for (p, f), a, (q, g), b in pairs)
    return result


def _product(expr: Expr, end: float, samples: Point) -> Terms:
    steady = [part for part in expr.args if "t" not in part.marks]
    timed = [part for part in expr.args if "t" in part.marks and not part.marks & SPACE]
    mixed = [part for part in expr.args if "t" in part.marks and part.marks & SPACE]
    in_time = _expanded([separate(part, end, samples) for part in timed])
    # Multiplied out, (exp(t) - 1)/t would fall into terms that are singular at the start.
    if not in_time or (len(timed) > 1 and any(factor is not ONE for _, factor in in_time)):
        in_time = _whole(multiply(*timed))
    terms = _expanded([in_time, *(separate(part, end, samples) for part in mixed)])
    terms = terms or _whole(multiply(*timed, *mixed))
    return {key: multiply(coefficient, *steady) for key, coefficient in terms.items()}


def _power(base: Expr, exponent: Expr, end: float, samples: Point) -> Terms | None:
    terms, whole = separate(base, end, samples), exponent.value.is_integer()
    if len(terms) == 1:
        [((power, factor), coefficient)] = terms.items()
        if whole or factor is ONE or coefficient.value > 0:
            factor = ONE if factor is ONE else factor**exponent
            return {(power * exponent, factor): coefficient**exponent}
    elif whole and 0 <= exponent.value <= _HIGHEST_EXPANDED_POWER:
        return _expanded([terms] * int(exponent.value))
    return None


def _addition_theorem(expr: Expr, end: float, samples: Point) -> Terms | None:
    """Separate exp, sin or cos of a(t) + b(x)."""
    terms = separate(expr.args[0], end, samples)
    in_space = terms.pop((ZERO, ONE), ZERO)
    in_time = add(*(c * T**power * factor for (power, factor), c in terms.items()))
    if in_time.marks & SPACE:
        return None
    if expr.kind == "exp":
        reach = np.abs(evaluate(in_time, {"t": np.linspace(0, end, _TIMES)})).max()
        safe = reach < _LARGEST_EXPONENT  # or one factor overflows while the product is modest
        safe &= not np.abs(evaluate(in_space, samples)).max() > _LARGEST_EXPONENT
        return {(ZERO, apply("exp", in_time)): apply("exp", in_space)} if safe else None
    sine, cosine = apply("sin", in_space), apply("cos", in_space)
    with_cos, with_sin = (sine, cosine) if expr.kind == "sin" else (cosine, -sine)
    return {(ZERO, apply("cos", in_time)): with_cos, (ZERO, apply("sin", in_time)): with_sin}
