"""One problem, solved on finer and finer grids."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fracfem.base.errors import InputError
from fracfem.model.spaces.transfer import Transfer
from fracfem.reader.model import Model
from fracfem.results.measures.norms import Norms
from fracfem.schemes.settings import TOLERANCES
from fracfem.studies.distance import Distance, space_of
from fracfem.studies.table import Column, rates

_NORMS = ("l2", "h1", "flux_l2", "l2_max", "flux_l2_max")
_ROUNDING = 1e-12  # a smaller relative change has no rate
_STALLED_RATE = 0.25  # below the order of any scheme or element on a reasonable problem
_RATE_DROP = 0.7  # of the median rate: more than the scatter of rates that converge


@dataclass(frozen=True)
class Level:
    """One row of a study: the resolution of a run, its cost and its errors."""

    h: float
    dofs: int
    steps: int
    tolerance: float
    seconds: float
    errors: Norms


class Study:
    """A convergence study.

    Each level halves the cells' size, the steps or both; adaptive steps get a tenth of the
    tolerance. Without an exact solution, a level's error is its distance from the next finer run,
    which falls at the same rate as the true error. Collective.
    """

    def __init__(self, model: Model, vary: str, levels: int, finer_run: bool) -> None:
        self.in_space, self.in_time = vary != "time" and model.has_mesh, vary != "space"
        if not (self.in_space or self.in_time):
            raise InputError("a problem with no [mesh] has no error in space: use --vary time")
        if "tolerance" in model.options["mesh"]:
            raise InputError(
                "converge chooses its own meshes, and so does mesh.tolerance: remove that key, "
                "with --set mesh.tolerance="
            )
        if self.in_space:
            model.require_refinable("converge")
        self.adaptive = self.in_time and model.settings.steps is None
        unknowns = model.document["unknowns"].values()
        known = all(
            u.get("exact") is not None or u.get("manufactured") is not None for u in unknowns
        )
        self.against_exact = known and not finer_run
        self.levels: list[Level] = []
        self._values: list[dict[str, float | None]] = []  # each run's quantities and event time
        self._model, runs = model, levels + (not self.against_exact)
        # The finest comes first, so that one that cannot fit is refused at once.
        self._models = [self._refined(level) for level in reversed(range(runs))]

    def run(self) -> Iterator[Level]:
        """Solve, and yield each level as it is added."""
        h, before = self._cell_size(), None
        while self._models:
            model = self._models.pop()
            solution = model.solve(probes=(), **({} if self.against_exact else {"errors": "final"}))
            facts, tolerance = solution.summary, model.settings.tolerance
            found = {"time": facts["time"]} if model.until else {}
            found |= {f"quantities.{name}": value for name, value in facts["quantities"].items()}
            level = Level(h, facts["dofs"], facts["steps"], tolerance, facts["seconds"], {})
            self._values.append(found)
            h /= 2 if self.in_space else 1
            if self.against_exact:
                self.levels.append(replace(level, errors=solution.errors))
                yield self.levels[-1]
                continue
            space = space_of(model.problem)
            values = solution.u.x.array[: space.owned].copy()
            if before is not None:
                coarser, coarser_space, coarser_values = before
                if self.in_space:
                    with closing(Transfer(coarser_space, space)) as transfer:
                        coarser_values = transfer(coarser_values)
                distance = Distance(space, not self.in_space, model.problem.coordinates)
                errors = distance(coarser_values, values)
                self.levels.append(replace(coarser, errors=errors))
                yield self.levels[-1]
            before = level, space, values

    def errors(self) -> dict[tuple[str, str], list[float]]:
        """The errors at each level so far, by unknown and norm."""
        first = self.levels[0].errors
        keys = [(name, norm) for name in first for norm in _NORMS if norm in first[name]]
        table = [[level.errors[name][norm] for level in self.levels] for name, norm in keys]
        return dict(zip(keys, np.array(table, dtype=float).tolist(), strict=True))  # None is NaN

    def resolution(self) -> list[float]:
        """The resolution of each level, for the rates: 1/h, or the number of steps."""
        return [1 / level.h if self.in_space else level.steps for level in self.levels]

    def columns(self) -> list[Column]:
        def column(name: str, style: str) -> Column:
            return Column(name, [getattr(level, name) for level in self.levels], style)

        columns = [column("h", ".4g"), column("dofs", "d"), column("steps", "d")]
        if self.adaptive:
            columns.append(column("tolerance", ".0e"))
        for (name, norm), errors in self.errors().items():
            found = rates(self.resolution(), errors)
            columns.append(Column(f"{name} {norm}", errors, ".3e", f"errors.{name}.{norm}"))
            columns.append(Column("rate", found, ".2f", f"rates.{name}.{norm}"))
        for path in self._values[0]:
            name = path.removeprefix("quantities.")
            columns.append(
                Column(name, [run[path] for run in self._values[: len(self.levels)]], ".8g", path)
            )
            columns.append(Column("rate", self._rates_of(path), ".2f", f"rates.{name}"))
        return [*columns, column("seconds", ".2f")]

    def _rates_of(self, path: str) -> list[float | None]:
        """The rates at which a value's changes from one run to the next fall."""
        values = np.array([run[path] for run in self._values], dtype=float)
        changes = np.nan_to_num(abs(np.diff(values)))
        changes[changes <= _ROUNDING * np.nan_to_num(abs(values[1:]))] = 0
        if (
            self._model.until
            and (changes <= self._model.settings.tolerance * abs(values[1:])).all()
        ):
            changes[:] = 0  # the condition pins it, and only the search for the time shows
        found = rates(self.resolution(), changes.tolist())
        return [None] * (len(self.levels) - len(found)) + found

    def stalls(self) -> bool:
        """Whether the last rate of some error is near zero, or well below an earlier one."""
        for errors in self.errors().values():
            found = [rate for rate in rates(self.resolution(), errors) if rate is not None]
            if found and found[-1] < max(_STALLED_RATE, _RATE_DROP * float(np.median(found))):
                return not self.adaptive or found[-1] < _STALLED_RATE
        return False

    def _refined(self, level: int) -> Model:
        """The model of a level; level 0 has the file's own grids."""
        mesh, settings = self._model.options["mesh"], self._model.settings
        changes: dict[str, object] = {"method.verify": False}  # the study is the check
        if self.in_space and self._model.domain.box is None:
            changes["mesh.refine"] = (mesh.get("refine") or 0) + level
        elif self.in_space:
            for key in filter(mesh.get, ("cells", "coarse_cells")):
                changes[f"mesh.{key}"] = (np.array(mesh[key]) * 2**level).tolist()
        if self.adaptive:
            changes["time.tolerance"] = tolerance = float(f"{settings.tolerance / 10**level:.12g}")
            if tolerance < TOLERANCES[0]:
                raise InputError(
                    f"the finest run would need the tolerance {tolerance:g}, and the least is "
                    f"{TOLERANCES[0]:g}: take fewer levels, or start from --set time.tolerance=1e-3"
                )
        elif self.in_time and settings.steps is not None:
            changes["time.steps"] = settings.steps * 2**level
        try:
            return self._model.replace(changes)
        except InputError as error:
            raise InputError(f"run {level + 1} of the study: {error}") from None

    def _cell_size(self) -> float:
        """The longest side of a brick of a box; elsewhere the largest diameter of a cell."""
        mesh, box = self._model.domain.mesh, self._model.domain.box
        if box is not None:
            return float(max(np.ptp(box, axis=1) / self._model.options["mesh"].get("cells", 1)))
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        return mesh.comm.allreduce(float(mesh.h(mesh.topology.dim, cells).max(initial=0)), MPI.MAX)
