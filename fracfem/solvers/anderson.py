"""A nonlinear stage on a box, by the iteration δ ← δ - P⁻¹F(δ) with Anderson acceleration.

P is the constant-coefficient operator nearest to the Jacobian. An iteration costs as much as one
of GMRES, but there is no inner solve to finish before the nonlinearity is looked at again. See
Walker and Ni, SIAM J. Numer. Anal. 49 (2011), 1715-1735.

The stages of a step have nearly one Jacobian, so each starts with the differences of those before.
Nothing is kept from one step to the next, and P does not depend on the partition. So a resumed run
and any number of ranks take the same iterates, however early the iteration stops.
"""

import math

import numpy as np

from fracfem.base.parallel import Array, total
from fracfem.model.spaces.space import Space
from fracfem.solvers.drift import drift
from fracfem.solvers.linear import LinearSolver
from fracfem.solvers.preconditioners.boxes.tensor import OnBox

_DEPTH = 8  # differences kept; more save hardly an iteration
_MOST_ITERATIONS = 60
_GRACE, _SLOWEST_RATE = 3, 0.7  # after so many iterations, the error must fall like this rate
_FASTEST_RATE = 0.1  # the last correction is believed to gain no more than this
_REGULARISATION = 1e-10  # of the normal equations, whose columns have unit length
_RESCALING = 1.25  # the differences are kept while no field's size changes by more
_STALLED_ERROR = 1e-13  # as a share of u: what rounding may leave in a stiff system


class AndersonSolver:
    """Stops at an error of `precision` times the step's increment, or at the linear solver's
    tighter one where P could hide an error. `iterations` counts the residuals. Collective."""

    def __init__(self, linear: LinearSolver, precision: float) -> None:
        self._linear, self._system, self._target = linear, linear.system, linear.target
        self._precision, self._excess, self.iterations = precision, 1.0, 0
        self._secants = _Secants(self._system.space)
        self.begin_step()

    def begin_step(self) -> None:
        self._is_fitted = self._has_failed = False
        self._sizes = np.zeros(0)

    def solve(self) -> Array | None:
        """δ with F(δ) = 0, or None if Newton's method must take the rest of this step."""
        linear, target = self._linear, self._target
        if self._has_failed or target.has_zero_field:
            return None
        if not isinstance(linear.preconditioning.current, OnBox):
            return None
        residual = np.empty(self._system.space.owned)
        self._system.residual(None, residual)
        linear.update(renew=not self._is_fitted)
        delta = None
        if isinstance(box := linear.preconditioning.current, OnBox):
            if not self._is_fitted:
                self._is_fitted, self._excess = True, box.excess()
            delta = self._iterate(residual, max(self._precision / self._excess, target.precision))
        if delta is None or target.rescale(delta) or linear.preconditioning.hides_errors():
            self._has_failed = True
            return None
        return delta

    def _iterate(self, residual: Array, precision: float) -> Array | None:
        """From the residual at δ = 0. The iterates are δ over the size of each field."""
        system, target, secants = self._system, self._target, self._secants
        box, allowed = self._linear.preconditioning.current, precision * target.change
        allowed = max(allowed, target.tolerance)
        if not len(self._sizes) or drift(self._sizes, target.sizes) > _RESCALING:
            self._sizes, self._scale = target.sizes, target.scale
            secants.forget()
        iterate, errors = np.zeros(len(residual)), list[float]()
        for count in range(_MOST_ITERATIONS):
            box.apply(residual, correction := np.empty_like(iterate))
            self.iterations += 1
            if self._scale is not None:
                correction /= self._scale
            error, size, response = secants.add(iterate, correction, follows=count > 0)
            errors.append(error)
            if not 0 < error < math.inf:
                return None if error else self._unscaled(iterate)
            iterate = secants.extrapolated()
            delta = self._unscaled(iterate)
            rate = min(max(error / errors[-2], _FASTEST_RATE), 1.0) if count else 1.0
            # If the correction responds little to a move, the error is that much larger.
            if rate * error <= min(response, 1) * max(allowed, precision * size):
                return delta
            if count and errors[-2] / 2 < error <= _STALLED_ERROR * target.size:
                return delta
            if count > _GRACE and error > errors[0] * _SLOWEST_RATE ** (count - _GRACE):
                break
            system.residual(delta, residual)
        return None

    def _unscaled(self, iterate: Array) -> Array:
        return iterate if self._scale is None else iterate * self._scale


class _Secants:
    """The latest changes of the correction c = P⁻¹F, and those of δ - c that went with them."""

    def __init__(self, space: Space) -> None:
        self._comm, self._count = space.comm, 0
        self._changes, self._moves = np.zeros((2, _DEPTH, space.owned))
        self._gram, self._lengths = np.zeros((_DEPTH, _DEPTH)), np.ones(_DEPTH)
        self._iterate = self._correction = self._image = self._shares = np.zeros(0)

    def forget(self) -> None:
        self._count = 0

    def add(self, iterate: Array, correction: Array, follows: bool) -> tuple[float, float, float]:
        """Take an iterate, which `follows` one for the same equations or not. Returns the norms
        of the correction and of the iterate, and by how much the first responds to a move."""
        image, row = iterate - correction, self._count % _DEPTH
        move = iterate - self._iterate if follows else iterate[:0]
        if follows:
            np.subtract(correction, self._correction, out=self._changes[row])
            np.subtract(image, self._image, out=self._moves[row])
            self._count += 1
        self._iterate, self._correction, self._image = iterate, correction, image
        changes = self._changes[: self._count]
        squares = [correction @ correction, iterate @ iterate, move @ move]
        sums = [squares, changes @ correction, changes @ changes[row] if follows else ()]
        products, kept = total(self._comm, np.concatenate(sums)), len(changes)
        error, size, moved = map(math.sqrt, products[:3].tolist())
        self._shares, response = products[3 : 3 + kept], 0.0
        if follows:
            self._lengths[row] = length = math.sqrt(products[3 + kept + row]) + 1e-150
            cosines = products[3 + kept :] / (length * self._lengths[:kept])
            cosines[row] = 1 + _REGULARISATION
            self._gram[row, :kept] = self._gram[:kept, row] = cosines
            response = length / moved if moved else 1.0
        return error, size, response

    def extrapolated(self) -> Array:
        """The next iterate: the combination whose correction the differences predict is least."""
        if not (kept := len(self._shares)):
            return self._image
        lengths = self._lengths[:kept]
        shares = np.linalg.solve(self._gram[:kept, :kept], self._shares / lengths) / lengths
        return self._image - shares @ self._moves[:kept]
