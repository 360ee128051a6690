"""The Mittag-Leffler function E_(a,b)(z) = Σ z^k / Γ(ak + b) of a real argument.

With the radius r = |z|^(1/a), the series serves where it does not cancel, the asymptotic expansion
for large r, and between them the Laplace inversion of pymittagleffler.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from fracfem.base.errors import InputError
from fracfem.base.parallel import Array

_SERIES_RADIUS = 2.0  # up to here, the series for negative z cancels by about e^(2r) at most
_ASYMPTOTIC_RADIUS = 40.0  # the expansion's error is about e^-r
_MOST_TERMS = 20_000  # only orders below 0.005 need more, and the inversion serves those
_NEGLIGIBLE = 1e-18  # of a term, relative to the largest
_INVERSION_LIMIT = 2.0  # of b; the inversion loses digits above it


def mittag_leffler(a: float, b: float, z: ArrayLike, derivatives: float = 0) -> Array:
    """E_(a,b)(z), or its derivative of that order in z, for a > 0."""
    a, b, z = float(a), float(b), np.asarray(z, dtype=float)
    values = np.full(z.shape, np.nan)
    with np.errstate(all="ignore"):
        finite = np.isfinite(z)
        values[finite] = _derivative(a, b, z[finite], int(derivatives))
    return values[()]


def check_parameters(a: float, b: float) -> None:
    """Refuse parameters outside the range in which the function has been checked."""
    if not 0 < a <= 10:
        raise InputError("the order of mittag_leffler must be a constant above 0, and at most 10")
    if not -1 <= b <= 20:
        raise InputError("in mittag_leffler(a, b, z), b must be a constant from -1 to 20")


def _derivative(a: float, b: float, z: Array, n: int) -> Array:
    values, radius = np.empty(z.shape), np.abs(z) ** (1 / a)
    far = radius > _ASYMPTOTIC_RADIUS + abs(b)
    # Above order 2, the function is nearly as large as the terms of its series.
    near = ~far & ((z >= 0) | (radius <= max(_SERIES_RADIUS, b, 4 * a * (a > 2))))
    if a * _MOST_TERMS < 2.5 * _ASYMPTOTIC_RADIUS:
        near &= np.abs(z) < 0.99
    if near.any():
        values[near] = _series(a, b, z[near], n)
    if n and (others := z[~near]).size:  # a z E'_(a,b) = E_(a,b-1) - (b - 1) E_(a,b)
        lower, same = (_derivative(a, second, others, n - 1) for second in (b - 1, b))
        values[~near] = (lower - (b - 1 + a * (n - 1)) * same) / (a * others)
    for chosen, method in (far, _asymptotic), (~near & ~far, _inversion):
        if not n and chosen.any():
            values[chosen] = method(a, b, z[chosen])
    return values


def _term(z: Array, power: int, argument: float) -> Array:
    """z^power / Γ(argument), also where either alone would overflow."""
    if argument <= 0 and argument.is_integer():
        return np.zeros(z.shape)
    if abs(argument) < 170:
        return z**power / math.gamma(argument)
    sign = -1 if argument < 0 and math.floor(argument) % 2 else 1
    if not power:
        return np.full(z.shape, sign * np.exp(-math.lgamma(argument)))
    return sign * np.sign(z) ** power * np.exp(power * np.log(np.abs(z)) - math.lgamma(argument))


def _series(a: float, b: float, z: Array, n: int) -> Array:
    total, largest = np.zeros(z.shape), np.zeros(z.shape)
    for k in range(n, _MOST_TERMS):
        total += (term := math.perm(k, n) * _term(z, k - n, a * k + b))
        largest = np.maximum(largest, np.abs(term))
        if a * k + b > 2 and (np.abs(term) <= _NEGLIGIBLE * largest).all():
            break
    return total


def _asymptotic(a: float, b: float, z: Array) -> Array:
    """The residues at the roots of s^a = z, less Σ z^-k / Γ(b - ak)."""
    total, radius, negative = np.zeros(z.shape), np.abs(z) ** (1 / a), z < 0
    for turn in range(math.floor(a) + 1):  # the root has the angle ±π·turn/a
        angle, own = math.pi * turn / a, negative == bool(turn % 2)
        size = np.exp(radius[own] * math.cos(angle) + (1 - b) * np.log(radius[own])) / a
        wave = np.cos(radius[own] * math.sin(angle) + (1 - b) * angle) if turn else 1.0
        total[own] += np.where(size == 0, 0, (1 if turn in (0, a) else 2) * size * wave)
    total[np.isinf(radius)] = np.where(negative[np.isinf(radius)], 0, np.inf)
    for k in range(1, min(_MOST_TERMS, math.ceil((_ASYMPTOTIC_RADIUS + abs(b)) / a) + 1)):
        total -= _term(z, -k, b - a * k)
        # A term that lies near a pole of Γ is small by chance, so bound it by reflection.
        if (
            a * k > b
            and (np.abs(z) ** -k * math.gamma(1 + a * k - b) < _NEGLIGIBLE * abs(total)).all()
        ):
            break
    return total


def _inversion(a: float, b: float, z: Array) -> Array:
    from pymittagleffler import mittag_leffler as invert

    if a == 1 and b <= 1 and b.is_integer():
        return z ** int(1 - b) * np.exp(z)
    steps = max(0, math.ceil((b - _INVERSION_LIMIT) / a))
    # The library's closed forms for whole orders are not all right, so step off them.
    order = np.nextafter(a, 0) if a.is_integer() and a > 2 else a
    values = invert(z.astype(complex), order, b - steps * a).real
    for k in range(steps, 0, -1):  # E_(a,b+a) = (E_(a,b) - 1/Γ(b)) / z
        values = (values - _term(z, 0, b - k * a)) / z
    return values
