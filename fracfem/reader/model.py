"""A problem file, checked and ready to solve."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracfem.base.errors import AccuracyWarning, InputError
from fracfem.base.messages import located, nearest, suggestion
from fracfem.base.parallel import together
from fracfem.meshes import Domain, coarsen_domain
from fracfem.model.coordinates import RADIAL_POWER
from fracfem.model.measures import Condition
from fracfem.model.problem import Problem
from fracfem.problems import catalog
from fracfem.reader import geometry
from fracfem.reader.adaptation import ChosenMesh
from fracfem.reader.data import checks
from fracfem.reader.data.section import DataSection, retire_displaced_sources
from fracfem.reader.document import conflicts, schema
from fracfem.reader.document.contents import Document, overridden, read, without_removed
from fracfem.reader.document.values import with_constants_evaluated
from fracfem.reader.equations.completion import complete
from fracfem.reader.equations.description import describe
from fracfem.reader.equations.discretisation import Discretisation
from fracfem.reader.equations.unknowns import read_unknowns
from fracfem.reader.formulas.scope import Scope
from fracfem.reader.formulas.tokens import canonical
from fracfem.reader.groups import with_region_tags
from fracfem.reader.orders import order_ranges
from fracfem.reader.quantities import QuantityReader
from fracfem.reader.samples import Samples
from fracfem.results.inputs import Source
from fracfem.results.measures.quantities import Quantities
from fracfem.results.output import Output
from fracfem.results.run import execute, states
from fracfem.results.solution import Solution, State
from fracfem.schemes.settings import Settings
from fracfem.stepping.accuracy.check import Meshes
from fracfem.stepping.events import Event
from fracfem.stepping.simulation import Simulation

type Overrides = Mapping[str, Any]
type Arguments = tuple[Problem, Settings, Problem | None, Output, Source, Condition | None]

# Ordinary differential equations are solved on one cell of unit size, where nothing varies.
_POINT_MESH: Document = {"box": [[0.0, 1.0]], "cells": 1}
_POINT_OUTPUT: Document = {"probes": [[0.0]], "fields": "none"}


def load(
    problem: str | os.PathLike[str],
    overrides: Overrides | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Model":
    """Read a problem file, or a shipped problem by name. Collective.

    `overrides` maps keys such as "time.steps" to new values; None removes a key.
    """
    found = None
    with together(comm):
        if comm.rank == 0:
            path = _find(Path(problem))
            found = read(path), path.absolute().parent
    document, folder = comm.bcast(found)
    return Model(document, folder, comm, overrides)


def from_document(
    document: Document, folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> "Model":
    """The model of a problem file's contents, whose paths are relative to `folder`. Collective."""
    return Model(document, Path(folder).absolute(), comm)


def _find(path: Path) -> Path:
    shipped = catalog.shipped()
    if not os.path.isfile(path) and str(path) in shipped:
        return shipped[str(path)]
    if os.path.exists(path):
        return path
    beside = [str(other) for other in path.parent.glob("*.toml")]
    match = nearest(str(path), [*beside, *shipped])
    advice = f"Did you mean {match}?" if match else "`fracfem list` names the shipped problems."
    raise InputError(f"there is no problem file or shipped problem {path}. {advice}")


class Model:
    """What `load` returns.

    `problem`, `coarse`, `settings`, `output` and `until` are what the engine takes. `document` is
    the file after overrides, and `files` the mesh and data files that it names. `options` holds the
    sections mesh, time, method and output with every constant formula evaluated. Unless it
    `has_mesh`, the equations are ordinary ones. `fit_keys` is the section fit, unchecked, and
    `folder` that in which the file's paths start. `vectors` names the vector unknowns.
    """

    domain: Domain
    _coarse_domain: Domain | None
    _samples: Samples
    _data: DataSection
    files: dict[str, Path]
    _chosen: ChosenMesh | None = None

    def __init__(
        self,
        document: Document,
        folder: Path,
        comm: MPI.Comm,
        overrides: Overrides | None = None,
        previous: "Model | None" = None,
    ) -> None:
        self.folder, self.comm = folder, comm
        self._written, changed = overridden(document, overrides or {})
        self._written = written = without_removed(self._written)
        schema.check_keys(written)
        schema.normalise_formulas(written)
        retire_displaced_sources(written.get("data", {}), changed)
        numbers, read_before = (
            Scope(written.get("parameters", {})),
            previous._data if previous else None,
        )
        self._data = DataSection(written.get("data", {}), folder, numbers, comm, read_before)
        constants = Scope(written.get("parameters", {}), tables=self._data.tables)
        self.options = schema.read_options(written, constants)
        conflicts.settle(written, self.options, changed)
        elements = schema.read_elements(written, constants)
        degree = self.options["method"].get("degree", 1)
        self._degrees = {name: keys.get("degree") or int(degree) for name, keys in elements.items()}
        self.vectors = [name for name, keys in elements.items() if keys.get("vector")]
        self.title = str(written.get("title", ""))
        self.has_mesh = bool(self.options["mesh"])
        self._read_settings()
        self._read_mesh(previous)
        used = numbers.used | constants.used | self._read_equations()
        _refuse_new_unused(document.get("parameters"), written.get("parameters", {}), used)

        self.document, self.files = with_constants_evaluated(written, self.options), {}
        self.fit_keys = self.document.pop("fit", {})  # no part of a run, so no resume depends on it
        if isinstance(self._geometry, geometry.MeshFile):
            keys, self.files = self._geometry.copies()
            self.document["mesh"] |= keys
        if self._data.document:
            self.document["data"] = self._data.document
            self.files |= self._data.files

    def _read_settings(self) -> None:
        time = {k: v for k, v in self.options["time"].items() if k in Settings.__annotations__}
        method = {k: v for k, v in self.options["method"].items() if k in Settings.__annotations__}
        with located("time"):
            self.settings = Settings(**time, **method)
        with located("output"):
            keys: Document = self.options["output"] | {"quantities": {}}
            self.output = Output(**keys)
            if not self.has_mesh:
                self.output = dataclasses.replace(self.output, **_POINT_OUTPUT)
            dataclasses.replace(self.settings, stops=self.output.stops(self.settings.end))

    def _read_mesh(self, previous: "Model | None") -> None:
        mesh, method = self.options["mesh"] or _POINT_MESH, self.options["method"]
        self._geometry: geometry.Box | geometry.MeshFile = geometry.geometry(
            mesh, method.get("two_grid", False), self.folder
        )
        is_mixed = method.get("form") == "h1-mixed"
        geometry.require_room(self.comm, self._geometry, self._degrees, self.vectors, is_mixed)
        if previous and previous._geometry == self._geometry:
            self.domain, self._coarse_domain = previous.domain, previous._coarse_domain
            self._samples = previous._samples
        else:
            self.domain, self._coarse_domain = self._geometry.domains(self.comm)
            self._samples = Samples(self.domain, refined=mesh.get("refine", 0) > 0)

    def _read_equations(self) -> set[str]:
        """Returns the names that the formulas use."""
        domain, samples, tables = self.domain, self._samples, self._written["unknowns"]
        parameters = with_region_tags(self._written.get("parameters", {}), domain)
        dimension = domain.mesh.geometry.dim if self.has_mesh else 0
        radial_power = RADIAL_POWER[self.options["mesh"].get("coordinates", "cartesian")]
        scope = Scope(
            parameters,
            tables,
            dimension,
            self.settings.end,
            samples.inside,
            radial_power=radial_power,
            tables=self._data.tables,
            fields=self._data.fields,
            vectors=self.vectors,
        )
        scope.resolve()
        self._unknowns = read_unknowns(tables, scope, domain)
        operators = {f.operator.name for u in self._unknowns for f in u.fields if f.operator}
        if "order_intervals" in self.options["time"] and "distributed" not in operators:
            raise InputError("time.order_intervals would be ignored: no equation has distributed")
        method = self.options["method"] | {"degree": max(self._degrees.values())}
        checks.refuse_misplaced_deltas(checks.uses_of(self._unknowns), method)
        checks.refuse_outside(checks.uses_of(self._unknowns), domain, self.settings.end)
        if "tolerance" in self.options["mesh"]:
            self.require_refinable("mesh.tolerance")
        complete(self._unknowns, scope, samples, domain)
        self._form = form = Discretisation(
            self._unknowns, self._degrees, self.options, domain, samples
        )
        self.problem = form.problem(domain)
        self.coarse = form.problem(self._coarse_domain) if self._coarse_domain else None
        self._read_quantities(scope)
        return scope.used

    def _read_quantities(self, scope: Scope) -> None:
        formulas, until = (
            self.options["output"].get("quantities", {}),
            self.options["time"].get("until"),
        )
        reader = QuantityReader(formulas, scope, self._form, self.domain, self.has_mesh)
        self.output = dataclasses.replace(self.output, quantities=reader.quantities)
        with located("time.until"):
            self.until = reader.condition(until) if until else None
        uses = (checks.Use("output.quantities", (e,), facets) for e, facets in reader.expressions())
        checks.refuse_outside(uses, self.domain, self.settings.end)

    def replace(self, overrides: Overrides) -> "Model":
        """A model with some keys changed, on the same meshes if none of theirs is. Collective."""
        return Model(self._written, self.folder, self.comm, overrides, self)

    def explain(self) -> str:
        """The weak form of each equation, and the condition on each part of the boundary."""
        return describe(self._form, self.domain if self.has_mesh else None)

    def require_refinable(self, by: str) -> None:
        """Refuse a problem whose data change with the mesh. `by` names what would refine it."""
        checks.refuse_refined_noise(checks.uses_of(self._unknowns), by)

    def order_ranges(self) -> dict[str, tuple[float, float]]:
        """The valid range of each parameter that sets the order of a time operator."""
        return order_ranges(self._unknowns, self.settings.scheme)

    def solve(self, out: str | os.PathLike[str] | None = None, **output: Any) -> Solution:
        """Run to the end, writing to the folder `out` if given. Keywords are `Output`'s."""
        model, options = self._prepared(out, output)
        return execute(*model._arguments(options), model._meshes())

    def steps(self, out: str | os.PathLike[str] | None = None, **output: Any) -> Iterator[State]:
        """The state at t = 0 and after each step."""
        model, options = self._prepared(out, output)
        if shortfall := model._meshes().shortfall:
            warnings.warn(shortfall, AccuracyWarning, stacklevel=2)
        return states(*model._arguments(options))

    def adapted(self, **output: Any) -> "Model":
        """The model on the mesh that `mesh.tolerance` asks for; itself, without that key.

        Keywords are `Output`'s: the tolerance holds at its `times`. Collective.
        """
        if "tolerance" not in self.options["mesh"] or self._chosen:
            return self
        options, pilot = dataclasses.replace(self.output, **output), self

        def build(domain: Domain) -> Problem:
            nonlocal pilot
            pilot = self._on(domain)
            return pilot.problem

        def until(run: Simulation) -> Event | None:
            return Quantities(run, {}, pilot.until).until if pilot.until else None

        settings = dataclasses.replace(self.settings, stops=options.stops(self.settings.end))
        tolerance = self.options["mesh"]["tolerance"]
        is_two_grid = self.coarse is not None
        chosen = ChosenMesh.of(build, until, self.domain, settings, tolerance, options, is_two_grid)
        model = self._on(chosen.adapted.domain, chosen.adapted.coarse)
        model._chosen, model.files = chosen, {**self.files, **chosen.files}
        return model

    def _on(self, domain: Domain, coarse: Domain | None = None) -> "Model":
        model = copy.copy(self)
        model.domain, model._coarse_domain = domain, coarse or self._coarse_domain
        model._read_equations()
        return model

    def _prepared(self, out: Any, changes: dict[str, Any]) -> tuple["Model", Output]:
        changes = {"directory": out} | changes
        model = self.adapted(**changes)
        return model, dataclasses.replace(model.output, **changes)

    def _arguments(self, output: Output) -> Arguments:
        source = self.document, self.files
        return self.problem, self.settings, self.coarse, output, source, self.until

    def _meshes(self) -> Meshes:
        def coarser() -> Iterator[Problem]:
            domain: Domain | None = self.domain
            while domain and (domain := coarsen_domain(domain)):
                yield self._form.problem(domain)

        meshes = Meshes(coarser, matters=self.has_mesh)
        return self._chosen.described(meshes) if self._chosen else meshes


def _refuse_new_unused(before: Any, after: Document, used: set[str]) -> None:
    """An override of a misspelt parameter must not pass for a new one."""
    known = list(before) if isinstance(before, dict) else []
    for name in after:
        if name not in known and canonical(name) not in used:
            raise InputError(f"the problem has no parameter {name}. {suggestion(name, known)}")
