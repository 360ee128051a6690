"""Fit parameters, such as a fractional order, to measurements."""

import sys
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from typing import Any

from fracfem.base.errors import InputError
from fracfem.base.messages import shown
from fracfem.drivers.common import add_out, add_problem, load_model, out_folder, say
from fracfem.drivers.main import main
from fracfem.fitting.data.dataset import Dataset

# The keys of [[fit.data]] that are flags. Each may be repeated, and applies to every table.
_TABLE_FLAGS = {
    "columns": ("--column", "NAME=HEADER", "the header or number of a column, as in t=1"),
    "scale": ("--scale", "NAME=FACTOR", "convert a column's units, as in t=1/60"),
    "at": ("--at", "NAME=VALUE", "a coordinate, the time or sigma that the table lacks"),
    "rows": ("--rows", "HEADER=VALUE", "use only the rows with this value, or within LOW:HIGH"),
}


def add_arguments(parser: ArgumentParser) -> None:
    add_problem(parser)
    data = parser.add_argument(
        "data",
        metavar="DATA",
        nargs="+",
        help="tables of measurements: text or xlsx (default: the problem's [[fit.data]])",
    )
    data.required = False  # with nargs="*", argparse would refuse DATA after a flag
    parser.add_argument(
        "--free",
        action="append",
        metavar="NAME[=LOW:HIGH]",
        help="a parameter to fit, starting from the file's value; may be repeated",
    )
    for key, (flag, form, purpose) in _TABLE_FLAGS.items():
        parser.add_argument(flag, dest=key, action="append", default=[], metavar=form, help=purpose)
    parser.add_argument("--sheet", metavar="TITLE", help="the sheet of a workbook")
    parser.add_argument("--residuals", metavar="KIND", help="absolute (default), relative or log")
    parser.add_argument("--intervals", metavar="KIND", help="linear (default), or profile as well")
    add_out(parser, "results/NAME-fit")


def run(arguments: Namespace) -> int:
    from fracfem.fitting.fit import carry_out
    from fracfem.fitting.plan import read_plan
    from fracfem.fitting.report.summary import report

    model, out = load_model(arguments), out_folder(arguments, "-fit")
    keys = {key: getattr(arguments, key) for key in ("free", "residuals", "intervals")}
    plan = read_plan(model, arguments.data, **keys)
    plan = replace(plan, datasets=[_with_flags(dataset, arguments) for dataset in plan.datasets])
    result = carry_out(model, plan, out, arguments.overwrite, progress=True, announce=say)
    for line in ["", *report(result.summary), f"Results are in {out}"]:
        say(line)
    return 0 if result.summary["status"] == "converged" else 1


def _with_flags(dataset: Dataset, arguments: Namespace) -> Dataset:
    """The data set with the flags applied. A name that is given several times gets a list."""
    changes: dict[str, Any] = {"sheet": arguments.sheet or dataset.sheet}
    for key, (flag, form, _) in _TABLE_FLAGS.items():
        given: dict[str, list[object]] = {}
        for text in getattr(arguments, key):
            name, _, value = (part.strip() for part in text.partition("="))
            if not (name and value):
                raise InputError(f"{flag} takes {form}, not {shown(text)}")
            given.setdefault(name, []).append(_value(key, value))
        single = {name: values[0] for name, values in given.items() if len(values) == 1}
        changes[key] = {**getattr(dataset, key), **given, **single}
    return replace(dataset, **changes)


def _value(key: str, text: str) -> object:
    from fracfem.reader.tables.numerals import readings

    if key == "columns" and text.isdecimal():
        return int(text)
    if key == "rows" and text.count(":") == 1:
        limits = {side: v for side, v in zip(("min", "max"), text.split(":"), strict=True) if v}
        if all(map(readings, limits.values())):
            return limits
    return text


if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
