"""The names that formulas may use, and the reading of a formula with them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import chain

import numpy as np

from fracfem.base.errors import InputError
from fracfem.base.messages import listed, located, shown, suggestion
from fracfem.reader.formulas.calculus import expand_divergences
from fracfem.reader.formulas.expression import (
    AXES,
    ORDER,
    UNKNOWN,
    Expr,
    T,
    lift,
    parameter,
    variable,
    walk,
)
from fracfem.reader.formulas.given.delta import with_points
from fracfem.reader.formulas.given.lookups import Lookup, looked_up
from fracfem.reader.formulas.leaves import Field, by_region
from fracfem.reader.formulas.numeric import Point, with_extremes_cancelled
from fracfem.reader.formulas.resolver import Resolver
from fracfem.reader.formulas.syntax import parse, parse_equation
from fracfem.reader.formulas.tensors import Tensors, Value, each, shape_name
from fracfem.reader.formulas.tokens import checked_name

_CONSTANTS = {"pi": lift(math.pi), "π": lift(math.pi), "e": lift(math.e)}

type Formula = str | float
# A formula; or one for each cell tag.
type Definition = Formula | dict[int, Formula]


class Scope:
    """Reads formulas, in which the coordinates, parameters, unknowns and data have names.

    Parameters are resolved when first used, so constants can be read before there is a mesh.
    `end` and `samples` (points of the domain) serve time operators of known functions. With a
    `radial_power` the coordinates are cylindrical (1) or spherical (2), and are also named r and z.
    `tables` are called like functions; `fields` are the components of saved fields. `vectors`
    are those of the `unknowns` that have a component for each axis.
    """

    def __init__(
        self,
        parameters: Mapping[str, Definition],
        unknowns: Iterable[str] = (),
        dimension: int = 0,
        end: float = 1.0,
        samples: Point | None = None,
        radial_power: int = 0,
        tables: Mapping[str, Lookup] | None = None,
        fields: Mapping[str, Sequence[Lookup]] | None = None,
        vectors: Iterable[str] = (),
    ) -> None:
        self.dimension, self.end, self.samples = dimension, end, samples
        self.radial_power = radial_power
        self.used: set[str] = set()
        self._values: dict[str, Value] = {axis: variable(axis) for axis in AXES[:dimension]}
        self._values["t"] = T
        self._pending: dict[str, tuple[str, Definition]] = {}
        self.components = {name: [f"{name}[{k}]" for k in range(dimension)] for name in vectors}
        self.tensors = Tensors(dimension, radial_power, set(chain(*self.components.values())))
        for name in unknowns:
            parts = [Field(part).expr() for part in self.components.get(name, ())]
            value = self.tensors.of(parts) if parts else Field(name).expr()
            self._values[self._claim("unknowns", name)] = value
        for name, definition in parameters.items():
            self._pending[self._claim("parameters", name)] = (name, definition)
        self.tables = {self._claim("data", name): table for name, table in (tables or {}).items()}
        for name, components in (fields or {}).items():
            self._values[self._claim("data", name)] = self._saved(name, components)
        for name, axis in zip("rz" if radial_power else "", AXES[:dimension], strict=False):
            if name not in self._pending:
                self._values.setdefault(name, variable(axis))

    def _saved(self, name: str, components: Sequence[Lookup]) -> Value:
        if (arity := components[0].arity) != self.dimension:
            raise InputError(f"data.{name}: the result is {arity}D, and the mesh {self.dimension}D")
        parts = [looked_up(part, *map(variable, AXES[:arity])) for part in components]
        return parts[0] if len(parts) == 1 else np.array(parts, dtype=object)

    def _claim(self, table: str, name: str) -> str:
        """The canonical spelling of a name that is not in use yet."""
        if (key := checked_name(table, name)) in self._values or key in self._pending:
            owner = "a coordinate" if key in AXES[: self.dimension] else "in use already"
            raise InputError(f"{table}.{name}: {name} is {'time' if key == 't' else owner}")
        return key

    def extent(self) -> tuple[float, Point]:
        return self.end, self.samples or dict.fromkeys(AXES, 0.37)

    def lookup(self, name: str) -> Value | None:
        self.used.add(name)
        if name in self._pending:
            self.resolve([name])
        return self._values.get(name, _CONSTANTS.get(name, ORDER if name == "order" else None))

    def advice(self, name: str) -> str:
        if name in AXES:
            lack = "There is no mesh." if self.samples else "A constant is needed."
            return f"The mesh is {self.dimension}D." if self.dimension else lack
        if name == "r" and self.dimension:
            radius = " + ".join(f"{axis}^2" for axis in AXES[: self.dimension])
            return (
                f'It is the radius if mesh.coordinates says so; else define r = "sqrt({radius})".'
            )
        known = [*self._pending, *self._values, *self.tables, "pi"]
        if len(name) == 1 and name.isascii():  # T is another symbol than t, and no slip for it
            return f"Define it under [parameters]. {listed(known)}"
        return suggestion(name, known)

    def resolve(self, names: Iterable[str] | None = None) -> None:
        """Resolve these parameters, or all, each after those it refers to."""
        needs: dict[str, list[str]] = {}
        waiting = list(self._pending if names is None else names)
        while waiting:
            if (name := waiting.pop()) not in needs:
                needs[name] = [other for other in self._mentions(name) if other in self._pending]
                waiting += needs[name]
        try:
            ordered = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = " -> ".join(error.args[1][::-1][:12])
            raise InputError(f"parameters are defined in a circle: {circle}") from None
        # A subscript, as in w_x, may have had its stem resolved out of turn.
        for name in filter(self._pending.__contains__, ordered):
            written, definition = self._pending.pop(name)
            with located(f"parameters.{written}"):
                self._values[name] = self._define(written, definition)

    def _mentions(self, name: str) -> list[str]:
        written, definition = self._pending[name]
        formulas = definition.values() if isinstance(definition, dict) else [definition]
        with located(f"parameters.{written}"):
            return [n for text in formulas if isinstance(text, str) for n in parse(text).names()]

    def _define(self, name: str, definition: Definition) -> Value:
        if not isinstance(definition, dict):
            return self._named(name, self.value(definition))
        if not self.dimension:
            raise InputError("a constant is needed, and this is a table of regions")
        values = [self._named(f"{name}.{tag}", self.value(f)) for tag, f in definition.items()]
        if len({shape_name(value) for value in values}) > 1:
            raise InputError("the regions' values must be all scalars, vectors or matrices")
        return each(lambda *parts: by_region(dict(zip(definition, parts, strict=True))), *values)

    @staticmethod
    def _named(name: str, value: Value) -> Value:
        """A plain number becomes a parameter node, which no simplification removes."""
        if isinstance(value, Expr) and value.kind == "number":
            return parameter(name, value.value)
        return value

    def value(self, formula: Formula) -> Value:
        """A scalar, vector or matrix, which may be only a part of a whole formula."""
        if not isinstance(formula, str):
            return _finite(lift(formula))
        value = Resolver(self, formula).value(parse(formula))
        return each(lambda e: _finite(expand_divergences(e, known_only=True)), value)

    def scalar(self, formula: Formula, is_flux: bool = False) -> Expr:
        """A function of x and t. A flux may depend on the unknowns and the normal too."""
        if not isinstance(value := self.value(formula), Expr):
            raise InputError(f"a scalar is needed, and {shown(formula)} is {shape_name(value)}")
        return self._given(value, formula, is_flux)

    def vector(self, formula: Formula, is_flux: bool = False) -> list[Expr]:
        """The components of a vector, each as `scalar` gives it. 0 is the zero vector."""
        if np.ndim(value := self.tensors.as_vector(self.value(formula))) != 1:
            raise InputError(
                f"a vector is needed, and {shown(formula)} is {shape_name(value)}. Write its "
                f"components, as in [{', '.join('abc'[: self.dimension])}]"
            )
        return [self._given(entry, formula, is_flux) for entry in value]

    def _given(self, value: Expr, formula: Formula, is_flux: bool) -> Expr:
        if UNKNOWN in value.marks and not is_flux:
            raise InputError(f"{shown(formula)} depends on an unknown, and must be given outright")
        return self._completed(value, is_flux)

    def number(self, formula: Formula) -> float:
        """The value of a constant formula."""
        if (value := self.scalar(formula)).marks:
            raise InputError(f"a constant is needed, and {shown(formula)} varies")
        return value.value

    def equation(self, text: str, is_vector: bool = False) -> list[Expr]:
        """The left side minus the right, by component."""
        value = Resolver(self, text).value(parse_equation(text))
        value = self.tensors.as_vector(value) if is_vector else value
        if np.ndim(value) != is_vector:
            advice = ". For a vector unknown, add vector = true" * (np.ndim(value) == 1)
            needed = "a vector" if is_vector else "a scalar"
            raise InputError(f"{needed} is needed, and the sides are {shape_name(value)}{advice}")
        return [self._completed(_finite(entry)) for entry in (value if is_vector else [value])]

    def _completed(self, expr: Expr, on_boundary: bool = False) -> Expr:
        """Check a whole formula, and join its deltas. That of a parameter may be only a part."""
        if "normal" in expr.marks and not on_boundary:
            raise InputError("`normal` has a value only in a flux, or as a parameter")
        refuse_unbound(expr)
        return with_points(expr, self.dimension, self.radial_power, self.extent()[1])


def _finite(root: Expr) -> Expr:
    refuse_nonfinite(root := with_extremes_cancelled(root))
    return root


def refuse_nonfinite(*roots: Expr) -> None:
    """Refuse expressions with a constant that is infinite or NaN."""
    if any(expr.constant and not np.isfinite(expr.value) for expr in walk(*roots)):
        raise InputError(
            "a constant part is not a finite number: look for a division by zero, an overflow, "
            "or a root or logarithm of a negative number"
        )


def refuse_unbound(expr: Expr) -> None:
    """Refuse the variables `order` and `lag` outside the operators that define them."""
    if "order" in expr.marks:
        raise InputError("`order` has a value only in the weight of distributed, or as a parameter")
    if "lag" in expr.marks:
        raise InputError("`lag` has a value only in the kernel of memory(u, K), or as a parameter")
