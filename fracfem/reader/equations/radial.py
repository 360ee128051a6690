"""The axis r = 0 of cylindrical and spherical coordinates, which a mesh takes for a boundary."""

import warnings

import numpy as np
from numpy.typing import NDArray

from fracfem.base.errors import AccuracyWarning, InputError
from fracfem.base.messages import located
from fracfem.meshes import Domain
from fracfem.model.coordinates import check_coordinates, off_axis
from fracfem.reader.equations.unknowns import Unknown
from fracfem.reader.formulas.expression import walk


def axis_tags(domain: Domain, coordinates: str) -> set[int]:
    """Check the mesh, and return the tags whose facets all lie on the axis. Collective."""
    if coordinates == "cartesian":
        return set()
    with located("mesh.coordinates"):
        check_coordinates(domain.mesh, coordinates)
    mesh = domain.mesh
    counts = {t: len(off_axis(domain.facets([t]), mesh, coordinates)) for t in domain.exterior}
    return {tag for tag, count in counts.items() if not mesh.comm.allreduce(count)}


def axis_facets(domain: Domain, coordinates: str) -> NDArray[np.int32] | None:
    """This rank's facets on the axis, or None if the mesh does not reach it. Collective."""
    outer = domain.facets(domain.exterior)
    facets = np.setdiff1d(outer, off_axis(outer, domain.mesh, coordinates))
    return facets if domain.mesh.comm.allreduce(len(facets)) else None


def leave_out_axis(unknown: Unknown, axis: set[int]) -> None:
    """Take the axis out of the part `all`, refuse a flux through it, and warn of a value on it."""
    for conditions in unknown.values, unknown.inflows:
        if "all" in conditions and axis:
            tags, formula = conditions["all"]
            conditions["all"] = tuple(tag for tag in tags if tag not in axis), formula
            if axis >= set(tags):
                del conditions["all"]
    for part, (tags, inflow) in unknown.inflows.items():
        if axis >= set(tags) and inflow.value != 0 and "manufactured" not in unknown.given:
            raise InputError(
                f"{unknown.key}.boundary.{part}.flux: {part} lies at r = 0 and has no area. Start "
                "the mesh at the radius of the well or wire"
            )
    for part, (tags, _) in unknown.values.items():
        if axis and axis >= set(tags) and _ignores_axis(unknown):
            warnings.warn(
                f"{unknown.key}.boundary.{part}.value: {part} lies at r = 0 and has no area, so "
                "the effect of a value there depends on the mesh. Remove it, or start the mesh at "
                "the radius of the well or wire",
                AccuracyWarning,
                stacklevel=1,
            )


def _ignores_axis(unknown: Unknown) -> bool:
    """Whether diffusion alone decides u at r = 0. A term like u/r², as in a swirl, makes it 0."""
    equation = unknown.equation
    is_singular = any(
        expr.kind == "power" and "x" in expr.marks and expr.args[1].value < 0
        for expr in walk(equation.terms, *equation.flux)
    )
    return bool(equation.flux) and not (is_singular or unknown.vector or unknown.exact)
