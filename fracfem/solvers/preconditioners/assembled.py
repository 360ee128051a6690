"""Preconditioners that PETSc builds from the assembled Jacobian, and that are kept."""

from petsc4py import PETSc

import numpy as np

from fracfem.assembly.arrays import Indices
from fracfem.base.parallel import Array, total
from fracfem.model.spaces.rigid import node_dofs, rigid_motions, vector_fields
from fracfem.model.spaces.space import Space
from fracfem.solvers.drift import SAME, drift
from fracfem.solvers.options import OptionValue, PetscOptions, new_prefix, petsc_options
from fracfem.solvers.preconditioners.jacobian import Jacobian
from fracfem.solvers.system import StageSystem

FACTORS, MULTIGRID, BLOCKS, PIVOTED, CUSTOM = (
    "kept factors",
    "multigrid",
    "block triangular",
    "kept factors (MUMPS)",
    "petsc_options",
)
_PIVOTING = {"mumps": PIVOTED, "superlu_dist": "kept factors (SuperLU_DIST)"}
_LARGEST_DRIFT = 8.0  # of a weight: old factors misjudge an error by up to this factor
_LARGEST_REPEATED = 40_000  # dofs up to which each rank factorising alone beats a parallel solver
_LARGEST_FACTORED = {2: 600_000, 3: 20_000}  # dofs from which algebraic multigrid is faster
_AMG_SETUP = 25.0  # in iterations
_NONLINEAR_RENEWAL = 2.0  # the Jacobian is then assembled too, and its factors are seldom symmetric
_NEGLIGIBLE_COST = 3.0  # in iterations: factors this cheap are renewed for any change of a weight


def pivoting_package() -> str:
    """The best parallel direct solver that this PETSc was built with, or "" if it has none."""
    return next(filter(PETSc.Sys.hasExternalPackage, _PIVOTING), "")


def missing_pivoting() -> str:
    """What to add to the message of a failed solve."""
    return "" if pivoting_package() else " (this PETSc lacks MUMPS, whose pivoting might help)"


def factors_are_cheap(size: int, space: Space) -> bool:
    """Whether sparse factors beat multigrid."""
    dim = space.mesh.topology.dim
    if dim == 2 and space.comm.size > 1:
        return size <= _LARGEST_REPEATED
    return dim == 1 or size <= _LARGEST_FACTORED[dim]


class Assembled:
    """The PETSc preconditioner that `name` stands for, or that the `custom` options describe."""

    follows_weights = is_unreliable = False

    def __init__(self, system: StageSystem, name: str, custom: PetscOptions) -> None:
        self._system, self._space, self.name, self._custom = system, system.space, name, custom
        self._kind = name
        if name == PIVOTED:
            self.name = _PIVOTING.get(pivoting_package(), "kept factors (shifted)")
        self._jacobian = Jacobian(system)
        self._x, self._y = self._jacobian.matrix.createVecs()
        self._pc: PETSc.PC | None = None
        self._prefix = new_prefix()
        self._options: dict[str, OptionValue] = {}
        self._operator: PETSc.Mat | None = None
        self.used_options: set[str] = set()
        size, dim = self._space.size, self._space.mesh.topology.dim
        # In iterations: a factorisation outgrows a solve by n^(1/2) in 2D, and n^(2/3) in 3D.
        factoring: float = 2 + (0, size**0.5 / 8, size ** (2 / 3) / 15)[dim - 1]
        if dim > 1 and not system.is_linear:
            factoring *= _NONLINEAR_RENEWAL
        self.renewal_cost = _AMG_SETUP if name == MULTIGRID else factoring

    @property
    def is_exact(self) -> bool:
        """Whether one application solves the present system."""
        direct = self._kind == FACTORS or self.name in _PIVOTING.values()
        return direct and not self._system.remainders and not self._drifted(SAME)

    def follow(self) -> bool:
        """Whether it is still near enough to the Jacobian to measure errors by."""
        return not self._drifted(SAME if self._is_cheap else _LARGEST_DRIFT)

    @property
    def _is_cheap(self) -> bool:
        return self.renewal_cost < _NEGLIGIBLE_COST

    def _drifted(self, factor: float) -> bool:
        return drift(self._weights, self._system.weights) > factor

    def renew(self) -> None:
        self._build(with_remainder=True)

    def _assemble(self, with_remainder: bool) -> None:
        self._jacobian.assemble(with_remainder)
        self._weights = self._system.weights

    def _build(self, with_remainder: bool) -> None:
        self._assemble(with_remainder)
        options, matrix = self._choose(), self._jacobian.matrix
        if self._pc is not None and options == self._options and matrix is self._operator:
            self._pc.setUp()
            return
        if self._pc is not None:
            self._pc.destroy()
        self._pc = PETSc.PC().create(self._space.comm)
        self._options, self._operator = options, matrix
        self._pc.setOptionsPrefix(self._prefix)
        self._pc.setOperators(matrix)
        with petsc_options(self._prefix, options) as self.used_options:
            self._describe(self._pc)
            self._pc.setUp()
            self.apply(np.zeros(self._space.owned), np.zeros(self._space.owned))  # inner set-up

    def apply(self, residual: Array, out: Array) -> None:
        gauge = self._system.gauge
        residual = gauge.balanced(residual) if gauge.fields else residual
        np.multiply(residual, self._jacobian.scale, out=self._x.array)
        self._apply_scaled()
        np.multiply(self._y.array_r, self._jacobian.scale, out=out)
        out[self._system.boundary.dofs] = 0
        if gauge.fields:
            out -= gauge.means(out)

    def _apply_scaled(self) -> None:
        assert self._pc is not None
        try:
            self._pc.apply(self._x, self._y)
        except PETSc.Error:
            if self._kind == CUSTOM:
                raise
            self._y.set(np.nan)  # the factors are singular

    def _choose(self) -> dict[str, OptionValue]:
        if self._kind == CUSTOM:
            return dict(self._custom)
        if self._kind == MULTIGRID:
            return algebraic_multigrid(self._space.mesh.topology.dim)
        if self._kind == PIVOTED:
            return self._pivoted("lu")
        if self._kind == FACTORS:
            # For cheap factors, the test of symmetry costs more than Cholesky's method saves.
            symmetric = not self._is_cheap and self._jacobian.is_symmetric()
            return self._factors(symmetric, self._space.size)
        options: dict[str, OptionValue] = {
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "multiplicative",
        }
        for field, count in enumerate(self._space.counts):
            lagrange = self._space.is_lagrange(field)
            block = algebraic_multigrid(self._space.mesh.topology.dim)
            if not lagrange or factors_are_cheap(int(count), self._space):
                block = self._factors(self._jacobian.is_symmetric(field), count)
            options |= {f"fieldsplit_{field}_{key}": value for key, value in block.items()}
            options[f"fieldsplit_{field}_ksp_type"] = "preonly"
        return options

    def _factors(self, symmetric: bool, size: float) -> dict[str, OptionValue]:
        """Small factors are repeated on each rank: MUMPS would spend its time on messages."""
        kind = "cholesky" if symmetric else "lu"
        own: dict[str, OptionValue] = {"pc_type": kind, "pc_factor_mat_ordering_type": "nd"}
        if self._space.comm.size == 1:
            return own
        if size > _LARGEST_REPEATED and pivoting_package():
            return self._pivoted(kind)
        return _on_each_rank(own)

    def _pivoted(self, kind: str) -> dict[str, OptionValue]:
        """Without a package that pivots, zero pivots are shifted, and GMRES makes up for it."""
        package = pivoting_package()
        if package == "mumps":
            # Pivoting may need twice the workspace that its analysis predicts.
            return {
                "pc_type": kind,
                "pc_factor_mat_solver_type": package,
                "mat_mumps_icntl_14": 100,
            }
        if package:
            return {"pc_type": "lu", "pc_factor_mat_solver_type": package}
        return _on_each_rank({"pc_type": "lu", "pc_factor_shift_type": "nonzero"})

    def _describe(self, pc: PETSc.PC) -> None:
        pc.setFromOptions()
        space, matrix = self._space, self._jacobian.matrix
        vectors = vector_fields(space)
        if pc.getType() == "gamg" and vectors and not space.is_mixed:
            modes = rigid_body_modes(space, 0, np.arange(space.owned))
            matrix.setNearNullSpace(modes)
            modes.destroy()
        if pc.getType() != "fieldsplit":
            return
        # Fluxes come first: in h1-mixed only the reaction term ties them to u.
        for field in sorted(range(len(self._space.names)), key=self._space.is_lagrange):
            dofs = node_dofs(space, field).ravel() if field in vectors else space.field_dofs[field]
            indices = PETSc.IS().createGeneral(self._jacobian.rows_of(dofs), comm=space.comm)
            if field in vectors:
                indices.setBlockSize(space.mesh.geometry.dim)
                indices.compose("nearnullspace", modes := rigid_body_modes(space, field, dofs))
                modes.destroy()
            pc.setFieldSplitIS((str(field), indices))
            indices.destroy()

    def close(self) -> None:
        if self._pc is not None:
            self._pc.destroy()
        self._x.destroy()
        self._y.destroy()
        self._jacobian.close()


def _on_each_rank(options: PetscOptions) -> dict[str, OptionValue]:
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}


def rigid_body_modes(space: Space, field: int, dofs: Indices) -> PETSc.NullSpace:
    """The motions that algebraic multigrid must keep on its coarse levels, at these owned dofs."""
    modes = np.array([motion[dofs] for motion in rigid_motions(space, field).values()])
    sizes, mixtures = np.linalg.eigh(total(space.comm, modes @ modes.T))
    orthonormal = (mixtures / np.sqrt(sizes)).T @ modes
    vectors = [PETSc.Vec().createMPI((len(dofs), None), comm=space.comm) for _ in modes]
    for vector, mode in zip(vectors, orthonormal, strict=True):
        vector.array[:] = mode
    found = PETSc.NullSpace().create(vectors=vectors, comm=space.comm)
    for vector in vectors:
        vector.destroy()
    return found


def algebraic_multigrid(dim: int) -> dict[str, OptionValue]:
    return {
        "pc_type": "gamg",
        "pc_gamg_reuse_interpolation": False,
        "pc_gamg_aggressive_coarsening": int(dim == 3),
        "mg_levels_ksp_max_it": 2,
    }
