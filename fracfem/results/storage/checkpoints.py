"""The whole state of a simulation, saved by some ranks and restored on any number."""

import warnings
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

from fracfem.base.errors import InputError
from fracfem.base.parallel import together
from fracfem.results.storage import bundles
from fracfem.results.storage.bundles import Bundle
from fracfem.results.storage.files import CHECKPOINT_FORMAT, DamageError, JsonTable, Numbers
from fracfem.results.storage.layout import Relocation, layout_arrays, space_signature
from fracfem.schemes.settings import Settings, extended
from fracfem.stepping.simulation import Simulation

KIND = "checkpoint"
_LEVELS = ("fine", "coarse")
_GRID = ("end", "steps")
_FIXED = ("scheme", "grading", "tolerance", "centering", "memory")


def save(
    sim: Simulation, folder: Path, records: JsonTable, previous: Path | None, sync: bool
) -> Path:
    """Write a checkpoint, with the caller's `records`. Only `previous` stays beside it."""
    scalars, vectors = sim.snapshot()
    arrays: dict[str, Numbers] = {}
    for level, space, named in zip(_LEVELS, sim.spaces, vectors, strict=False):
        if space.mesh.comm.size == sim.comm.size or sim.comm.rank == 0:  # else each has a copy
            arrays |= layout_arrays(space.V, f"{level}/")
            arrays |= {f"{level}/state/{name}": rows for name, rows in named.items()}
    settings = asdict(sim.settings)
    content = {
        "time": sim.time,
        "settings": {name: settings[name] for name in (*_GRID, *_FIXED)},
        "spaces": _signatures(sim),
        "vectors": [list(named) for named in vectors],
        "scalars": scalars,
        "records": records,
    }
    draft = bundles.write(sim.comm, folder, KIND, content, arrays, sync, CHECKPOINT_FORMAT)
    return bundles.publish(sim.comm, draft, keep=previous)


def newest(comm: MPI.Comm, folder: Path) -> Bundle | None:
    """The latest undamaged checkpoint, or None if the run wrote none. Collective."""
    faults: list[str] = []
    for path in comm.bcast(bundles.find(folder, KIND) if comm.rank == 0 else None):
        try:
            checkpoint = bundles.read(comm, folder / path.name)
        except DamageError as error:
            faults.append(f"in {path.name}, {error}")
            continue
        if faults:
            warnings.warn(
                f"the last checkpoint is damaged ({'; '.join(faults)}): going on from the one "
                f"before it, at t = {checkpoint.content['time']:g}",
                stacklevel=1,
            )
        return checkpoint
    if faults:
        raise InputError(
            f"every checkpoint in {folder} is damaged ({'; '.join(faults)}): restore the folder "
            "from a copy, or run the problem again"
        )
    return None


def check_settings(checkpoint: Bundle, settings: Settings) -> None:
    """Refuse settings under which the saved memory would be wrong."""
    saved = Settings(**checkpoint.content["settings"])
    for name in _FIXED:
        if (was := getattr(saved, name)) != (now := getattr(settings, name)):
            raise InputError(
                f"a resumed run must keep its {name}, {was}, and cannot change to {now}: its "
                "memory was built for it. Start a new run instead"
            )
    if settings.end < saved.end:
        raise InputError(f"a resumed run cannot end before {saved.end:g}, where it was to end")
    grid = saved if settings.end == saved.end else extended(saved, settings.end)
    if settings.steps != grid.steps:
        needed = "no steps" if grid.steps is None else f"steps = {grid.steps}"
        raise InputError(
            f"a resumed run must keep its time grid: to end at {settings.end:g} it needs {needed}, "
            f"not {settings.steps}"
        )


def restore(sim: Simulation, checkpoint: Bundle) -> None:
    """Put the saved state into a new simulation. Collective."""
    content, signatures = checkpoint.content, _signatures(sim)
    if len(content["spaces"]) != len(signatures):
        had = "a" if len(content["spaces"]) > 1 else "no"
        raise InputError(f"the saved run has {had} coarse mesh: resume it in the same way")
    for level, was, now in zip(_LEVELS, content["spaces"], signatures, strict=False):
        if key := next((key for key in now if was[key] != now[key]), None):
            raise InputError(
                f"this is not the problem that was saved: its {level} mesh has {key} {now[key]}, "
                f"and the checkpoint has {was[key]}. Resume with the same meshes and elements"
            )
    vectors = []
    with together(sim.comm):
        for level, space, names in zip(_LEVELS, sim.spaces, content["vectors"], strict=False):
            move = Relocation(space.V, checkpoint.pieces, f"{level}/")
            vectors.append({n: move([p[f"{level}/state/{n}"] for p in move.pieces]) for n in names})
    sim.restore(content["scalars"], vectors)


def _signatures(sim: Simulation) -> list[JsonTable]:
    return [{**space_signature(space.V), "fields": list(space.names)} for space in sim.spaces]
