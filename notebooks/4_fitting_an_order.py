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
# # Fitting an order
#
# A drug leaves a gel sheet, and the fraction that remains is measured for four days. Which order
# $\alpha$ and diffusivity $\kappa$ make $D_t^\alpha u = \kappa\,u_{xx}$ follow it?
#
# The data here are **synthetic**: the series solution for $\alpha = 0.7$ and $\kappa = 0.05$, with
# noise. A table without coordinates holds means over the domain.

# %%
import numpy as np
from pymittagleffler import mittag_leffler

import fracfem as ff


def measure(hours, seed):
    k = (np.arange(400) + 0.5) * np.pi
    mean = [mittag_leffler(-0.05 * k**2 * t**0.7, 0.7, 1.0).real @ (2 / k**2) for t in hours]
    return {"t": hours, "u": np.random.default_rng(seed).normal(mean, 0.01)}


model = ff.load("release")
model.document["parameters"]  # the first guesses

# %%
fit = ff.fit(model, measure(np.geomspace(0.25, 96, 25), seed=3), free=["alpha", "kappa"])
print(fit)
fit

# %% [markdown]
# The dashed curve is the best that ordinary diffusion can do. For your own data, give the path of
# a CSV or xlsx file in place of the columns.
#
# ## A poor experiment
#
# Measured only between the hours 20 and 24, a higher order and a lower diffusivity give almost the
# same curve. The fit says so.

# %%
short = ff.fit(fit.model, measure(np.linspace(20, 24, 9), seed=3), free=["alpha", "kappa"])
print(short)
short

# %% [markdown]
# ## Predicting
#
# `fit.model` is the problem with the fitted values. What remains after a month?

# %%
fit.model.replace({"time.end": 720}).solve().summary["integrals"]["u"]
