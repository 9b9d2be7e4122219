"""The results of a simulation and of a sweep, as rows."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from frim_gpu.simulation.budget import TERMS

Summary = dict[str, Any]

_FIGURES = "strehl", "residual_nm", "fwhm_mas", "ee50_mas", "ee80_mas"


def text_of(summary: Summary) -> str:
    """Return one simulation's tables."""
    strehl = f"Strehl at {summary['wavelength_m'] * 1e9:g} nm"
    rows = [["controller", strehl, "residual nm", "FWHM mas", "50% within mas"]]
    for name, row in summary["controllers"].items():
        sizes = [_number(row[key], ".1f") for key in ("residual_nm", "fwhm_mas", "ee50_mas")]
        rows.append([name, _strehl(row), *sizes])
    rows.append(["uncorrected", "", f"{summary['uncorrected_nm']:.0f}", "", ""])
    tables = [rows]
    if budget := summary["budget_nm"]:
        rows = [[f"budget of {next(iter(summary['controllers']))}", "nm", "textbook"]]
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
    """Return a row for each run and controller. The first controller's has the budget."""
    budget = [f"{term}_nm" for term in TERMS]
    text = io.StringIO()
    names = [*results[0]["parameters"], "controller", *_FIGURES, *budget, "error"]
    writer = csv.DictWriter(text, names, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for result in results:
        terms = {f"{term}_nm": size for term, size in result.get("budget_nm", {}).items()}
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
