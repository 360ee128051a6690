"""Refuses a table or a saved field outside its range, and delta or random where they fail."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import entities_to_geometry

from fracfem.base.errors import InputError
from fracfem.base.messages import located
from fracfem.base.parallel import together
from fracfem.meshes import Domain
from fracfem.reader.document.contents import Document
from fracfem.reader.equations.unknowns import Unknown
from fracfem.reader.formulas.expression import AXES, DELTA, SPACE, Expr, walk
from fracfem.reader.formulas.given import lookups
from fracfem.reader.formulas.numeric import Point
from fracfem.reader.groups import Tags, cell_regions, facet_cells


class Use(NamedTuple):
    """The formulas of one key, and the facets on which they hold; without any, in all cells."""

    key: str
    formulas: tuple[Expr, ...]
    facets: Tags = ()


def uses_of(unknowns: Iterable[Unknown]) -> Iterator[Use]:
    """The formulas of the unknowns' equations, initial data and boundary conditions."""
    for unknown in unknowns:
        for name, formula in unknown.given.items():
            yield Use(f"{unknown.key}.{name}", (formula,))
        yield Use(f"{unknown.key}.equation", (unknown.equation.terms, *unknown.equation.flux))
        for kind, conditions in ("value", unknown.values), ("flux", unknown.inflows):
            for part, (tags, formula) in conditions.items():
                yield Use(f"{unknown.key}.boundary.{part}.{kind}", (formula,), tags)


def refuse_outside(uses: Iterable[Use], domain: Domain, end: float) -> None:
    """Try each lookup at the mesh's nodes, from t = 0 to `end`. Collective."""
    for key, formulas, facets in uses:
        for lookup, used in lookups.uses(formulas):
            points = _nodes(domain, facets) if (lookup.marks | used.marks) & SPACE else {"x": 0.0}
            with located(key), together(domain.mesh.comm):
                lookups.refuse_outside(lookup, used, points, end)


def refuse_misplaced_deltas(uses: Iterable[Use], method: Document, degree: int) -> None:
    """`degree` is the highest among the unknowns."""
    for key, formulas, facets in uses:
        if not any(DELTA in formula.marks for formula in formulas):
            continue
        if facets or key.endswith(("exact", "manufactured")):
            raise InputError(f"{key}: delta can stand only in an equation or in initial data")
        if method.get("form") == "h1-mixed":
            raise InputError(f"{key}: h1-mixed cannot take delta: use the form galerkin")
        if not key.endswith("equation") and method.get("initial", "l2") != "l2":
            raise InputError(
                f'{key}: delta has no values at nodes, and needs method.initial = "l2"'
            )
        if method.get("quadrature_degree", np.inf) < (least := 2 * degree + 2):
            raise InputError(f"{key}: delta needs a method.quadrature_degree of {least} or more")


def refuse_refined_noise(uses: Iterable[Use], refinement: str) -> None:
    """Refuse `random`, for the key or command `refinement` that compares several meshes."""
    for use in uses:
        if any(expr.kind == "random" for expr in walk(*use.formulas)):
            raise InputError(
                f"{refinement} cannot take {use.key}: random gives another field on each mesh. "
                "Save one from a short run, and use it through data.NAME.result"
            )


def _nodes(domain: Domain, facet_tags: Tags) -> Point:
    """This rank's nodes of those facets, or of all cells, each with the tag of its cell."""
    mesh, regions = domain.mesh, cell_regions(domain)
    nodes = mesh.geometry.dofmaps[0]
    if facet_tags:
        facets = domain.facets(facet_tags)
        regions = regions[facet_cells(domain, facets)]
        nodes = entities_to_geometry(mesh, mesh.topology.dim - 1, facets)
    axes = dict(zip(AXES, mesh.geometry.x[nodes.ravel()].T, strict=True))
    return axes | {"region": regions.repeat(nodes.shape[1])}
