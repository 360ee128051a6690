"""Reads the formulas of quantities and conditions, which may call measures and name each other."""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import cast, get_args

from fracfem.base.errors import InputError
from fracfem.base.messages import located, nearest, shown, suggestion
from fracfem.meshes import Domain
from fracfem.model.measures import Condition, Kind, Quantity
from fracfem.reader.data.checks import Use
from fracfem.reader.equations.discretisation import Discretisation
from fracfem.reader.formulas.expression import SPACE, UNKNOWN, Expr, substitute
from fracfem.reader.formulas.leaves import fields
from fracfem.reader.formulas.resolver import Resolver
from fracfem.reader.formulas.scope import Formula, Scope, refuse_nonfinite, refuse_unbound
from fracfem.reader.formulas.syntax import Node, parse
from fracfem.reader.formulas.tensors import Value, each
from fracfem.reader.formulas.tokens import canonical, checked_name
from fracfem.reader.quantities.measures import Functional, Measures
from fracfem.reader.quantities.to_ufl import translate

_KINDS: tuple[Kind, ...] = get_args(Kind.__value__)
_QUOTED = re.compile(r"""['"‘’“”]([^'"‘’“”]+)['"‘’“”](?=\s*\))""")


class QuantityReader:
    """Reads the `formulas` into `quantities`. As `Names`, it adds them to those of the `scope`."""

    def __init__(
        self, formulas: Mapping[str, Formula], scope: Scope, form: Discretisation, domain: Domain
    ) -> None:
        self._scope, self._form, self.domain = scope, form, domain
        self.dimension, self.tensors, self.tables = scope.dimension, scope.tensors, scope.tables
        self.extent, self.measures = scope.extent, Measures(form, scope)
        self._formulas = {checked_name("output.quantities", n): f for n, f in formulas.items()}
        self._read: dict[str, Expr] = {}
        self._reading: list[str] = []
        self.quantities: dict[str, Quantity] = {}
        for name in formulas:
            if name not in ("e", "order") and scope.lookup(canonical(name)) is not None:
                raise InputError(f"output.quantities.{name}: {name} is in use already")
        for name in formulas:
            with located(f"output.quantities.{name}"):
                self.quantities[name] = self._function(self._quantity(canonical(name)))

    def condition(self, text: str) -> Condition:
        """Read the condition of `time.until`."""
        resolver = _MeasureResolver(self, text)
        condition = self._one_number(resolver.condition(resolver.tree))
        comparisons = [condition]
        for part in comparisons:
            comparisons += part.args if part.kind in ("and", "or") else ()
            if part.kind in ("==", "!="):
                raise InputError("an equality would be stepped over: compare with < or >")
        if condition.constant:
            raise InputError(f"{shown(text)} never changes: it needs a quantity, a measure or t")
        return self._function(condition)

    def uses(self) -> Iterator[Use]:
        """The quantities and the measures' operands, for the check of their tables."""
        yield Use("output.quantities", tuple(self._read.values()))
        for functional, operand in self.measures.by_name.values():
            yield Use("output.quantities", (operand,), functional.facets)

    def lookup(self, name: str) -> Value | None:
        return self._quantity(name) if name in self._formulas else self._scope.lookup(name)

    def advice(self, name: str) -> str:
        match = nearest(name, self._formulas)
        return f"Did you mean {match}?" if match else self._scope.advice(name)

    def _function(self, root: Expr) -> Condition:
        return partial(translate, root, self.measures, self._form, self.domain)

    def _quantity(self, name: str) -> Expr:
        if name in self._reading:
            circle = " -> ".join([*self._reading[self._reading.index(name) :], name])
            raise InputError(f"quantities are defined in a circle: {circle}")
        if name not in self._read:
            self._reading.append(name)
            resolver = _MeasureResolver(self, str(self._formulas[name]))
            self._read[name] = self._one_number(resolver.scalar(resolver.tree))
            self._reading.pop()
        return self._read[name]

    def _one_number(self, root: Expr) -> Expr:
        """Refuse an expression that varies in space. Without a mesh, an unknown is its mean."""
        root = self.measures.simplified(root)
        bare = [f for f in fields(root) if f.name not in self.measures.by_name]
        if bare and not self.dimension:
            means = {f.expr(): self.measures.of(Functional("mean"), f.expr()) for f in bare}
            root = substitute(root, means)
        elif bare or root.marks & (SPACE - {UNKNOWN} | {"normal"}):
            what = bare[0].name if bare else "f"
            raise InputError(
                f"one number is needed, and this varies in space: take integral({what}), "
                f"mean({what}), maximum({what}), minimum({what}) or at({what}, ...)"
            )
        refuse_unbound(root)
        refuse_nonfinite(root, *(operand for _, operand in self.measures.by_name.values()))
        return root


class _MeasureResolver(Resolver):
    """Resolves calls of measures too. A group whose name is no plain word is written in quotes."""

    def __init__(self, reader: QuantityReader, text: str) -> None:
        super().__init__(reader, text)
        self._measures, self._domain = reader.measures, reader.domain
        # The grammar has no strings, so each becomes a name of the same length.
        self._quoted = {match.start(): match[1] for match in _QUOTED.finditer(text)}
        self.tree = parse(_QUOTED.sub(lambda match: "q" * len(match[0]), text))

    def _call(self, node: Node) -> Value:
        if node.text not in _KINDS or node.text in self.scope.tables:
            return super()._call(node)
        kind, (first, *others) = cast(Kind, node.text), node.children
        if kind == "at":
            functional = Functional(kind, point=self._point(node, others))
        elif not others:
            functional = Functional(kind, facets=self._domain.exterior if kind == "inflow" else ())
        elif len(others) == 1 and others[0].kind in ("name", "number"):
            functional = self._over(kind, self._quoted.get(others[0].start, others[0].text))
        else:
            advice = f"Write {kind}(f) or {kind}(f, NAME), with the name in quotes if it has signs."
            if kind in ("maximum", "minimum"):
                advice += f" Of two values, take {kind[:3]}(a, b)."
            raise self.refuse(node, f"{kind} takes a formula and a region or part", advice)
        operand = self.scalar(first) if kind in ("maximum", "minimum") else self.value(first)
        return each(partial(self._measures.of, functional), operand)

    def _point(self, node: Node, given: list[Node]) -> tuple[float, ...]:
        coordinates = [self.scalar(part) for part in given]
        count = self.scope.dimension
        if len(coordinates) != count or not all(c.constant for c in coordinates):
            fault = f"at takes a formula and {count} constant coordinate{'s' * (count != 1)}"
            raise self.refuse(node, fault)
        return tuple(c.value for c in coordinates)

    def _over(self, kind: Kind, group: str) -> Functional:
        """The functional over the region or boundary part of this name."""
        domain, name = self._domain, canonical(group)
        regions = {canonical(k): tags for k, tags in domain.regions.items() if kind != "inflow"}
        parts = {"all": domain.exterior} | {canonical(k): v for k, v in domain.parts.items()}
        if name in regions and name in parts:
            raise InputError(f"{name} is both a region and a boundary part: give one another name")
        if not (regions.get(name) or parts.get(name)):
            noun = "boundary part" if kind == "inflow" else "region or boundary part"
            advice = suggestion(name, [*regions, *parts])
            raise InputError(f"the mesh has no {noun} {shown(name)}. {advice}")
        return Functional(kind, regions.get(name, ()), parts.get(name, ()))
