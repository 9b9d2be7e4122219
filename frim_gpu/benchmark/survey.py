"""The whole benchmark, and its table and plot."""

import re
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from frim_gpu.benchmark import machine
from frim_gpu.benchmark.cases import cases
from frim_gpu.benchmark.machine import environment
from frim_gpu.benchmark.peers import DENSE, DENSE_BATCH, peers
from frim_gpu.benchmark.timing import Contender, race
from frim_gpu.benchmark.workload import Workload
from frim_gpu.priors import PRIORS

SIZES = (16, 32, 64, 128, 256, 512)

_COLUMNS = {
    "median_us": ("median us", ".1f"),
    "p99_us": ("p99 us", ".1f"),
    "frames_per_s": ("frames/s", ".0f"),
    "over_dense": ("x dense", ".2f"),
    "iterations": ("iterations", "d"),
    "error_rad2": ("error rad2", ".2f"),
    "set_up_s": ("set-up s", ".2f"),
    "memory_mb": ("MB", ".0f"),
}


def contenders(work: Workload, backends: Sequence[str]) -> list[Contender]:
    """Return everything that runs on a workload."""
    ours = [contender for prior in PRIORS for contender in cases(work, prior, backends)]
    return [*ours, *peers(work, gpu=any("cuda" in contender.name for contender in ours))]


def survey(sizes: Sequence[int], backends: Sequence[str], seconds: float) -> dict[str, Any]:
    """Measure every contender at every size, for about `seconds` each."""
    results = []
    for n in tqdm(sizes, "sizes", leave=False, disable=None):
        work = Workload(n)
        rows = race(contenders(work, backends), seconds)
        rows.append(machine.limit(work.sensor.nodes.size, rows[0]["iterations"]))
        times = {row["name"]: row["median_us"] for row in rows}
        for row in rows:
            dense = times.get(DENSE_BATCH if "batch" in row["name"] else DENSE)
            results.append(
                {"n": n, **row} | ({"over_dense": dense / row["median_us"]} if dense else {})
            )
    setting = {**machine.describe(), "software": environment()}
    return {"version": 1, "machine": setting, "results": results}


def table(report: dict[str, Any]) -> str:
    """Return the results as text. Times are per frame, in float32."""
    cpu, cores, gpu = (report["machine"][key] for key in ("cpu", "cores", "gpu"))
    lines = [f"{cpu}, {cores} cores, {gpu or 'no GPU'}"]
    last = None
    for row in report["results"]:
        if row["n"] != last:
            last = row["n"]
            lines.append(
                f"\n{f'n = {last}':50}" + "".join(f"{title:>11}" for title, _ in _COLUMNS.values())
            )
        cells = (
            format(row[key], spec) if key in row else "" for key, (_, spec) in _COLUMNS.items()
        )
        name = row["name"]
        if row.get("stand_in_matrix") or row.get("estimated"):
            name += "*"
        lines.append((f"{name:50}" + "".join(f"{cell:>11}" for cell in cells)).rstrip())
    lines.append("\n* An estimate, or a matrix of the right size with the direct solve's error.")
    lines.append("A batch is compared with the dense product of a batch.")
    return "\n".join(lines)


def draw(figure: Any, report: dict[str, Any]) -> None:
    """Draw each contender's latency and error against size."""
    left, right = figure.subplots(1, 2)
    names = dict.fromkeys(row["name"] for row in report["results"])
    shown = [name for name in names if not re.search("batch|threads|numpy, (step|tracking)", name)]
    for k, name in enumerate(shown):
        rows = [row for row in report["results"] if row["name"] == name]
        style = {"color": f"C{k}", "marker": "os"[k // 10 % 2], "ms": 4, "label": name}
        style["ls"] = "-" if name.startswith(tuple(PRIORS)) else "--"
        for axes, key in ((left, "median_us"), (right, "error_rad2")):
            axes.loglog(
                [r["n"] for r in rows if key in r], [r[key] for r in rows if key in r], **style
            )
    sizes = sorted({row["n"] for row in report["results"]})
    for axes, label in ((left, "median latency (µs)"), (right, "error (rad²)")):
        axes.set(xlabel="subapertures across", ylabel=label)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    figure.legend(*left.get_legend_handles_labels(), loc="outside right", fontsize="small")
