"""List the shipped problems."""

import sys
import tomllib
from argparse import ArgumentParser, Namespace

from fracfem.drivers.common import say
from fracfem.drivers.main import main
from fracfem.problems.catalog import shipped


def add_arguments(parser: ArgumentParser) -> None:
    """The command takes no arguments."""


def run(arguments: Namespace) -> int:
    problems = shipped()
    width = max(map(len, problems))
    for name, path in problems.items():
        title = tomllib.loads(path.read_text(encoding="utf-8")).get("title", "")
        say(f"{name:{width}}  {title}")
    return 0


if __name__ == "__main__":
    sys.exit(main(["list", *sys.argv[1:]]))
