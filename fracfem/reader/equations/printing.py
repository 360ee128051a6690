"""Writes expressions and boundary parts as text, for people to read."""

from collections.abc import Iterable, Sequence

from fracfem.meshes import Domain
from fracfem.reader.formulas.expression import CONDITIONS, Expr
from fracfem.reader.formulas.leaves import Operator

# A formula of more operations than this is only named: nobody would read it.
_LONGEST = 300
# How tightly each kind binds. A part that binds less than its place asks for gets brackets.
_CONDITION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)


def part_names(tags: Iterable[int], domain: Domain) -> str:
    """The boundary parts that have these tags, by name where they have one."""
    left, names = set(tags), []
    for name, own in sorted(domain.parts.items(), key=lambda p: (p[0].isdigit(), -len(p[1]))):
        if own and left >= set(own):
            names.append(name)
            left -= set(own)
    return ", ".join(names + ["the rest of the boundary"] * bool(left))


class Printer:
    """Call it with an expression, or a vector of them. `axes` names the coordinates."""

    def __init__(self, axes: Sequence[str]) -> None:
        self._axes = axes
        self._names = dict(zip("xyz", axes, strict=False))

    def __call__(self, expr: Expr | Sequence[Expr]) -> str:
        if not isinstance(expr, Expr):
            return self(expr[0]) if len(expr) == 1 else f"[{', '.join(map(self, expr))}]"
        if expr.size > _LONGEST:
            return f"(a formula of {expr.size} operations)"
        return self._within(expr, _CONDITION)

    def _within(self, expr: Expr, place: int) -> str:
        text, binding = self._text(expr)
        return f"({text})" if binding < place else text

    def _text(self, expr: Expr) -> tuple[str, int]:
        match expr.kind:
            case "number":
                return f"{expr.value:.12g}", _SUM if expr.value < 0 else _ATOM
            case "parameter":
                return expr.data[0], _ATOM
            case "variable":
                return self._names.get(expr.data, expr.data), _ATOM
            case "normal":
                return f"n[{expr.data}]", _ATOM
            case "field":
                text = self._applied(expr.data.operator, expr.data.name)
                axes = "".join(self._axes[axis] for axis in expr.data.axes)
                return f"{text}_{axes}" if axes else text, _ATOM
            case "timed":
                return self._applied(expr.data, self(expr.args[0])), _ATOM
            case "lookup":
                return f"{expr.data.name}({', '.join(map(self, expr.args))})", _ATOM
            case "random":
                return f"random({expr.data})", _ATOM
            case "point":
                places = zip(self._axes, expr.data, strict=False)
                text = "*".join(f"delta({axis} - {a:g})" for axis, a in places)
                return text.replace("- -", "+ "), _PRODUCT
            case "erfcx" | "mittag_leffler":  # one argument counts derivatives
                count, *others = (
                    expr.args if expr.kind == "erfcx" else (expr.args[3], *expr.args[:3])
                )
                return f"{expr.kind}{"'" * int(count.value)}({', '.join(map(self, others))})", _ATOM
            case "sum":
                terms = [self._within(term, _SUM) for term in expr.args]
                return " + ".join(terms).replace(" + -", " - "), _SUM
            case "product" | "quotient":
                return self._product(expr)
            case "power":
                return "^".join(self._within(part, _ATOM) for part in expr.args), _POWER
            case kind if kind in CONDITIONS:
                return f" {kind} ".join(self._within(part, _SUM) for part in expr.args), _CONDITION
        name = {"table": "by_region", "history": "time_operator_of_known"}.get(expr.kind, expr.kind)
        return f"{name}({', '.join(map(self, expr.args))})", _ATOM

    def _product(self, expr: Expr) -> tuple[str, int]:
        sign, above, below = 1, list[str](), list[str]()
        parts = list(expr.args)
        if expr.kind == "quotient":
            below.append(self._within(parts.pop(), _POWER))
        while parts:
            part = parts.pop(0)
            if part.kind == "product":
                parts[:0] = part.args
            elif part.kind == "power" and part.args[1].kind == "number" and part.args[1].value < 0:
                below.append(self._within(part.args[0] ** -part.args[1].value, _POWER))
            elif part.kind == "number":
                sign *= -1 if part.value < 0 else 1
                above += [f"{abs(part.value):.12g}"] * (abs(part.value) != 1)
            else:
                above.append(self._within(part, _POWER))
        text = "/".join(["*".join(above) or "1", *below])
        return (f"-{text}", _SUM) if sign < 0 else (text, _PRODUCT)

    def _applied(self, operator: Operator | None, operand: str) -> str:
        if operator is None:
            return operand
        return f"{operator.name}({', '.join([operand, *map(self, operator.arguments)])})"
