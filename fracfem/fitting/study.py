"""One fit from start to end: the search, the classical model, the statistics and their checks."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fracfem.base.errors import AccuracyWarning, FracfemError, InputError
from fracfem.base.parallel import Array
from fracfem.fitting.data.reading import read_data
from fracfem.fitting.data.series import split_into_series
from fracfem.fitting.data.sites import locate, observables
from fracfem.fitting.experiments import covering, experiments, run_until, with_parameters
from fracfem.fitting.forward import ForwardModel, halved
from fracfem.fitting.parameters import free_parameters
from fracfem.fitting.plan import Plan
from fracfem.fitting.progress import Show
from fracfem.fitting.report.curves import Curves, sample_sites
from fracfem.fitting.report.result import Fit
from fracfem.fitting.report.summary import compared, describe
from fracfem.fitting.search.descent import minimise, try_fixed_grid
from fracfem.fitting.search.misfit import Misfit, StepTimes, listed
from fracfem.fitting.search.polish import Minimum
from fracfem.fitting.statistics import notes
from fracfem.fitting.statistics.classical import Classical
from fracfem.fitting.statistics.correlation import find_wave
from fracfem.fitting.statistics.pooling import about_pooling
from fracfem.fitting.statistics.profile import Profile
from fracfem.fitting.statistics.uncertainty import Uncertainty, resolved, uncertainty
from fracfem.reader.model import Model
from fracfem.results.storage.files import JsonTable

# Residuals below this share of the data, or this multiple of the discretisation's error, are
# rounding and numerical error. They show no pattern of the data.
_EXACT_FIT, _NUMERICAL_MARGIN = 1e-4, 3
_ADAPTATIONS = 3  # the check on a finer mesh tells if more were needed
_CLEARLY_BETTER = 0.99  # a ratio of the residuals of two fits
_HARMLESS = 0.4  # of the noise: such a change moves no parameter by more of its standard error


class Study:
    """Reads and checks the input, for `run`. `show` is told what is being done. Collective.

    `compared` says what is compared with what, and `remarks` are notes that warn of nothing.
    """

    def __init__(self, model: Model, plan: Plan, show: Show) -> None:
        self._plan, self._show, self._solves = plan, show, 0
        self._notes: list[str] = []
        self._warned: list[str] = []  # by the latest accurate solve
        show("reading the data")
        setups = experiments(model, plan.datasets)
        self._free = free_parameters(model, plan.free, self._notes, [e.model for e in setups])
        varied = {p.name for p in self._free}.union(*(setup.own for setup in setups))
        self._data = data = read_data(model, plan.datasets, plan.residuals, varied)
        if len(data.values) < (needed := len(self._free) + (data.sigma is None)):
            raise InputError(
                f"the data have {len(data.values)} values, and {len(self._free)} free parameters "
                f"need at least {needed}"
            )
        self._observables = known = observables(model)
        self._sites = sites = locate(data, known.axes)
        self._notes += [*data.notes, *notes.about_data(model, data, plan.residuals)]
        self._experiments = [covering(setup, data, sites, plan.residuals) for setup in setups]
        self._model = run_until(model, max(e.model.settings.end for e in self._experiments))
        self._series = split_into_series(sites, known.axes)
        self._samples = sample_sites(sites, self._series, known.axes)
        self._forward = self._forward_model()
        given, end = model.settings.end, self._model.settings.end
        raised = f"time.end is raised from {given:g} to {end:g}, the last measurement"
        self.remarks = [raised] if given < end == sites.times.max() else []
        self.compared = [compared(model, curve, plan.datasets) for curve in data.curves]

    def run(self, show: Show) -> Fit:
        self._show, data = show, self._data
        misfit = Misfit(self._predict, data.values, data.sigma, self._free, self._plan.residuals)
        best, classical = self._search(misfit)
        values, fitted = misfit.parameters(best.point), misfit.predicted(best.residuals)
        change = self._change_on_refinement(misfit, best)
        noise_floor = max(_EXACT_FIT, _NUMERICAL_MARGIN * float(np.linalg.norm(change)))
        spread = self._uncertainty(misfit, best, noise_floor)
        summary = {"compared": self.compared, **describe(misfit, best, spread), "classical": None}

        self._notes += notes.about_parameters(self._free, best, spread)
        self._notes += notes.about_quality(data, fitted, misfit.kind)
        if np.linalg.norm(best.residuals) > noise_floor:
            weighted = best.residuals + misfit.signal
            self._notes += about_pooling(
                data, self._series, best.residuals, weighted, best.jacobian
            )
        self._notes += notes.about_wave(spread)
        self._notes += notes.about_discretisation(self._free, change, best, spread)
        if misfit.has_sigma:
            self._notes += notes.about_sigma(summary["residual"]["chi_square"], spread.freedom)
        if classical:
            simpler, other = classical.misfit, classical.best
            self._notes += classical.objections()
            summary["classical"] = {
                "fixed": simpler.fixed,
                **describe(simpler, other, self._uncertainty(simpler, other, noise_floor)),
                "p_value": classical.p_value(misfit, best, spread),
            }
        if self._plan.intervals == "profile":
            self._add_profiles(summary["parameters"], misfit, best, spread)
        summary |= {"solves": self._solves, "notes": [*dict.fromkeys(self.remarks + self._notes)]}
        curves = Curves(
            self._experiments,
            self._forward,
            self._samples,
            self._observables.axes,
            self._free,
            best,
            spread,
            (classical.values, classical.best.grid) if classical else None,
        )
        rival = classical.misfit.predicted(classical.best.residuals) if classical else None
        model = with_parameters(self._model, values)
        return Fit(summary, model, data, self._series, fitted, rival, curves)

    def _forward_model(self) -> ForwardModel:
        """A model that also reads the report's curves, if they need no new point or assembly."""
        unknowns = self._observables.unknowns
        is_cheap = all(one.along == "t" and one.name in unknowns for one in self._series)
        return ForwardModel(self._experiments, self._sites, self._samples if is_cheap else None)

    def _predict(
        self, values: Mapping[str, float], grid: StepTimes | None, loose: bool
    ) -> tuple[Array, StepTimes]:
        self._solves += 1
        self._show(f"solve {self._solves}: {listed(values)}")
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = self._forward(values, grid, loose)
        if grid is None and not loose:
            self._warned = [str(w.message) for w in caught if w.category is AccuracyWarning]
        return result

    def _search(self, misfit: Misfit) -> tuple[Minimum, Classical | None]:
        """The best fit, and that of the classical model if an order is free."""
        try_fixed_grid(misfit, self._forward.geometric_grid())
        best, classical = self._on_adapted_meshes(misfit, minimise(misfit)), None
        warned = self._warned  # of the answer, and not of the trials that follow
        if any(parameter.is_order for parameter in self._free):
            try:
                classical = Classical(misfit, best)
            except FracfemError as error:
                self._notes.append(f"the classical model could not be fitted {error}")
        # If the classical model is allowed and fits better, the search was in the wrong valley.
        if classical and not any(classical.objections()):
            start = [replace(p, start=classical.values[p.name]) for p in self._free]
            simple, full = (np.linalg.norm(found.residuals) for found in (classical.best, best))
            if simple < _CLEARLY_BETTER * full and all(p.low <= p.start <= p.high for p in start):
                best = self._on_adapted_meshes(misfit, minimise(misfit.restricted(start, {})))
                warned = self._warned
        self._notes += warned
        return best, classical

    def _on_adapted_meshes(self, misfit: Misfit, best: Minimum) -> Minimum:
        """With `mesh.tolerance`: adapt at the best fit and fit again, until the meshes stay."""
        for _ in range(_ADAPTATIONS if "tolerance" in self._model.options["mesh"] else 0):
            self._show("refining the mesh")
            values, before = misfit.parameters(best.point), self._experiments
            self._experiments = [setup.adapted(values, self._sites) for setup in before]
            pairs = zip(before, self._experiments, strict=True)
            if all(old.model.domain is new.model.domain for old, new in pairs):
                break
            self._forward = self._forward_model()
            start = [replace(p, start=values[p.name]) for p in self._free]
            best = minimise(misfit.restricted(start, {}))
        return best

    def _change_on_refinement(self, misfit: Misfit, best: Minimum) -> Array:
        """How a finer mesh and time grid change the residuals. Standard errors leave that out."""
        self._show("checking on a finer mesh")
        noise = np.linalg.norm(best.residuals) / np.sqrt(len(best.residuals))
        harmless = _HARMLESS * min(noise, 1 / misfit.size if misfit.has_sigma else noise)
        try:
            with warnings.catch_warnings(action="ignore"):
                finer = [
                    setup.refined(misfit.parameters(best.point)) for setup in self._experiments
                ]
                forward = ForwardModel(finer, self._sites)

                def change_on(grid: StepTimes) -> Array:
                    return misfit.weigh(forward({}, halved(grid))[0]) - best.residuals

                # The search's own grid is cheaper, and adds its error: that sum is mostly harmless.
                if np.linalg.norm(change := change_on(best.grid)) < harmless:
                    return change
                accurate = misfit.solve(best.point)[1]
                return change if accurate == best.grid else change_on(accurate)
        except FracfemError as error:
            self._notes.append(f"the fit could not be checked on a finer mesh: {error}")
            return np.zeros_like(best.residuals)

    def _uncertainty(self, misfit: Misfit, best: Minimum, noise_floor: float) -> Uncertainty:
        known, wave = 1 / misfit.size if misfit.has_sigma else None, None
        # Residuals far below the stated sigma leave the errors as wide as they need be.
        if np.linalg.norm(best.residuals) > max(noise_floor, known or 0):
            is_assumed = self._plan.noise == "correlated"
            wave = find_wave(self._series, best.residuals, resolved(best.jacobian)[0], is_assumed)
        return uncertainty(best.jacobian, best.residuals, best.scales, known, wave)

    def _add_profiles(
        self, entries: JsonTable, misfit: Misfit, best: Minimum, spread: Uncertainty
    ) -> None:
        for index, (name, entry) in enumerate(entries.items()):
            profile = Profile(misfit, best, spread, index)
            entry["profile_interval"] = profile.interval()
            if profile.better is not None:
                self._notes.append(
                    f"the profile found a better fit at {name} = {profile.better:.4g}: start there"
                )
