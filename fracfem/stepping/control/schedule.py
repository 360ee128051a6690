"""What is known before the run about where steps must end."""

from fracfem.model.problem import Problem
from fracfem.model.symbolic.inputs import Inputs
from fracfem.schemes.settings import Settings
from fracfem.stepping.control.forecast import Forecast
from fracfem.stepping.control.signals import find_signals
from fracfem.stepping.control.stop_times import StopTimes
from fracfem.stepping.level import Level


class Schedule:
    """The `forecast` of a problem's data, and the `stops` that it and the output times give."""

    def __init__(self, problem: Problem, settings: Settings, level: Level) -> None:
        self._problem, self._settings, self._level = problem, settings, level
        self.end = settings.end
        self._sample()

    def refresh(self) -> None:
        """Sample again, if the user has changed a number in a function of time. Collective."""
        if self._inputs.changed():
            self._sample()

    def _sample(self) -> None:
        signals = find_signals(self._problem, self._level)
        inputs = [terminal for signal in signals for terminal in signal.inputs]
        self._inputs = Inputs(inputs, self._level.space.comm)
        self.forecast = Forecast(signals, self._level.weak.t.knots, self.end)
        self.stops = StopTimes(self.end, self._settings.stops, self.forecast.switches)
