"""The velocity that carries an unknown, and a warning of walls that it runs into."""

import warnings
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import compute_midpoints, entities_to_geometry
from numpy.typing import NDArray

from fracfem.base.errors import AccuracyWarning
from fracfem.base.parallel import Array
from fracfem.meshes import Domain
from fracfem.model.coordinates import off_axis
from fracfem.reader.equations.printing import part_names
from fracfem.reader.equations.unknowns import Unknown
from fracfem.reader.formulas.calculus import derivative
from fracfem.reader.formulas.expression import AXES, ZERO, Expr, add, substitute
from fracfem.reader.formulas.leaves import Field, fields
from fracfem.reader.formulas.numeric import evaluate
from fracfem.reader.formulas.time_operators import linearised
from fracfem.reader.groups import cell_regions, facet_cells

# Flow along a curved wall crosses its chords a little: less than this share of the top speed.
_GRAZING = 0.1
# Shares of the run at which the velocity is tried; irrational, to miss no periodic flow.
_TIMES = np.sqrt([0.0, 0.02, 0.15, 0.4, 0.7, 1.0])[:, None]
# A velocity that depends on an unknown is tried with the unknown this far above its start.
_SHIFT = 0.5


class Transport(NamedTuple):
    """The coefficients of one unknown in  ... + div(in_flux·u) + in_terms·grad(u) = div(K grad u).

    They are derivatives of the equation, summed over its time operators.
    """

    in_flux: list[Expr]
    in_terms: list[Expr]
    diffusivity: list[list[Expr]]

    @property
    def velocity(self) -> list[Expr]:
        return [a + b for a, b in zip(self.in_flux, self.in_terms, strict=True)]


def transport(unknown: Unknown, dimension: int) -> Transport:
    """Read the velocity and the diffusivity from the unknown's equation."""
    equation, axes = unknown.equation.map(linearised), range(dimension)
    own = [f for f in dict.fromkeys(equation.fields) if f.name == unknown.name]
    level = {f.expr(): ZERO for f in own if f.axes}  # so that k'(u)·grad(u) is no velocity
    flux = equation.flux or [ZERO] * dimension

    def slope(expr: Expr, along: tuple[int, ...]) -> Expr:
        return add(*(derivative(expr, f.expr()) for f in own if f.axes == along))

    return Transport(
        [ZERO if unknown.vector else substitute(-slope(q, ()), level) for q in flux],
        [substitute(slope(equation.terms, (axis,)), level) for axis in axes],
        [[slope(q, (axis,)) for axis in axes] for q in flux],
    )


def warn_of_walls(
    unknowns: list[Unknown], tested: dict[str, str], domain: Domain, coordinates: str, end: float
) -> None:
    """Under div(b*u), a part with no condition lets nothing out: warn if b points out there."""
    by_name = {unknown.name: unknown for unknown in unknowns}
    for unknown in unknowns:
        velocity = transport(unknown, domain.mesh.geometry.dim).in_flux
        sealed = set(domain.exterior) - by_name[tested[unknown.name]].value_tags - unknown.flux_tags
        if all(b is ZERO for b in velocity) or not sealed:
            continue
        speeds = [_speeds(velocity, by_name, domain, coordinates, t, end) for t in domain.exterior]
        outward, speed = np.max(domain.mesh.comm.allgather(speeds), axis=0).T
        leaves = outward > _GRAZING * speed.max()
        walls = [t for t, out in zip(domain.exterior, leaves, strict=True) if out and t in sealed]
        if walls:
            warnings.warn(
                f"{unknown.key}.boundary: the flow under div runs into {part_names(walls, domain)}"
                f", which has no condition and so is a wall where {unknown.name} piles up. For an "
                f'outlet give it flux = "-SPEED*{unknown.name}", with the outward speed; for a '
                "wall give it flux = 0",
                AccuracyWarning,
                stacklevel=1,
            )


def _speeds(
    velocity: list[Expr],
    unknowns: dict[str, Unknown],
    domain: Domain,
    coordinates: str,
    tag: int,
    end: float,
) -> tuple[float, float]:
    """The largest outward speed and the largest speed, at the midpoints of a tag's facets."""
    facets = off_axis(domain.facets([tag]), domain.mesh, coordinates)
    if not len(facets):
        return 0.0, 0.0
    midpoints, normals, regions = _facet_geometry(domain, facets)
    point: dict[str | Field, Array | float] = {"region": regions, "t": end * _TIMES}
    point.update(zip(AXES, midpoints.T, strict=True))
    for f in fields(*velocity):
        point[f] = evaluate(unknowns[f.name].initial, point) + _SHIFT if f == Field(f.name) else 0
        for tags, value in unknowns[f.name].values.values():
            if tag in tags and f == Field(f.name) and unknowns[f.name].vector:
                point[f] = evaluate(value, point)
    b = [evaluate(component, point) for component in velocity]
    outward = sum(component * n for component, n in zip(b, normals.T, strict=False))
    speed = np.sqrt(sum(component**2 for component in b))
    return float(np.nan_to_num(outward).max()), float(np.nan_to_num(speed).max())


def _facet_geometry(domain: Domain, facets: NDArray[np.int32]) -> tuple[Array, Array, Array]:
    """The midpoints of exterior facets, their outward normals, and the tags of their cells."""
    mesh, dimension = domain.mesh, domain.mesh.topology.dim
    mesh.topology.create_connectivity(dimension, dimension)
    cells = facet_cells(domain, facets)
    corners = mesh.geometry.x[entities_to_geometry(mesh, dimension - 1, facets)]
    midpoints = corners.mean(axis=1)
    # The normal is the vector from the cell's midpoint to the facet's, orthogonal to its edges.
    edges = corners[:, 1:dimension] - corners[:, :1]
    outward = midpoints - compute_midpoints(mesh, dimension, cells)
    frame, sizes = np.linalg.qr(np.concatenate([edges, outward[:, None]], axis=1).swapaxes(1, 2))
    return midpoints, frame[:, :, -1] * np.sign(sizes[:, -1, -1:]), cell_regions(domain)[cells]
