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
# # A first problem
#
# A drop of solute spreads in a gel that traps it now and then. The traps give the equation a
# memory, which a Caputo derivative of order $\alpha < 1$ describes:
#
# $$D_t^\alpha u = \kappa\,\Delta u .$$
#
# A problem file states that, and nothing about how to solve it.

# %%
from pathlib import Path
from tempfile import mkdtemp

import matplotlib.pyplot as plt

import fracfem as ff

path = Path(mkdtemp(), "drop.toml")
path.write_text("""
[parameters]
alpha = 0.6
kappa = 0.05

[unknowns.u]
equation = "caputo(u, alpha) = kappa*laplace(u)"
initial = "exp(-30*(x^2 + y^2))"
boundary.all.value = 0

[mesh]
box = [[-1, 1], [-1, 1]]
cells = 48

[time]
end = 5

[output]
probes = [[0, 0], [0.4, 0]]
""")
model = ff.load(path)
solution = model.solve()
solution

# %% [markdown]
# The steps were chosen to meet a tolerance, `1e-5` unless the file gives another. The summary
# says what that took, and holds the values at the end. Its `accuracy` is the run's own estimate of
# its relative error, in time and in space.

# %%
{key: solution.summary[key] for key in ("status", "steps", "dofs", "probes", "accuracy")}

# %% [markdown]
# ## What the order does
#
# `replace` changes any key of the file. With a lower order the peak falls sooner at first, and
# then lingers: as $t^{-\alpha}$, where ordinary diffusion ends in an exponential decay.

# %%
for alpha in (0.3, 0.6, 0.9, 1):
    series = model.replace({"parameters.alpha": alpha, "time.end": 30}).solve().series
    plt.loglog(series["t"][1:], series["probes.u.0"][1:], label=f"α = {alpha}")
plt.gca().set(xlabel="t", ylabel="u at the centre", xlim=(1e-3, 30), ylim=(1e-4, 1.5))
plt.legend()
plt.show()

# %% [markdown]
# From a terminal, `fracfem run drop.toml` solves the same file and writes the results to a folder.
# `docs/problem-file.md` lists every key.
