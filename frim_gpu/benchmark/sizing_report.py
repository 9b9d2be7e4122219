"""The table and the plot of `sizing.py`."""

from typing import Any

import numpy as np

from frim_gpu.benchmark.sizing import LEAST_RATE

PARTS = "streams", "centroids", "commands", "prepare"
_PERCENTILES = "median", "p99", "p99.9"


def table(report: dict[str, Any]) -> str:
    """Return the results as text, which ends with the advice."""
    cpu, cores, gpu = (report["machine"][key] for key in ("cpu", "cores", "gpu"))
    titles = "frames", *_PERCENTILES, "late", *PARTS
    lines = [
        f"{cpu}, {cores} cores, {gpu or 'no GPU'}",
        f"{report['slopes']} slopes to {report['outputs']} outputs at {report['rate_hz']:g} Hz, "
        f"with a deadline of {report['deadline_us']:.0f} us. Times are in us.\n",
        " " * 18 + "".join(f"{title:>10}" for title in titles),
    ]
    for row in report["results"]:
        cells = [
            str(row["frames"]),
            *(f"{row['latency_us'][key]:.0f}" for key in _PERCENTILES),
            f"{row['late']:.2%}",
            *(f"{row['parts_us'][key]:.0f}" for key in PARTS),
        ]
        lines.append(f"{_name(row):18}" + "".join(f"{cell:>10}" for cell in cells))
    lines.append("\nThe median is made of streams, centroids and commands. `prepare` follows it.")
    return "\n".join([*lines, advice(report)])


def advice(report: dict[str, Any]) -> str:
    """Say which setting to use, or that none keeps up."""
    if use := report["use"]:
        return (
            f'Use backend = "{use["backend"]}" and threads = {use["threads"]} in [reconstructor].'
        )
    best = min(report["results"], key=lambda row: (row["late"], row["latency_us"]["median"]))
    text = f"No setting keeps up with {report['rate_hz']:g} Hz. The nearest is {_name(best)}"
    if best["rate_hz"] < LEAST_RATE * report["rate_hz"]:
        return f"{text}, and this machine could write only {best['rate_hz']:.0f} frames a second."
    return f"{text}, with {best['late']:.1%} of its frames late."


def draw(figure: Any, report: dict[str, Any]) -> None:
    """Draw each setting's latency against the deadline, and where its time goes."""
    left, right = figure.subplots(1, 2, sharey=True)
    rows = report["results"]
    names = [_name(row) for row in rows]
    for key, marker in zip(_PERCENTILES, "os^", strict=True):
        left.semilogx([row["latency_us"][key] for row in rows], names, marker, label=key)
    left.axvline(report["deadline_us"], color="k", linestyle="--", label="deadline")
    left.set(xlabel="latency (µs)", ylim=(len(rows) - 0.5, -0.5))
    times = np.array([[row["parts_us"][key] for row in rows] for key in PARTS])
    shares = 100 * times / times.sum(axis=0)
    for key, share, end in zip(PARTS, shares, shares.cumsum(axis=0), strict=True):
        right.barh(names, share, left=end - share, label=key)
    right.set(xlabel="share of a frame's work (%)")
    left.legend()
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(advice(report))


def _name(row: dict[str, Any]) -> str:
    return row["backend"] + (f", {row['threads']} threads" if row["threads"] > 1 else "")
