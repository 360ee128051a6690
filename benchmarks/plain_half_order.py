"""Half-order diffusion from sin(πx)·sin(πy) by graded L1, written as plain_dolfinx.py is.

    python plain_half_order.py DEGREE CELLS STEPS GRADING

Prints the L2 error at t = 1 as JSON.
"""

import json
import sys
from math import erfc, exp, gamma, pi

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

degree, cells, steps, grading = *map(int, sys.argv[1:4]), float(sys.argv[4])
domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
domain.topology.create_connectivity(1, 2)
V = fem.functionspace(domain, ("Lagrange", degree))
walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
solution, memory, weight = fem.Function(V), fem.Function(V), fem.Constant(domain, 1.0)
problem = LinearProblem(
    (weight * u * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx,
    -memory * v * ufl.dx,
    u=solution,
    bcs=[fem.dirichletbc(0.0, walls, V)],
    petsc_options_prefix="plain_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)

solution.interpolate(lambda x: np.sin(pi * x[0]) * np.sin(pi * x[1]))
times = np.linspace(0, 1, steps + 1) ** grading
past = np.zeros((steps + 1, solution.x.array.size))
past[0] = solution.x.array
for n in range(1, steps + 1):
    l1 = -np.diff((times[n] - times[: n + 1]) ** 0.5) / np.diff(times[: n + 1]) / gamma(1.5)
    weight.value = l1[-1]
    memory.x.array[:] = -np.diff(np.r_[0, l1]) @ past[:n]
    problem.solve()
    past[n] = solution.x.array

x = ufl.SpatialCoordinate(domain)
exact = exp(4 * pi**4) * erfc(2 * pi**2) * ufl.sin(pi * x[0]) * ufl.sin(pi * x[1])
squared = fem.assemble_scalar(fem.form((solution - exact) ** 2 * ufl.dx(degree=2 * degree + 5)))
error = np.sqrt(domain.comm.allreduce(squared))
if domain.comm.rank == 0:
    print(json.dumps({"l2": error}))
