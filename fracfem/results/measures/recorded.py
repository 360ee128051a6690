"""The numbers that are taken from the solution at each time level."""

import numpy as np

from fracfem.base.errors import InputError
from fracfem.model.measures import Condition
from fracfem.results.measures.norms import Errors, Integrals, Norms
from fracfem.results.measures.probes import Probes
from fracfem.results.measures.quantities import Quantities
from fracfem.results.output import Output
from fracfem.results.series import Series
from fracfem.results.storage.files import JsonTable
from fracfem.stepping.simulation import Simulation


class Measures:
    """Probes, integrals, quantities and errors. Collective, except `latest` and `mark`."""

    def __init__(self, sim: Simulation, output: Output, until: Condition | None) -> None:
        self._sim, self._points = sim, [list(point) for point in output.probes]
        self._every_step = output.errors == "every-step"
        self._errors = Errors(sim)
        self._integrals = Integrals(sim.space, sim.problem.coordinates)
        self._probes = Probes(sim.space, np.array(self._points)) if self._points else None
        self._names = list(output.quantities)
        self.quantities = Quantities(sim, output.quantities, until)
        self._values: JsonTable = {"probes": {}, "integrals": {}, "quantities": {}}
        self._with_vectors = True
        self._norms: Norms = {}
        self._largest: Norms = {}

    def check_columns(self, mark: JsonTable) -> None:
        """Refuse to resume a series that has other columns."""
        saved = mark["probes"], mark["every_step"], mark.get("quantities", [])
        if saved != (self._points, self._every_step, self._names):
            raise InputError(
                "a resumed run must keep its probes, its quantities and its errors option, for "
                "they are the columns of its series"
            )

    def begin(self, mark: JsonTable | None) -> list[float]:
        """Start the series, from a checkpoint's mark if there is one. Returns the present row."""
        if mark is not None:
            self._largest = mark["largest"]
            self._with_vectors = mark.get("vector_probes", False)  # version 0.1 had none
        row = self.take()
        probes, integrals = self._values["probes"], self._values["integrals"]
        self.series = Series(
            ["t"]
            + [
                ".".join(map(str, ("probes", name, *index)))
                for name, values in probes.items()
                for index in np.ndindex(values.shape)
            ]
            + [f"integrals.{name}" for name in integrals]
            + [f"quantities.{name}" for name in self._names]
            + [f"errors.{name}.{norm}" for name, norms in self._norms.items() for norm in norms]
        )
        return row

    def take(self) -> list[float]:
        """The row of the series for the present state."""
        u, row = self._sim.u, [float(self._sim.time)]
        probes = self._probes(u) if self._probes else {}
        probes = {name: v for name, v in probes.items() if v.ndim == 1 or self._with_vectors}
        for values in probes.values():
            row += values.ravel().tolist()
        integrals = self._integrals(u)
        row += map(float, integrals.values())
        quantities = self.quantities.at()
        row += quantities.values()
        self._values = {"probes": probes, "integrals": integrals, "quantities": quantities}
        if self._every_step:
            self._norms = self._errors.measure()
            for name, norms in self._norms.items():
                largest = self._largest.setdefault(name, {})
                for norm, value in norms.items():
                    row.append(float(value))
                    # fmax: an exact solution may have no value at t = 0
                    largest[norm] = float(np.fmax(largest.get(norm, value), value))
        return row

    def conclude(self) -> None:
        """Measure the errors of the last state."""
        if not self._every_step:
            self._norms = self._errors.measure()

    def latest(self) -> JsonTable:
        errors = {
            name: norms | {f"{norm}_max": v for norm, v in self._largest.get(name, {}).items()}
            for name, norms in self._norms.items()
        }
        return {**self._values, "errors": errors}

    def mark(self) -> JsonTable:
        columns: JsonTable = {"probes": self._points, "every_step": self._every_step}
        columns["vector_probes"] = self._with_vectors
        return columns | {"quantities": self._names, "largest": self._largest}

    def close(self) -> None:
        if self._probes is not None:
            self._probes.close()
