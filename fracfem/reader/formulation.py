"""The equations and quantities of a problem file, read on one mesh."""

from fracfem.base.errors import InputError
from fracfem.base.messages import located
from fracfem.meshes import Domain
from fracfem.model.coordinates import RADIAL_POWER
from fracfem.reader.data import checks
from fracfem.reader.equations.completion import complete
from fracfem.reader.equations.discretisation import Discretisation
from fracfem.reader.equations.unknowns import Unknown, read_unknowns
from fracfem.reader.formulas.scope import Scope
from fracfem.reader.groups import with_region_tags
from fracfem.reader.problem_file import ProblemFile
from fracfem.reader.quantities.formulas import QuantityReader
from fracfem.reader.samples import Samples


class Formulation:
    """The `unknowns` with their data, the weak `form`, `quantities` and `until`. Collective."""

    def __init__(self, file: ProblemFile, domain: Domain, samples: Samples) -> None:
        options, end = file.options, file.settings.end
        scope = Scope(
            with_region_tags(file.parameters, domain),
            file.document["unknowns"],
            domain.mesh.geometry.dim if file.has_mesh else 0,
            end,
            samples.inside,
            radial_power=RADIAL_POWER[options["mesh"].get("coordinates", "cartesian")],
            tables=file.data.tables,
            fields=file.data.fields,
            vectors=file.vectors,
        )
        scope.resolve()
        self.unknowns = read_unknowns(file.document["unknowns"], scope, domain)
        _check(self.unknowns, file, domain)
        complete(self.unknowns, scope, samples, domain)
        self.form = Discretisation(self.unknowns, file.degrees, options, domain, samples)

        reader = QuantityReader(options["output"].get("quantities", {}), scope, self.form, domain)
        self.quantities, until = reader.quantities, options["time"].get("until")
        with located("time.until"):
            self.until = reader.condition(until) if until else None
        checks.refuse_outside(reader.uses(), domain, end)
        file.refuse_unused_overrides(scope.used)


def _check(unknowns: list[Unknown], file: ProblemFile, domain: Domain) -> None:
    """Refuse formulas that the other keys, or the range of a table, do not allow."""
    options, uses = file.options, list(checks.uses_of(unknowns))
    operators = {f.operator.name for u in unknowns for f in u.fields if f.operator}
    if "order_intervals" in options["time"] and "distributed" not in operators:
        raise InputError("time.order_intervals would be ignored: no equation has distributed")
    checks.refuse_misplaced_deltas(uses, options["method"], max(file.degrees.values()))
    checks.refuse_outside(uses, domain, file.settings.end)
    if "tolerance" in options["mesh"]:
        checks.refuse_refined_noise(uses, "mesh.tolerance")
