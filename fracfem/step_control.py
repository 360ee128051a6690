"""Sets up the step control that suits the settings and the equation."""

from ufl.core.expr import Expr

from fracfem.level import Level
from fracfem.schemes.adaptive import AdaptiveSteps
from fracfem.schemes.control import Control, GivenSteps
from fracfem.schemes.grids import Grid
from fracfem.schemes.landmarks import Landmarks
from fracfem.schemes.quiet import QuietStart
from fracfem.settings import Settings
from fracfem.switches import find_events


def step_control(settings: Settings, level: Level) -> Control:
    """Collective."""
    end, weak, space = settings.end, level.weak, level.space
    grid = Grid(end, settings.steps or 1, settings.grading)
    if settings.scheme != "auto":
        return GivenSteps(grid, None)
    data = [*level.boundary.values, *(placeholder.key for placeholder in weak.placeholders)]
    sources = [weak.form, *(value for value in data if isinstance(value, Expr))]
    switches, peaks = find_events(sources, weak.t, end)
    if settings.steps:
        return GivenSteps(grid, Landmarks(end, settings.stops, switches))
    landmarks = Landmarks(end, [*settings.stops, *peaks], switches)
    # Beyond its time scale a tempered derivative forgets errors no more than a first one does.
    order = max(level.order, any(op.is_tempered for op in weak.operators))
    # From a non-zero start, a Riemann-Liouville term of order b makes the order a act as a - b.
    onsets = [op.highest_order for op in weak.operators if op.start is not None]
    onset = max([0, *(b for b in onsets if b < level.order)])
    is_zero = not space.norms([level.value])[0] and not level.start.moving
    control = AdaptiveSteps(
        end, settings.tolerance, landmarks, order, order - onset * (not is_zero)
    )
    if is_zero:
        zero = level.value.copy()
        control.quiet = QuietStart(
            lambda time: float(space.norms([level.steady_residual(time, zero)])[0]),
            landmarks,
            min([end, *(stop for stop in settings.stops if stop > 0)]),
        )
    return control
