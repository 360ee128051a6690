"""Finds the equation that a boundary value replaces.

On its part of the boundary, a value takes the place of the balance whose flux it determines. That
balance may stand under another unknown, as dt(H) = laplace(T) does beside T = H/2. The two
equations then exchange their test functions.
"""

from fracfem.base.errors import InputError
from fracfem.reader.equations.unknowns import Unknown, is_pressure
from fracfem.reader.formulas.leaves import fields


def pair(unknowns: list[Unknown]) -> dict[str, str]:
    """For each unknown's equation, the unknown whose test function multiplies it."""
    tested = {unknown.name: unknown.name for unknown in unknowns}
    for unknown in unknowns:
        if unknown.equation.flux or not unknown.values:
            continue
        if is_pressure(unknown, unknowns):
            raise InputError(
                f"{unknown.key}.boundary: a pressure takes no boundary value. Where it is P, give "
                'the vector the traction flux = "-P*normal"; with none, its mean is 0'
            )
        balances = _balances(unknown, unknowns)
        if not balances or any(other.value_tags >= unknown.value_tags for other in balances):
            continue
        if len(balances) > 1 or tested[balances[0].name] != balances[0].name:
            raise _refusal(unknown, balances, "it is not clear which balance the value replaces")
        [balance] = balances
        for part, (tags, _) in balance.inflows.items():
            if unknown.value_tags & set(tags) and part != "all":
                raise _refusal(unknown, balances, f"that has a flux on {part} too")
        if balance.value_tags - unknown.value_tags:
            raise _refusal(unknown, balances, "that has values of its own on other parts")
        tested[unknown.name], tested[balance.name] = balance.name, unknown.name
    return tested


def _balances(unknown: Unknown, unknowns: list[Unknown]) -> list[Unknown]:
    """The equations with a flux that a value of `unknown`, which has none, would decide."""
    by_name, reached = {other.name: other for other in unknowns}, [unknown]
    for local in reached:  # follow the equations that have no flux
        if not local.equation.flux:
            names = dict.fromkeys(f.name for f in local.equation.fields)
            reached += [by_name[n] for n in names if all(n != other.name for other in reached)]
    is_algebraic = not any(f.operator and f.name == unknown.name for f in unknown.equation.fields)
    driven, related = [], []
    for other in (other for other in reached if other.equation.flux):
        gradients = {f.name for f in fields(*other.equation.flux) if f.axes}
        if unknown.name in gradients and (is_algebraic or other.name not in gradients):
            driven.append(other)
        elif is_algebraic:
            related.append(other)
    return driven or related


def _refusal(unknown: Unknown, balances: list[Unknown], cause: str) -> InputError:
    names = " and ".join(other.name for other in balances)
    return InputError(
        f"{unknown.key}.boundary: {unknown.name} has a boundary value, but the div or laplace "
        f"stands under {names}, and {cause}. Write the balance under {unknown.name}, and give all "
        "its boundary conditions there"
    )
