"""Decides which time operators of a nonlinear operand stay in conservative form."""

import warnings

from fracfem.base.errors import AccuracyWarning
from fracfem.reader.formulas.calculus import linear_parts
from fracfem.reader.formulas.expression import KINK, ONE, SPACE, UNKNOWN, Expr, add, factors, walk
from fracfem.reader.formulas.leaves import is_timed
from fracfem.reader.formulas.time_operators import by_chain_rule


def conservative(root: Expr) -> Expr:
    """Write `root` as a sum of a(t)·b(x)·D(f(u)) and other terms.

    With any other factor, dt(f(u)) is no change of a stored amount, and goes by the chain rule.
    """
    if not (nodes := list(filter(is_timed, walk(root)))):
        return root
    parts = linear_parts(root, is_timed)
    if parts is not None:
        root = add(*(c * atom for atom, c in parts.items()))
        nodes = [atom for atom, c in parts.items() if atom is not ONE and not _separates(c)]
    kinks = (e for node in nodes if node.data.name == "dt" for e in walk(node))
    if any(e.kind in ("min", "max") and e.marks >= {KINK, UNKNOWN} for e in kinks):
        warnings.warn(
            "dt of a min or max has a factor that depends on an unknown, or on both x and t, so it "
            "goes by the chain rule and can miss a latent heat: move the factor inside dt",
            AccuracyWarning,
            stacklevel=1,
        )
    return by_chain_rule(root, nodes)


def _separates(coefficient: Expr) -> bool:
    mixed = any("t" in factor.marks and factor.marks & SPACE for factor in factors(coefficient))
    return UNKNOWN not in coefficient.marks and not mixed
