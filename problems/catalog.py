"""The problem files that come with the package."""

from pathlib import Path


def shipped() -> dict[str, Path]:
    """Each shipped problem by name, in alphabetical order."""
    return dict(sorted((path.stem, path) for path in Path(__file__).parent.glob("*.toml")))
