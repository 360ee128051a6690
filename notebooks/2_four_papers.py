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
# # The four papers
#
# Each paper's example is a shipped problem file, and one engine solves them all. Here each is
# solved on three meshes by the two-grid method: Newton on a coarse mesh of size $H = \sqrt h$, then
# one linear solve on the fine mesh. `fracfem reproduce` recomputes the papers' whole tables, and
# `docs/reproduction.md` says how they compare with the printed ones.

# %%
import matplotlib.pyplot as plt
import numpy as np

import fracfem as ff

CELLS = np.array([9, 16, 36])


def study(name, overrides):
    """Plots the error of two-grid and of Newton against h, and returns the finest solution."""
    model = ff.load(name, overrides)
    print(model.document["unknowns"]["u"]["equation"])
    _, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for two_grid, label, style in [(False, "Newton", "s:"), (True, "two-grid", "o-")]:
        runs = [model.replace({"mesh.cells": n, "method.two_grid": two_grid}) for n in CELLS]
        solutions = [run.solve() for run in runs]
        errors = [solution.errors["u"]["l2"] for solution in solutions]
        order = -np.polyfit(np.log(CELLS), np.log(errors), 1)[0]
        axes.loglog(1 / CELLS, errors, style, label=f"{label}, order {order:.2f}")
    axes.set(xlabel="h", ylabel="L2 error", title=name)
    axes.set_xticks(1 / CELLS, [f"1/{n}" for n in CELLS])
    axes.set_xticks([], minor=True)
    axes.legend()
    plt.show()
    return solutions[-1]


# %% [markdown]
# ## The cable equation
#
# Liu, Du, Li and Wang (2016): two Riemann-Liouville derivatives, by shifted Grünwald weights and
# BDF2.

# %%
study("cable", {})

# %% [markdown]
# ## Sub-diffusion and diffusion-wave together
#
# Chen, Gu, Li and Huang (2022): one order below 1 and one above, by L1 with Crank-Nicolson. The
# time error falls only as $\tau^{3 - \alpha}$, so it takes many steps to show the order in space.

# %%
study("diffusion-wave-1", {"parameters.alpha": 1.25, "time.steps": 400})

# %% [markdown]
# ## The mixed form
#
# Pan and Tang (2023): the flux is a second unknown, in a Raviart-Thomas space, and the L1 scheme
# runs on a graded grid.

# %%
study("parabolic-1", {"time.steps": 200})

# %% [markdown]
# ## A distributed order
#
# Hou, Wen, Liu and Li (2023): an integral over all orders from 0 to 1, with the fine problem split
# into line solves in alternating directions.

# %%
study("distributed-order-1", {})
