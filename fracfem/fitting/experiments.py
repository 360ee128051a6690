"""An experiment is the problem with the parameters that some data sets fix for themselves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.messages import located
from fracfem.fitting.data.dataset import Dataset, Number
from fracfem.fitting.data.measurements import Curve, Indices, Measurements
from fracfem.fitting.data.sites import Sites, check_sites, stop_times
from fracfem.reader.formulas.tokens import canonical
from fracfem.reader.model import Model
from fracfem.schemes.settings import TOLERANCES
from fracfem.stepping.control.error_norm import PEAK_SHARE


@dataclass(frozen=True)
class Experiment:
    """`datasets` are those that share this model. No fit changes the parameters in `own`.

    If it `follows_decay`, the tolerance stays relative however far the solution falls.
    """

    model: Model
    datasets: tuple[int, ...] = (0,)
    own: frozenset[str] = frozenset()
    follows_decay: bool = False

    def entries(self, sites: Sites) -> Indices:
        return np.flatnonzero(np.isin(sites.datasets, self.datasets))

    def at(self, values: Mapping[str, float]) -> Model:
        """The model with these values of the free parameters. Collective."""
        shared = {
            name: value
            for name, value in values.items()
            if not {canonical(name), canonical(name.partition(".")[0])} & self.own
        }
        return with_parameters(self.model, shared) if shared else self.model

    def adapted(self, values: Mapping[str, float], sites: Sites) -> "Experiment":
        """The experiment on the mesh that `mesh.tolerance` needs at these values. Collective."""
        times = stop_times(sites.times[self.entries(sites)])
        return replace(self, model=self.at(values).adapted(times=list(times)))

    def refined(self, values: Mapping[str, float]) -> "Experiment":
        """The experiment at these values, on a mesh and time grid twice as fine. Collective."""
        model = self.at(values)
        mesh, settings = model.options["mesh"], model.settings
        changes: dict[str, object] = {}
        if "tolerance" in mesh:  # no key describes an adapted mesh, so the degree is raised
            changes["method.degree"] = model.options["method"].get("degree", 1) + 1
        elif "file" in mesh:
            changes["mesh.refine"] = mesh.get("refine", 0) + 1
        else:
            for key in {"cells", "coarse_cells"} & mesh.keys():
                changes[f"mesh.{key}"] = 2 * np.array(mesh[key])
        if settings.steps:
            changes["time.steps"] = 2 * settings.steps
        else:
            changes["time.tolerance"] = max(settings.tolerance / 10, TOLERANCES[0])
        return replace(self, model=model.replace(changes))


def experiments(model: Model, datasets: Sequence[Dataset]) -> list[Experiment]:
    """An experiment for each distinct `set`, so that its data sets share their solves."""
    sets = [flattened(dataset.set) for dataset in datasets]
    found = []
    for index, values in enumerate(sets):
        if sets.index(values) == index:
            with located(f"{datasets[index].path or 'the data'}: set"):
                own = with_parameters(model, values) if values else model
            members = tuple(i for i, other in enumerate(sets) if other == values)
            found.append(Experiment(own, members, frozenset(map(canonical, values))))
    return found


def covering(
    experiment: Experiment, data: Measurements, sites: Sites, residuals: str
) -> Experiment:
    """The experiment, run long and accurately enough for its data. Collective."""
    entries, model = experiment.entries(sites), experiment.model
    if not sites.times.any():
        raise InputError(f"{data.curves[0].source} has no measurement after t = 0")
    model = run_until(model, float(sites.times[entries].max()))
    check_sites(model, data, sites, entries)
    curves = [curve for curve in data.curves if curve.dataset in experiment.datasets]
    decays = any(_decays_far(curve, residuals) for curve in curves)
    return replace(experiment, model=model, follows_decay=decays)


def run_until(model: Model, time: float) -> Model:
    """The model with `time.end` raised to this time, unless its steps are fixed. Collective."""
    is_short = not model.settings.steps and time > model.settings.end
    return model.replace({"time.end": time}) if is_short else model


def _decays_far(curve: Curve, residuals: str) -> bool:
    """Whether values that count in the fit fall below the absolute tolerance of a solve."""
    sizes = np.abs(curve.values)
    if curve.sigma is not None:
        sizes = np.maximum(sizes, curve.sigma)
    elif residuals == "absolute":
        return False
    later = curve.times > curve.times[sizes.argmax()]
    return bool((sizes[later] < PEAK_SHARE * sizes.max()).any())


def flattened(values: Mapping[str, Number | Mapping[str, Number]]) -> dict[str, Number]:
    """Parameters by name, where a region's is NAME.REGION."""
    flat: dict[str, Number] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{region}": entry for region, entry in value.items()}
        else:
            flat[name] = value
    return flat


def with_parameters(model: Model, values: Mapping[str, Number]) -> Model:
    """The model with these parameters changed. Collective."""

    def key(name: str) -> str:
        parameter, _, region = name.partition(".")
        return f'parameters.{parameter}."{region}"' if region else f"parameters.{parameter}"

    return model.replace({key(name): value for name, value in values.items()})
