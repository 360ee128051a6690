"""Every speed and memory figure of docs/performance.md, as ratios within this one run.

    python benchmarks/run.py [NAME ...]

Run nothing else meanwhile. Each side is first run small, so that both find their forms compiled.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from functools import partial

import linear
from processes import HERE, Measured, fracfem, measure, plain, released, start_up

SMALL = ("mesh.cells=32", "mesh.coarse_cells=16", "time.steps=20")
QUADRATIC = ("mesh.cells=40", "method.degree=2", "time.tolerance=1e-5")  # the default tolerance
CAHN_HILLIARD_PROBES = (0.9436617, 0.1070972, 0.6397883)  # converged


def show(what: str, figure: float, relation: str = "", target: float = 0) -> None:
    holds = figure >= target if relation == "at least" else figure <= target
    verdict = f"  ({relation} {target:g}: {'met' if holds else 'MISSED'})" if relation else ""
    print(f"  {what}: {figure:.3g}{verdict}", flush=True)


def note(what: str, measured: Measured) -> Measured:
    print(f"  {what}: {measured}", flush=True)
    return measured


def in_turns(runs: dict[str, Callable[[], Measured]], rounds: int = 5) -> list[Measured]:
    """The median of each. They take turns, so that a drift in the machine's speed meets all."""
    found = zip(*([run() for run in runs.values()] for _ in range(rounds)), strict=True)
    medians = (sorted(own, key=lambda run: run.seconds)[rounds // 2] for own in found)
    return list(map(note, runs, medians))


def against_baseline(model: str, target: float) -> None:
    problem, newton = f"{model}.toml", ("method.two_grid=false", "mesh.coarse_cells=")
    plain("plain_dolfinx.py", model, 8, 2)
    fracfem(problem, *SMALL)
    fracfem(problem, *SMALL, *newton)
    theirs = note("plain DOLFINx", plain("plain_dolfinx.py", model, 256, 200))
    ours, by_newton = in_turns(
        {"two-grid": lambda: fracfem(problem), "Newton": lambda: fracfem(problem, *newton)}
    )
    show("times faster", theirs.seconds / ours.seconds, "at least", target)
    show("error ratio", ours.error / theirs.error, "at most", 1.05)
    show("two-grid's gain over Newton", by_newton.seconds / ours.seconds)


def scaling() -> None:
    def run(cells: int, ranks: int = 1) -> Measured:
        return fracfem("subdiffusion.toml", f"mesh.cells={cells}", "time.steps=50", ranks=ranks)

    run(64), run(64, 2)
    small, large, parallel = in_turns(
        {"320²": lambda: run(320), "1024²": lambda: run(1024), "two ranks": lambda: run(1024, 2)}
    )
    show("time ratio", large.seconds / small.seconds, "at most", 14)
    show("memory ratio", large.gigabytes / small.gigabytes, "at most", 12)
    show("gain from two ranks", large.seconds / parallel.seconds, "at least", 1.6)


def other_problems() -> None:
    """The chosen preconditioner against kept factors, on what is not one scalar on a box."""
    degree_2 = "method.degree=2", "mesh.cells=192", "mesh.coarse_cells=16", "time.steps=100"
    flux = "mesh.cells=256", "time.steps=100", 'output.errors="final"', 'output.fields="none"'
    for problem, overrides, kind in (
        ("disk.toml", (), "cholesky"),
        ("subdiffusion.toml", degree_2, "cholesky"),
        ("species.toml", (), "lu"),
        ("parabolic-1", flux, "lu"),
    ):
        factors = f'method.petsc_options={{pc_type="{kind}", pc_factor_mat_ordering_type="nd"}}'
        fracfem(problem, *overrides, "time.steps=2")
        fracfem(problem, *overrides, "time.steps=2", ranks=2)
        chosen = note(problem, fracfem(problem, *overrides))
        parallel = note("two ranks", fracfem(problem, *overrides, ranks=2))
        kept = note("kept factors", fracfem(problem, *overrides, factors))
        summary = chosen.summary
        show(f"{summary['dofs']} dofs, iterations a step", summary["linear_iterations"] / 100)
        show(f"{summary['preconditioner']}, times faster", kept.seconds / chosen.seconds)
        show("error ratio", chosen.error / kept.error, "at most", 1.05)
        show("gain from two ranks", chosen.seconds / parallel.seconds)


def adi() -> None:
    def run(cells: int, *overrides: str) -> Measured:
        mesh = f"mesh.cells={cells}", "mesh.coarse_cells=32"
        common = "time.steps=50", 'output.fields="none"'
        return fracfem("distributed-order-1", *mesh, *common, *overrides)

    unsplit = ('method.form="galerkin"',)
    factors = 'method.petsc_options={pc_type="cholesky", pc_factor_mat_ordering_type="nd"}'
    run(64), run(64, *unsplit, factors)
    # The splitting term adds to the error, so ADI gets the steps that make up for it.
    split = note("adi-split, 80 steps", run(1024, "time.steps=80"))
    kept = note("kept factors", run(1024, *unsplit, factors))
    note("unsplit, fast diagonalisation", run(1024, *unsplit))
    show("factorisations", kept.summary["preconditioner_setups"])
    show("times faster", kept.seconds / split.seconds, "at least", 1)
    show("error ratio", split.error / kept.error, "at most", 1.05)
    show("times smaller", kept.gigabytes / split.gigabytes, "at least", 1)


def cube() -> None:
    quadratic = "method.degree=2", 'mesh.shape="tetrahedron"'
    for overrides, sizes in ((), (20, 50, 100)), (quadratic, (10, 25, 50)):
        for cells in sizes[:2]:
            fracfem("cube.toml", f"mesh.cells={cells}", "time.steps=2", *overrides)
        for cells in sizes:
            run = fracfem("cube.toml", f"mesh.cells={cells}", *overrides)
            note(f"{run.summary['preconditioner']}, {run.summary['dofs']} dofs", run)
            show("iterations a step", run.summary["linear_iterations"] / 100)
        show("gigabytes", run.gigabytes, "at most", 6)


def solid_and_flow() -> None:
    """From 30,000 to 300,000 dofs: a solid in 3D, and incompressible flow in 2D."""
    for problem, sizes in ("solid.toml", (21, 46)), ("flow.toml", (57, 182)):
        fracfem(problem, f"mesh.cells={sizes[0]}")
        small, large = (fracfem(problem, f"mesh.cells={cells}") for cells in sizes)
        for run in small, large:
            summary = run.summary
            note(f"{problem}, {summary['dofs']} dofs, {summary['preconditioner']}", run)
            show("iterations a step", summary["linear_iterations"] / summary["steps"])
        show("time ratio", large.seconds / small.seconds, "at most", 15)
        growth = large.summary["linear_iterations"] / small.summary["linear_iterations"]
        show("ratio of iterations", growth, "at most", 1.5)


def half_order() -> None:
    # Each side's cheapest settings for each error, found by trial.
    fracfem("half-order.toml")
    ours, floor = in_turns({"fracfem": lambda: fracfem("half-order.toml"), "DOLFINx": start_up})
    show("seconds of fracfem's that are the solve", ours.summary["seconds"])
    for name, settings in (("degree 1", (1, 128, 60, 3)), ("any degree", (4, 4, 120, 2.75))):
        plain("plain_half_order.py", settings[0], 2, 2, 1)
        (theirs,) = in_turns(
            {f"plain L1, {name}": partial(plain, "plain_half_order.py", *settings)}
        )
        show("larger error", max(ours.error, theirs.error), "at most", 1e-6)
        show("times faster", theirs.seconds / ours.seconds, "at least", 50)
        show("times faster, were the solve free", theirs.seconds / floor.seconds)

    finer = "method.degree=8", "mesh.cells=2", "time.tolerance=5e-8"
    fracfem("half-order.toml", *finer)
    plain("plain_half_order.py", 7, 2, 2, 1)
    (ours,) = in_turns({"fracfem, to 1e-9": lambda: fracfem("half-order.toml", *finer)})
    theirs = note("plain L1, to 1e-9", plain("plain_half_order.py", 7, 2, 12000, 2.75))
    show("larger error", max(ours.error, theirs.error), "at most", 1e-9)
    show("times faster", theirs.seconds / ours.seconds)


def long_runs() -> None:
    for problem in ("cable.toml", "subdiffusion.toml"):
        mesh = "mesh.cells=64", "mesh.coarse_cells=8"
        fracfem(problem, *SMALL)
        short, long = (
            note(f"{problem}, {steps} steps", fracfem(problem, *mesh, f"time.steps={steps}"))
            for steps in (2000, 20000)
        )
        show("time ratio", long.seconds / short.seconds, "at most", 12)
        show("memory ratio", long.gigabytes / short.gigabytes, "at most", 1.2)


def million_steps() -> None:
    fixed = "mesh.cells=4", "method.degree=1", 'time.scheme="l1"', "time.grading=3"
    fracfem("half-order.toml", *fixed, "time.steps=100")
    short, long = (
        note(f"{steps} steps", fracfem("half-order.toml", *fixed, f"time.steps={steps}"))
        for steps in (10**4, 10**6)
    )
    show("memory ratio", long.gigabytes / short.gigabytes, "at most", 1.05)


def checks() -> None:
    fracfem("fisher.toml")
    checked, bare = in_turns(
        {
            "with the default checks": lambda: fracfem("fisher.toml"),
            "with none": lambda: fracfem("fisher.toml", "method.verify=false"),
        },
        rounds=3,
    )
    print("  estimates:", checked.summary["accuracy"])
    show("time ratio", checked.seconds / bare.seconds, "at most", 4 / 3)


def plate() -> None:
    expected = linear.plate_by_specialist(4).summary["integrals"]
    fracfem("plate.toml")
    theirs, ours, bare = in_turns(
        {
            "the specialist's script": lambda: linear.plate_by_specialist(4),
            "fracfem": lambda: linear.plate(expected),
            "with no checks": lambda: linear.plate(expected, "method.verify=false"),
        }
    )
    show("times its time", ours.seconds / theirs.seconds, "at most", 1.5)
    show("the same with no checks", bare.seconds / theirs.seconds)
    show("error of the integrals", ours.error, "at most", 1e-4)
    show(f"full solves for {ours.summary['solves']} stages", bare.summary["full_solves"])


def advection() -> None:
    def gain(pair: tuple[Measured, Measured]) -> float:
        return pair[1].seconds / pair[0].seconds

    linear.channel(120, 50)
    pairs = sorted((linear.channel(300, 100) for _ in range(3)), key=gain)
    ours, theirs = map(note, ("fracfem", "released"), pairs[1])
    show("times faster", gain((ours, theirs)), "at least", 3)


def cahn_hilliard() -> None:
    def ours(*overrides: str) -> Measured:
        run = fracfem("cahn-hilliard.toml", *overrides)
        return run._replace(error=off(run.summary["probes"]["u"]))

    def theirs() -> Measured:
        command = [sys.executable, HERE / "cahn_hilliard_spectral.py", 96, 4000]
        seconds, gigabytes, said = measure(command)
        return Measured(seconds, gigabytes, off(json.loads(said.splitlines()[-1])), {})

    def off(probes: list[float]) -> float:
        return max(abs(a - b) for a, b in zip(probes, CAHN_HILLIARD_PROBES, strict=True))

    ours()
    spectral, checked, bare = in_turns(
        {
            "the specialist's script": theirs,
            "fracfem": ours,
            "with no checks": lambda: ours("method.verify=false"),
        }
    )
    show("times its time", checked.seconds / spectral.seconds, "at most", 2)
    show("the same with no checks", bare.seconds / spectral.seconds)
    show("error at the probes", checked.error, "at most", 2.5e-5)
    show(f"iterations for {bare.summary['solves']} stages", bare.summary["anderson_iterations"])


def against_released(target: float, problem: str, *overrides: str) -> None:
    with released() as old:
        fracfem(problem, *overrides)
        fracfem(problem, *overrides, "time.end=1e-3", source=old)
        ours, theirs = in_turns(
            {
                "fracfem": lambda: fracfem(problem, *overrides),
                "released": lambda: fracfem(problem, *overrides, source=old),
            },
            rounds=3,
        )
    pairs = zip(*(run.summary["probes"]["u"] for run in (ours, theirs)), strict=True)
    show("largest distance between their probes", max(abs(a - b) for a, b in pairs))
    show("times faster", theirs.seconds / ours.seconds, "at least", target)


def script(name: str) -> Callable[[], object]:
    return lambda: subprocess.run([sys.executable, HERE / name], check=True)


BENCHMARKS: dict[str, Callable[[], object]] = {
    "cable": lambda: against_baseline("cable", 25),
    "subdiffusion": lambda: against_baseline("subdiffusion", 12),
    "checks": checks,
    "plate": plate,
    "advection": advection,
    "cahn-hilliard": cahn_hilliard,
    "cahn-hilliard-released": lambda: against_released(3, "cahn-hilliard.toml", *QUADRATIC),
    "gray-scott": lambda: against_released(2, "gray-scott.toml"),
    "tuned-paths": script("tuned_paths.py"),
    "step": script("step.py"),
    "scaling": scaling,
    "other-problems": other_problems,
    "adi": adi,
    "cube": cube,
    "solid-and-flow": solid_and_flow,
    "half-order": half_order,
    "long-runs": long_runs,
    "million-steps": million_steps,
    "solves": script("solves.py"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", choices=[*BENCHMARKS], help="default: all")
    for chosen in parser.parse_args().names or BENCHMARKS:
        print(chosen, flush=True)
        BENCHMARKS[chosen]()
