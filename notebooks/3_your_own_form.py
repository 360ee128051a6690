# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Your own UFL form
#
# The time operators are symbols in an ordinary UFL form, and meshes and functions are those of
# DOLFINx. Here a population grows and spreads with memory, by the time-fractional Fisher equation
#
# $$D_t^{0.8} u = \kappa\,\Delta u + u\,(1 - u) .$$

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_unit_square
from scipy.special import erfcx
from ufl import dot, dx, exp, grad, pi, sin

import fracfem as ff


def fisher(u, v, t):
    return (ff.caputo(u, 0.8) * v + 0.004 * dot(grad(u), grad(v)) - u * (1 - u) * v) * dx


def colony(x):
    return 0.5 * exp(-60 * ((x[0] - 0.3) ** 2 + (x[1] - 0.35) ** 2))


mesh = create_unit_square(MPI.COMM_WORLD, 48, 48)
problem = ff.Problem(mesh, ("Lagrange", 1), fisher, initial=colony)
ff.solve(problem, end=4, tolerance=1e-4)

# %% [markdown]
# ## Two-grid, step by step
#
# The residual is a function of `(u, v, t)`, so the same one serves on a coarse mesh. `ff.steps`
# hands over each state, whose `u` is a `dolfinx.fem.Function`.

# %%
coarse = create_unit_square(MPI.COMM_WORLD, 16, 16)
for label, coarse_mesh, style in [("Newton", None, "-"), ("two-grid", coarse, ".")]:
    times, totals, total = [], [], None
    for state in ff.steps(problem, end=10, tolerance=1e-4, coarse_mesh=coarse_mesh):
        total = total or fem.form(state.u * dx)
        times.append(state.time)
        totals.append(fem.assemble_scalar(total))
    plt.plot(times, totals, style, label=label)
plt.gca().set(xlabel="t", ylabel="population")
plt.legend()
plt.show()

# %% [markdown]
# ## Checking a form
#
# Give `exact`, and the solution holds its errors. From $\sin \pi x \sin \pi y$, half-order
# diffusion decays as $\operatorname{erfcx}(2\pi^2\sqrt t)$. Quadratic elements should have order 3.


# %%
def diffusion(u, v, t):
    return (ff.caputo(u, 0.5) * v + dot(grad(u), grad(v))) * dx


def mode(x):
    return sin(pi * x[0]) * sin(pi * x[1])


def error(cells):
    mesh = create_unit_square(MPI.COMM_WORLD, cells, cells)
    decay = float(erfcx(2 * np.pi**2))  # at t = 1
    problem = ff.Problem(
        mesh, ("Lagrange", 2), diffusion, initial=mode, dirichlet=0, exact=lambda x: decay * mode(x)
    )
    return ff.solve(problem, end=1, tolerance=1e-7).errors["u"]["l2"]


errors = np.array([error(cells) for cells in (4, 8, 16)])
print("errors", errors, "orders", np.log2(errors[:-1] / errors[1:]).round(2))
