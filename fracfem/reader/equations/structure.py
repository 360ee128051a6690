"""The structure that the forms h1-mixed and adi-split need in an equation, or why it is absent."""

from dataclasses import dataclass
from itertools import chain

from fracfem.base.errors import InputError
from fracfem.reader.equations.arrangement import Equation, split_jumps, summands
from fracfem.reader.formulas.expression import ONE, SPACE, ZERO, Expr, add, factors, multiply
from fracfem.reader.formulas.leaves import Operator, fields

type Matrix = list[list[Expr]]

# Relative differences up to this are the rounding of a few products.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Structure:
    """Σ time_terms[D]·D(u) = div(Σ diffusion[R]·grad R(u)) + source.

    The operator None is the identity. `other_flux` says that div holds more than diffusion.
    """

    time_terms: dict[Operator, Expr]
    diffusion: dict[Operator | None, Matrix]
    source: Expr
    other_flux: bool


def unsupported(form: str, what: str) -> InputError:
    return InputError(f'method.form: {form} cannot take {what}. Use form = "galerkin"')


def read_structure(equation: Equation, name: str, form: str) -> Structure:
    """The linear time terms and diffusion of one unknown."""
    time_terms, others = {}, []
    for term, coefficient in summands(equation.terms).items():
        timed = [f for f in fields(term) if f.name == name and f.is_time_term]
        if timed and term.kind != "field":
            raise unsupported(form, f"a time derivative of {name} in a nonlinear term")
        if timed and timed[0].operator:
            time_terms[timed[0].operator] = coefficient
        else:
            others.append(-coefficient * term)
    if not time_terms:
        raise unsupported(form, f"an equation with no time derivative of {name}")

    size, other_flux = len(equation.flux), False
    diffusion: dict[Operator | None, Matrix] = {}
    for row, component in enumerate(equation.flux):
        for term, coefficient in summands(component).items():
            if term.kind == "field" and term.data.name == name and term.data.axes:
                empty = [[ZERO] * size for _ in range(size)]
                matrix = diffusion.setdefault(term.data.operator, empty)
                matrix[row][term.data.axes[0]] = coefficient
            elif any(f.axes for f in fields(term)):
                raise unsupported(
                    form, "a diffusivity that depends on an unknown, or cross-diffusion"
                )
            else:
                other_flux = True
    if not diffusion:
        raise unsupported(form, f"an equation in which {name} does not diffuse")
    if any(operator and operator.varies_in_space for operator in (*time_terms, *diffusion)):
        raise unsupported(form, "an order that varies in space")
    return Structure(time_terms, diffusion, add(*others), other_flux)


def require_constant_diagonal(found: Structure) -> None:
    """Refuse coefficients for which a step's matrix is no Kronecker product."""
    for matrix in found.diffusion.values():
        for i, row in enumerate(matrix):
            if any(k.marks or (i != j and k.value != 0) for j, k in enumerate(row)):
                raise unsupported("adi-split", "a diffusivity that varies, or is not diagonal")
    if any(c.marks & SPACE for c in found.time_terms.values()):
        raise unsupported("adi-split", "a time term whose coefficient varies in space")


def common_diffusivity(found: Structure) -> tuple[Matrix, dict[Operator | None, Expr]]:
    """One matrix K, and for each operator R the constant b in the flux Σ b·R(K grad u)."""
    [first, *_] = matrices = list(found.diffusion.values())
    if found.other_flux:
        raise unsupported("h1-mixed", "a term under div that is not diffusion")
    if any("t" in k.marks for row in first for k in row):
        raise unsupported("h1-mixed", "a diffusivity that changes with time")
    if any(row[i] is ZERO or row[i].value == 0 for i, row in enumerate(first)):
        raise unsupported("h1-mixed", "a diffusivity that is zero along an axis")
    ratios = [_ratio(matrix, first) for matrix in matrices]
    return first, dict(zip(found.diffusion, ratios, strict=True))


def _ratio(matrix: Matrix, reference: Matrix) -> Expr:
    if matrix is reference:
        return ONE
    ratio = _scale(matrix[0][0]) / _scale(reference[0][0])
    for k, base in zip(chain(*matrix), chain(*reference), strict=True):
        shapes = [{part for part in factors(entry) if part.marks} for entry in (k, base)]
        gap = abs(_scale(k).value - ratio.value * _scale(base).value)
        if shapes[0] != shapes[1] or not gap <= _ROUNDING * abs(_scale(k).value):
            raise unsupported(
                "h1-mixed", "diffusion terms whose diffusivities are not proportional"
            )
    return ratio


def _scale(expr: Expr) -> Expr:
    return multiply(*(part for part in factors(expr) if part.constant))


def common_capacity(found: Structure) -> tuple[Expr, dict[Operator, Expr]]:
    """The piecewise factor that the time terms share, and their smooth coefficients."""
    jumps, smooth = zip(*map(split_jumps, found.time_terms.values()), strict=True)
    if any(set(factors(other)) != set(factors(jumps[0])) for other in jumps):
        raise unsupported("h1-mixed", "time terms with different piecewise coefficients")
    return jumps[0], dict(zip(found.time_terms, smooth, strict=True))
