"""The results of a simulation and of a sweep, as rows."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from frim_gpu.simulation.budget import TERMS

Summary = dict[str, Any]

_SIZES = {"fwhm_mas": "FWHM", "ee50_mas": "50% of the light in", "ee80_mas": "80% of the light in"}


def text_of(summary: Summary) -> str:
    """Return one simulation's tables."""
    strehl = f"Strehl at {summary['wavelength_m'] * 1e9:g} nm"
    rows = [["controller", strehl, "residual nm"]]
    for name, row in summary["controllers"].items():
        rows.append([name, _strehl(row), _number(row["residual_nm"], ".1f")])
    rows.append(["uncorrected", "", f"{summary['uncorrected_nm']:.1f}"])
    tables = [rows]
    if budget := summary["budget_nm"]:
        first = next(iter(summary["controllers"]))
        sizes = [[name, _number(summary[key], ".1f")] for key, name in _SIZES.items()]
        tables.append([[f"image of {first}", "mas"], *sizes])
        rows = [[f"budget of {first}", "nm", "textbook"]]
        for name, size in budget.items():
            rows.append([name, f"{size:.1f}", _number(summary["textbook_nm"].get(name), ".1f")])
        total = sum(size**2 for size in budget.values()) ** 0.5
        tables.append([*rows, ["in quadrature", f"{total:.1f}", ""]])
    if angles := summary.get("field_arcsec"):
        rows = [["Strehl at arcsec", *(f"{angle:.3g}" for angle in angles)]]
        for name, row in summary["controllers"].items():
            ratios = row["field_strehl"] or [None] * len(angles)
            rows.append([name, *(_number(ratio, ".3f") for ratio in ratios)])
        tables.append(rows)
    parts = [_aligned(rows) for rows in tables]
    for name, row in summary["controllers"].items():
        if ratios := [value for line in row.get("field_map") or () for value in line]:
            spread = f"from {min(ratios):.3f} to {max(ratios):.3f}"
            parts.append(f"{name} over the whole field: {sum(ratios) / len(ratios):.3f}, {spread}")
    return "\n\n".join(parts)


def sweep_text(results: Sequence[Summary]) -> str:
    """Return a line for each run and controller, and then the errors."""
    rows = [[*results[0]["parameters"], "controller", "Strehl", "residual nm"]]
    errors = []
    for result in results:
        values = [str(value) for value in result["parameters"].values()]
        for name, row in result.get("controllers", {}).items():
            rows.append([*values, name, _strehl(row), _number(row["residual_nm"], ".1f")])
        if "error" in result:
            rows.append([*values, "", "failed", ""])
            errors.append(f"{result['parameters']} failed: {result['error']}")
    return "\n".join([_aligned(rows), *errors])


def sweep_csv(results: Sequence[Summary]) -> str:
    """Return a row for each run and controller. The first one's has the sizes and the budget."""
    budget = [f"{term}_nm" for term in TERMS]
    text = io.StringIO()
    names = [
        *results[0]["parameters"],
        "controller",
        "strehl",
        "residual_nm",
        *_SIZES,
        *budget,
        "error",
    ]
    writer = csv.DictWriter(text, names, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for result in results:
        terms = {f"{term}_nm": size for term, size in result.get("budget_nm", {}).items()}
        terms |= {key: result.get(key) for key in _SIZES}
        for name, row in result.get("controllers", {"": result}).items():
            writer.writerow({**row, **terms, **result["parameters"], "controller": name})
            terms = {}
    return text.getvalue()


def _strehl(row: Summary) -> str:
    return "diverged" if row["diverged"] else f"{row['strehl']:.3f}"


def _number(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def _aligned(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    return "\n".join(line.rstrip() for line in lines)
