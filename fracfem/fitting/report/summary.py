"""The contents of fit.json, and their text for the terminal."""

from collections.abc import Sequence

import numpy as np

from fracfem.base.parallel import Array
from fracfem.fitting.data.dataset import Dataset
from fracfem.fitting.data.measurements import Curve
from fracfem.fitting.data.sites import observables
from fracfem.fitting.experiments import flattened
from fracfem.fitting.search.misfit import Misfit, listed
from fracfem.fitting.search.polish import Minimum
from fracfem.fitting.statistics.uncertainty import Uncertainty
from fracfem.reader.model import Model
from fracfem.results.storage.files import JsonTable


def compared(model: Model, curve: Curve, datasets: Sequence[Dataset]) -> str:
    """A sentence that says which data were compared with what of the model, and where."""
    dataset, known, name = datasets[curve.dataset], observables(model), curve.name
    if name not in known.unknowns:
        what = f"the quantity {name} = {model.document['output']['quantities'][name]}"
    elif curve.coordinates:
        what = f"{name} at {', '.join(_extent(*item) for item in curve.coordinates.items())}"
    elif known.is_averaged(name, curve.coordinates):
        measure = model.problem.coordinates.replace("cartesian", "Cartesian")
        what = f"the MEAN of {name} over the domain ({measure} measure), as no point is given"
    else:
        what = name
    rows = "".join(f", {key} = {value}" for key, value in dataset.rows.items())
    own = ", ".join(f"{key} = {value}" for key, value in flattened(dataset.set).items())
    count = f"{len(curve.rows)} value{'s' * (len(curve.rows) > 1)}"
    return (
        f"{curve.source}{rows}, column {curve.column} ({count}, {_extent('t', curve.times)}) is "
        f"compared with {what}" + f", for {own}" * bool(own)
    )


def _extent(name: str, values: Array) -> str:
    low, high = values.min(), values.max()
    return f"{name} = {low:.4g}" + f" to {high:.4g}" * bool(high > low)


def describe(misfit: Misfit, best: Minimum, spread: Uncertainty) -> JsonTable:
    """The part of the summary that one search gives."""
    names = [parameter.name for parameter in misfit.free]
    margins = spread.quantile * spread.errors
    chi_square = float(best.residuals @ best.residuals) * misfit.size**2
    return {
        "status": "converged" if best.converged else "not converged",
        "parameters": {
            name: {
                "value": float(best.point[i]),
                "standard_error": float(spread.errors[i]),
                "interval": [
                    float(max(best.point[i] - margins[i], misfit.low[i])),
                    float(min(best.point[i] + margins[i], misfit.high[i])),
                ],
                "bound": best.on_bound[i],
                "widening": float(spread.widening[i]),
            }
            for i, name in enumerate(names)
        },
        "correlations": {
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, spread.correlations.tolist(), strict=True)
        },
        "residual": {
            "kind": misfit.kind,
            "count": len(best.residuals),
            "degrees_of_freedom": spread.freedom,
            "rms": float(np.sqrt(np.mean(misfit.unweighted(best.residuals) ** 2))),
            "chi_square": chi_square if misfit.has_sigma else None,
        },
    }


def report(summary: JsonTable) -> list[str]:
    """The table of the parameters, and the quality of the fit and of the classical model."""
    parameters, residual = summary["parameters"], summary["residual"]
    width = max(map(len, ["parameter", *parameters]))
    lines = [f"{'parameter':<{width}}  {'value':>12}  standard error  95% interval"]
    lines += [f"{name:<{width}}  {_estimate(entry)}" for name, entry in parameters.items()]
    lines += ["", f"{residual['count']} values: {_quality(residual)}"]
    if classical := summary["classical"]:
        values = {name: entry["value"] for name, entry in classical["parameters"].items()}
        lines += [
            f"classical model ({listed(classical['fixed'] | values)}): "
            + _quality(classical["residual"]),
            _verdict(classical["p_value"]),
        ]
    return lines


def _estimate(entry: JsonTable) -> str:
    line = f"{entry['value']:>12.6g}  "
    if np.isfinite(error := entry["standard_error"]):
        line += "{:>14.2g}  {:.5g} to {:.5g}".format(error, *entry["interval"])
    else:
        line += "  undetermined"
    if "profile_interval" in entry:
        line += "  (by profile likelihood {:.5g} to {:.5g})".format(*entry["profile_interval"])
    return line + f"  (on its {entry['bound']} bound)" * bool(entry["bound"])


def _quality(residual: JsonTable) -> str:
    kind = "" if residual["kind"] == "absolute" else f"{residual['kind']} "
    text = f"rms {kind}residual {residual['rms']:.3g}"
    if residual["chi_square"] is None:
        return text
    freedom = residual["degrees_of_freedom"]
    return f"{text}, chi-square {residual['chi_square']:.4g} on {freedom} degrees of freedom"


def _verdict(chance: float | None) -> str:
    if chance is None:
        return "The classical model is not tested: see the note on it."
    verdict = "fits worse" if chance < 0.05 else "is not told apart from the fit"
    return (
        f"The classical model {verdict} ({f'p = {chance:.2g}' if chance > 1e-9 else 'p < 1e-9'})."
    )
