"""Checks on the cells of a mesh file: errors for unusable cells, warnings for likely mistakes."""

import warnings

import numpy as np

from fracfem.base.errors import AccuracyWarning, InputError
from fracfem.base.parallel import Array
from fracfem.meshes.files.contents import Contents, place
from fracfem.meshes.node_order import DIMENSIONS, lagrange, lattice

# A cell is flat if its unit tangents span less volume than this.
_FLAT_CELL = 1e-10
# Facets coincide if their midpoints agree to this share of the mesh's extent.
_SAME_PLACE = 1e-9


def check_jacobians(shape: str, degree: int, nodes: Array) -> None:
    """Refuse flat cells, and those whose Jacobian changes sign. Units do not matter."""
    dim = DIMENSIONS[shape]
    points = lattice(shape, degree) / degree
    points = 0.95 * points + 0.05 * points.mean(axis=0)  # a straight angle at a corner does no harm
    if len(points) == dim + 1:
        points = points[:1]
    relative = nodes - nodes[:, :1]
    bad = np.zeros(len(nodes), dtype=bool)
    first = None
    for slopes in lagrange(shape, degree).tabulate(1, points)[1:].transpose(1, 0, 2):
        tangents = slopes @ relative
        lengths = np.linalg.norm(tangents, axis=2, keepdims=True)
        tangents /= np.where(lengths > 0, lengths, 1)
        first = tangents if first is None else first
        if nodes.shape[2] == dim:
            bad |= np.linalg.det(tangents) * np.sign(np.linalg.det(first)) < _FLAT_CELL
        else:
            bad |= np.linalg.svd(tangents, compute_uv=False)[:, -1] < _FLAT_CELL
    if bad.any():
        raise InputError(
            f"the cell at {place(nodes[bad.argmax()].mean(axis=0))} is flat or folded "
            f"({bad.sum()} in all). Mesh it again; for curved cells, set Mesh.HighOrderOptimize = 2"
        )


def warn_if_cut_short(contents: Contents) -> None:
    """Warn of unused nodes in an open-ended file, where nothing else shows that cells are lost."""
    if not contents.open_ended:
        return
    used = np.concatenate([block.nodes.ravel() for block in contents.blocks])
    if len(unused := np.flatnonzero(np.bincount(used, minlength=len(contents.points)) == 0)):
        _warn(
            f"the mesh file may be cut short: no element uses {len(unused)} of its nodes, such as "
            f"that at {place(contents.points[unused[0]])}. If it is whole, remove those nodes"
        )


def warn_of_closed_surface() -> None:
    _warn(
        "the mesh is a closed curve or surface. If you meant what it encloses, put that in a "
        "physical group too: Gmsh saves nothing else"
    )


def warn_if_unjoined(centres: Array) -> None:
    """Warn if two boundary facets have one midpoint: their cells touch but share no nodes."""
    if len(centres) < 2:
        return
    steps = np.rint((centres - centres[0]) / (np.ptp(centres, axis=0).max() or 1) / _SAME_PLACE)
    _, index, counts = np.unique(steps, axis=0, return_index=True, return_counts=True)
    if counts.max() > 1:
        _warn(
            f"cells touch at {place(centres[index[counts.argmax()]])} without sharing nodes, so "
            "nothing flows between them. Unless that is a slit, join the pieces (in Gmsh: "
            "Coherence, or BooleanFragments)"
        )


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)
