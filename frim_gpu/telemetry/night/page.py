"""A night as one page of HTML, which needs no other file and runs no script."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from frim_gpu.support.plots import new_figure
from frim_gpu.telemetry.night import plots
from frim_gpu.telemetry.night.figures import Night
from frim_gpu.telemetry.night.summary import summarise

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.5rem .15rem 0 }
th, td:not(:last-child) { white-space: nowrap }
img { max-width: 100% }
"""


def headline(summary: dict[str, Any]) -> dict[str, str]:
    """Return the main figures of a summary in words, by their names."""
    states = [f"{name} {share:.1%}" for name, share in summary["states"].items() if share]
    residual = _size(summary["residual"], summary["residual_nm"])
    seen = _quantity(summary["seen_residual"], "rad")
    strehl = _quantity(summary["strehl"], "at the sensor's wavelength")
    if summary["strehl_h"] is not None:
        strehl += f", and {summary['strehl_h']:.3g} in H band"
    widths = [f"{name} {hertz:.3g} Hz" for name, hertz in summary["bandwidth"].items() if hertz]
    return {
        "frames": "{frames} in {duration:.4g} s, at {rate:.4g} Hz".format_map(summary),
        "loop": ", ".join(states),
        "r0": _quantity(summary["r0"], "m"),
        "coherence time": _quantity(summary["coherence_time"], "ms", 1e3),
        "noise": _quantity(summary["noise"], "rad"),
        "residual": f"{residual}; the sensor sees {seen}" if seen != "unknown" else residual,
        "Strehl ratio": strehl,
        "bandwidth": ", ".join(widths) or "unknown",
    }


def line_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Return each vibration in words: its mode, its frequency, its RMS and what is left."""
    return [
        [
            line["mode"],
            f"{line['frequency']:.1f} Hz",
            _size(line["rms"], line["rms_nm"]),
            _size(line["left"], line["left_nm"]),
        ]
        for line in summary["lines"]
    ]


def page_of(night: Night) -> str:
    """Return the page."""
    summary = summarise(night)
    faults = [(f"{f['start']:.2f}", f"{f['stop']:.2f}", f["cause"]) for f in summary["faults"]]
    title = escape(night.name)
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n<h1>{title}</h1>",
        _table(headline(summary).items()),
        "<ul>",
        *(f"<li>{escape(note)}</li>" for note in night.notes),
        "</ul>\n<h2>Over time</h2>",
        _picture(plots.draw_history, night, "The state of the loop and its figures over time"),
        "<h2>Faults</h2>",
        _table(faults, ("From (s)", "To (s)", "Cause")),
        "<h2>Spectra and rejection</h2>",
        _picture(plots.draw_spectra, night, "The spectra of tip, tilt and focus"),
        "<h2>Vibrations</h2>",
        _table(line_rows(summary), ("Mode", "Frequency", "RMS", "Left in closed loop")),
    ]
    if night.settings:
        parts += ["<h2>Calibrations</h2>", _table(night.calibrations.items())]
        stated = [item for item in night.settings.items() if item[1] not in (None, [])]
        parts += ["<details><summary>Settings at the start</summary>", _table(stated), "</details>"]
    return "\n".join([*parts, "</html>\n"])


def _table(rows: Iterable[Sequence[Any]], heads: Sequence[str] = ()) -> str:
    def row(cells: Sequence[Any], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    if not (body := [row(cells, "td") for cells in rows]):
        return "<p>None.</p>"
    return "\n".join(["<table>", row(heads, "th") if heads else "", *body, "</table>"])


def _picture(draw: Callable[[Any, Night], None], night: Night, text: str) -> str:
    figure = new_figure(11, 6)
    draw(figure, night)
    image = io.BytesIO()
    figure.savefig(image, format="png", metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{text}" src="data:image/png;base64,{data}">'


def _quantity(value: float | None, unit: str, factor: float = 1.0) -> str:
    return "unknown" if value is None else f"{factor * value:.3g} {unit}"


def _size(radians: float | None, nanometres: float | None) -> str:
    size = _quantity(radians, "rad")
    return size if nanometres is None else f"{size} ({nanometres:.3g} nm)"
