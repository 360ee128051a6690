"""The warnings of the error checks. Each gives the estimated error, and a remedy."""

from collections.abc import Sequence

import numpy as np
from ufl.classes import GeometricCellQuantity, SpatialCoordinate

from fracfem.base.parallel import Array
from fracfem.model.symbolic.expressions import is_leaf, leaf_parts, leaves, nodes, scalar_of
from fracfem.model.symbolic.separation import ONE, Factors, Separation
from fracfem.model.symbolic.symbols import StateFunction
from fracfem.model.weak_form import WeakForm
from fracfem.stepping.accuracy.comparison import Sample
from fracfem.stepping.failure import StepError
from fracfem.stepping.simulation import Simulation

_FINER_MESH = "Use more cells or a higher method.degree, or give mesh.tolerance"
_FINER_STEPS = "Use more steps, or the scheme auto with a tolerance"


def of_time(run: Simulation, samples: Sequence[Sample], errors: Array | None) -> str:
    """For a large error in time. `errors` has a row a sample; None if the companion failed."""
    finding = "the run fails when its steps are halved, so its error in time may be large"
    if errors is not None:
        finding = _finding("time", run, samples, errors)
    if run.settings.steps:
        return f"{finding}. {_FINER_STEPS}"
    remedy = "Lower time.tolerance"
    if run.settings.tightening < 1:
        remedy = (
            "Solving again with shorter steps did not mend that: the solution may be chaotic or "
            "unstable, or rounding errors may limit it"
        )
    return f"{finding}, and the tolerance is {run.settings.tolerance:g}. {remedy}"


def of_regrowth(run: Simulation, samples: Sequence[Sample], errors: Array) -> str:
    """For a field that died away and grew again. `errors` has a row for each sample of that."""
    return (
        f"{_finding('time', run, samples, errors)}: it has grown again from values too small for "
        "the steps to follow, so all that comes later may be wrong. Solve for its logarithm"
    )


def of_hidden_data(time: float) -> str:
    """For given steps that are too long for the data."""
    return (
        f"a source, coefficient or boundary value changes too fast near t = {time:.4g} for the "
        f"steps to follow, so the error in time may be large. {_FINER_STEPS}"
    )


def of_space(
    run: Simulation, samples: Sequence[Sample], errors: Array | None, is_outdated: bool
) -> str:
    """For a large error in space. `errors` has a row for each of the last samples, or is None if
    the companion failed. The mesh `is_outdated` if it was chosen before the run was extended."""
    finding = "the run fails with elements of a higher degree, so its error in space may be large"
    if errors is not None:
        finding = _finding("space", run, samples[-len(errors) :], errors)
    remedy = _FINER_MESH
    if is_outdated:
        remedy = "mesh.tolerance chose it for an earlier part of the run, so solve again from t = 0"
    if len(run.spaces) > 1:
        remedy += ". Two-grid adds to this error if its coarse mesh is too coarse"
    return f"the mesh is too coarse: {finding}. {remedy}{_for_advection(run)}"


def of_failure(run: Simulation, errors: Array, error: StepError) -> str:
    """For a run that failed, of which `run` is the first half."""
    return (
        f"the mesh does not resolve the solution: by t = {run.time:.4g} its error in space is "
        f"about {_share(errors.max())}. {_FINER_MESH}{_for_advection(run)}. That may be why {error}"
    )


def _finding(kind: str, run: Simulation, samples: Sequence[Sample], errors: Array) -> str:
    row, column = map(int, np.unravel_index(np.argmax(errors), errors.shape))
    name, share = run.space.names[run.fine.judged_fields[column]], _share(errors.max())
    return (
        f"the error in {kind} of {name} is about {share} of its size at t = {samples[row].time:.4g}"
    )


def _share(error: float) -> str:
    return f"{error:.0e}" if error < 0.01 else f"{100 * min(error, 1):.2g}%".replace("1e+02", "100")


def _for_advection(run: Simulation) -> str:
    """Advice for an equation with advection. One that reads the cells' shape is stabilised."""
    weak, separate = run.fine.weak, Separation()
    is_stabilised = any(
        isinstance(node, GeometricCellQuantity) and not isinstance(node, SpatialCoordinate)
        for node in nodes(weak.form)
    )
    cells = weak.form.integrals_by_type("cell")
    terms = (term for integral in cells for term in separate(scalar_of(integral.integrand())))
    if is_stabilised or not any(_is_advection(term, weak) for term in terms):
        return ""
    return '. If advection dominates, also set method.stabilisation = "supg"'


def _is_advection(term: Factors, weak: WeakForm) -> bool:
    """Whether a term is like b·∇u v or u b·∇v, for a component u and its own test function v.

    For a vector only u·∇u v counts, since hoop stresses give linear terms of both shapes.
    """
    _, component, on_v = leaf_parts(term.test)
    parts = map(leaf_parts, leaves(term.state))
    own = [axes for f, index, axes in parts if isinstance(f, StateFunction) and index == component]
    if term.test is ONE or not own or any(own) == bool(on_v):
        return False
    is_vector = bool(weak.space.elements[weak.field_of(component)].reference_value_shape)
    return not (is_vector and (on_v or is_leaf(term.state)))
