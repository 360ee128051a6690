"""Gmsh's geometry scripts, which the optional gmsh package meshes.

Gmsh runs in a process of its own, since it has global state and its own copy of PETSc, and on a
copy of the script, so that a `Save` in it overwrites nothing.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from fracfem.base.errors import InputError
from fracfem.base.text import decode
from fracfem.meshes.files.contents import Contents, referred_file
from fracfem.meshes.files.gmsh import read_gmsh

_STRING_OR_COMMENT = re.compile(r'("[^"]*")|//[^\n]*|/\*.*?\*/', re.S)
_READS = re.compile(r'\b(?:Include|Merge|ShapeFromFile)\s*[(\[]?\s*"([^"]+)"')
_RUNS = re.compile(r"\b(System|SystemCall|NonBlockingSystemCall|OnelabRun)\b")
_SCRIPT = """
import sys, gmsh
try:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(sys.argv[1])
    dim = gmsh.model.getDimension()
    if dim > 0 and not len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.generate(dim)
    options = {"MshFileVersion": 4.1, "Binary": 1, "SaveParametric": 0, "SaveAll": 0, "Format": 1}
    if not gmsh.model.getPhysicalGroups(dim):
        options["SaveAll"] = 1
    for name, value in options.items():
        gmsh.option.setNumber("Mesh." + name, value)
    gmsh.write(sys.argv[2])
except Exception as error:
    sys.exit(str(error))
"""


def read_geo(path: Path) -> Contents:
    path = Path(os.path.abspath(path))
    files = [path, *geo_files(path)]
    if find_spec("gmsh") is None:
        raise InputError("a .geo file needs Gmsh: pip install gmsh, or give its .msh file")
    root = os.path.commonpath([file.parent for file in files])
    with tempfile.TemporaryDirectory() as folder:
        copies = {file: Path(folder, "source", file.relative_to(root)) for file in files}
        for file, copy in copies.items():
            copy.parent.mkdir(parents=True, exist_ok=True)
            if _is_script(file):  # Gmsh reads neither UTF-16 nor a byte-order mark
                text = _text(file)
                for name, other in _named(file).items():
                    text = text.replace(f'"{name}"', f'"{copies[other]}"')
                copy.write_text(text + "\n", "utf-8")
            else:
                shutil.copyfile(file, copy)
        result = Path(folder, "result.msh")
        command = [sys.executable, "-P", "-c", _SCRIPT, str(copies[path]), str(result)]
        done = subprocess.run(command, capture_output=True, cwd=folder, stdin=subprocess.DEVNULL)
        if done.returncode or not result.exists():
            *_, reason = (
                "it stopped early",
                *done.stderr.decode(errors="replace").strip().splitlines(),
            )
            raise InputError(f"Gmsh could not mesh it: {reason.replace(f'{folder}/source', root)}")
        return read_gmsh(result)


def geo_files(path: Path) -> list[Path]:
    """The files that a script names, and those that they name."""
    found = [path]
    for file in filter(_is_script, found):  # the list grows meanwhile
        found += [other for other in dict.fromkeys(_named(file).values()) if other not in found]
    return found[1:]


def _named(script: Path) -> dict[str, Path]:
    """The files that a script reads, by the names that it gives them."""
    code = _STRING_OR_COMMENT.sub(lambda match: match[1] or " ", _text(script))
    if command := _RUNS.search(_STRING_OR_COMMENT.sub(" ", code)):
        raise InputError(f"{script.name} runs a program by {command[1]}: mesh it in Gmsh yourself")
    return {
        name: Path(os.path.normpath(referred_file(script, name))) for name in _READS.findall(code)
    }


def _is_script(path: Path) -> bool:
    return path.suffix.lower() in (".geo", ".geo_unrolled")


def _text(path: Path) -> str:
    return decode(path.read_bytes(), path.name)
