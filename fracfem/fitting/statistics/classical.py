"""The classical model, with each free order at 1, and whether the data reject it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fracfem.fitting.search.descent import minimise
from fracfem.fitting.search.misfit import Misfit
from fracfem.fitting.search.polish import Minimum
from fracfem.fitting.statistics.uncertainty import Uncertainty, nested_p_value


class Classical:
    """The best fit of the other parameters, from their values in the fractional fit."""

    def __init__(self, full: Misfit, best: Minimum) -> None:
        pairs = list(zip(full.free, best.point.tolist(), strict=True))
        others = [replace(p, start=value) for p, value in pairs if not p.is_order]
        # The sign that the problem file gives a parameter is taken as the sensible one.
        self._signs = [np.sign(p.start or value) for p, value in pairs if not p.is_order]
        self.misfit = full.restricted(others, {p.name: 1.0 for p in full.free if p.is_order})
        self.best = minimise(self.misfit)
        self.values = self.misfit.parameters(self.best.point)

    def objections(self) -> Iterator[str]:
        """The reasons, if any, why this model cannot be tested against the fractional one."""
        if not self.best.converged:
            yield "the fit of the classical model did not converge, so there is no p-value"
        for free, sign, value in zip(self.misfit.free, self._signs, self.best.point, strict=True):
            is_allowed = np.isfinite(free.low if value < 0 else free.high)  # by the user's bounds
            if sign * value < 0 and not is_allowed:
                bounds = "0:" if sign > 0 else ":0"
                yield (
                    f"the classical model ends at {free.name} = {value:.3g}, a change of sign that "
                    f"may make no sense, so there is no p-value. Rule it out with "
                    f"{free.name}={bounds}, or allow it with a bound beyond 0"
                )

    def p_value(self, full: Misfit, best: Minimum, spread: Uncertainty) -> float | None:
        """The chance that noise alone makes this model so much worse than the fractional one.

        Correlated residuals divide the gain by the factor in the orders' variance (Rao and Scott).
        """
        if any(self.objections()):
            return None
        orders = [parameter.is_order for parameter in full.free]
        worse, least = (float(m.residuals @ m.residuals) * full.size**2 for m in (self.best, best))
        gain = (worse - least) / np.mean(spread.widening[orders] ** 2)
        return nested_p_value(least + gain, least, sum(orders), spread.freedom, full.has_sigma)
