"""`load` and `Model`: a problem file, checked and ready to solve."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracfem.base.errors import AccuracyWarning
from fracfem.base.parallel import together
from fracfem.meshes import Domain, coarsen_domain
from fracfem.model.measures import Condition
from fracfem.model.problem import Problem
from fracfem.reader.adaptation import ChosenMesh, choose_mesh
from fracfem.reader.data import checks
from fracfem.reader.document.contents import Document, Overrides, read
from fracfem.reader.equations.description import describe
from fracfem.reader.formulation import Formulation
from fracfem.reader.orders import order_ranges
from fracfem.reader.problem_file import ProblemFile, find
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

type RunArguments = tuple[Problem, Settings, Problem | None, Output, Source, Condition | None]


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
            path = find(Path(problem))
            found = read(path), path.absolute().parent
    document, folder = comm.bcast(found)
    return Model(document, folder, comm, overrides)


def from_document(
    document: Document, folder: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> "Model":
    """The model of a problem file's contents, whose paths are relative to `folder`. Collective."""
    return Model(document, Path(folder).absolute(), comm)


class Model:
    """A problem file on its mesh. Make one with `load`.

    `problem`, `coarse`, `settings`, `output` and `until` are the arguments of a run. `document` is
    the file after overrides, and `files` the mesh and data files that it names. `options` holds the
    sections mesh, time, method and output with every constant formula evaluated. Unless it
    `has_mesh`, the equations are ordinary ones. `fit_keys` is the section fit, unchecked, and
    `folder` that in which the file's paths start. `vectors` names the vector unknowns.
    """

    domain: Domain
    _file: ProblemFile
    _coarse_domain: Domain | None
    _samples: Samples
    _chosen: ChosenMesh | None = None

    def __init__(
        self,
        document: Document,
        folder: Path,
        comm: MPI.Comm,
        overrides: Overrides | None = None,
        previous: "Model | None" = None,
    ) -> None:
        earlier = previous._file if previous else None
        self._file = file = ProblemFile(document, overrides or {}, folder, comm, earlier)
        self.folder, self.comm, self.title = folder, comm, str(file.document.get("title", ""))
        self.options, self.settings, self.output = file.options, file.settings, file.output
        self.has_mesh, self.vectors = file.has_mesh, file.vectors
        self.fit_keys = copy.deepcopy(file.document.get("fit", {}))
        if previous and previous._file.geometry == file.geometry:
            self._samples = previous._samples
            self._formulate(previous.domain, previous._coarse_domain)
        else:
            fine, coarse = file.geometry.domains(comm)
            self._samples = Samples(fine, refined=self.options["mesh"].get("refine", 0) > 0)
            self._formulate(fine, coarse)
        self.document, self.files = file.for_results()

    def _formulate(self, domain: Domain, coarse: Domain | None) -> None:
        self.domain, self._coarse_domain = domain, coarse
        self._formulation = formulation = Formulation(self._file, domain, self._samples)
        self.problem = formulation.form.problem(domain)
        self.coarse = formulation.form.problem(coarse) if coarse else None
        self.output = dataclasses.replace(self.output, quantities=formulation.quantities)
        self.until = formulation.until

    def replace(self, overrides: Overrides) -> "Model":
        """A model with some keys changed, on the same meshes if none of theirs is. Collective."""
        return Model(self._file.document, self.folder, self.comm, overrides, self)

    def explain(self) -> str:
        """The weak form of each equation, and the condition on each part of the boundary."""
        return describe(self._formulation.form, self.domain if self.has_mesh else None)

    def require_refinable(self, by: str) -> None:
        """Refuse a problem whose data change with the mesh. `by` names what would refine it."""
        checks.refuse_refined_noise(checks.uses_of(self._formulation.unknowns), by)

    def order_ranges(self) -> dict[str, tuple[float, float]]:
        """The valid range of each parameter that sets the order of a time operator."""
        return order_ranges(self._formulation.unknowns, self.settings.scheme)

    def solve(self, out: str | os.PathLike[str] | None = None, **output: Any) -> Solution:
        """Run to the end, writing to the folder `out` if given. Keywords are `Output`'s."""
        arguments, meshes = self._prepare({"directory": out} | output)
        return execute(*arguments, meshes)

    def steps(self, out: str | os.PathLike[str] | None = None, **output: Any) -> Iterator[State]:
        """The state at t = 0 and after each step."""
        arguments, meshes = self._prepare({"directory": out} | output)
        if meshes.shortfall:
            warnings.warn(meshes.shortfall, AccuracyWarning, stacklevel=2)
        return states(*arguments)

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
        tolerance, is_two_grid = self.options["mesh"]["tolerance"], self.coarse is not None
        chosen = choose_mesh(build, until, self.domain, settings, tolerance, options, is_two_grid)
        model = self._on(chosen.adapted.domain, chosen.adapted.coarse)
        model._chosen, model.files = chosen, self.files | chosen.files
        return model

    def _on(self, domain: Domain, coarse: Domain | None = None) -> "Model":
        model = copy.copy(self)
        model._formulate(domain, coarse or self._coarse_domain)
        return model

    def _prepare(self, changes: Document) -> tuple[RunArguments, Meshes]:
        """Choose the mesh, and return what a run takes. `changes` are to the output."""
        model = self.adapted(**changes)
        output, source = dataclasses.replace(model.output, **changes), (model.document, model.files)
        meshes = Meshes(model._coarser_problems, matters=self.has_mesh)
        arguments = model.problem, model.settings, model.coarse, output, source, model.until
        return arguments, model._chosen.with_estimates(meshes) if model._chosen else meshes

    def _coarser_problems(self) -> Iterator[Problem]:
        domain: Domain | None = self.domain
        while domain and (domain := coarsen_domain(domain)):
            yield self._formulation.form.problem(domain)
