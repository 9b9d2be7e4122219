"""What a client is told of a running loop."""

import numpy as np

from frim_gpu.rtc.assembly import actuators_of
from frim_gpu.rtc.calibrations import INTERACTION
from frim_gpu.rtc.config import is_live
from frim_gpu.rtc.health import Status
from frim_gpu.rtc.loop import RealTimeLoop
from frim_gpu.rtc.pipeline import Pipeline
from frim_gpu.rtc.remote.listener import Caller
from frim_gpu.rtc.remote.protocol import Message
from frim_gpu.rtc.tasks import Steps
from frim_gpu.sensor import ShackHartmann
from frim_gpu.support.json_values import as_json

_NOISY = 0.05  # The noise of a matrix, over a usual column's peak.
_WRONG_DELAY = 0.4  # Frames.


def status(loop: RealTimeLoop, last: Status | None, busy: str | None) -> Message:
    """Return the present state, and the figures of the `last` status that was logged."""
    pipeline = loop.pipeline
    health = loop.health
    report = pipeline.controller.registration
    figures = "rate", "latency", "residual", "missing", "saturated", "r0", "noise", "absent", "flux"
    calibration = {
        kind: {"file": saved.name, "time": saved.time}
        | {name.lower(): value for name, value in saved.figures.items()}
        for kind, saved in pipeline.calibrations.copy().items()
    }
    settings = {key: value for key, value in pipeline.config.values().items() if is_live(key)}
    if "control.delay" not in pipeline.config.stated:  # It is then the one that was measured.
        settings["control.delay"] = None
    return as_json(
        {
            "version": 1,
            "loop": health.state(),
            "needs": pipeline.needs,
            "busy": busy,
            "gain": health.gain(),
            "delay": health.delay(),
            "optical_gain": pipeline.controller.optical_gain,
            "predicting": pipeline.controller.predicting,
            "offset": float(abs(pipeline.offset.commands).max()),
            **{name: getattr(last, name, None) for name in figures},
            "counts": health.counts.copy(),
            "settings": settings,
            "calibration": calibration,
            "registration": report and str(report),
            "dead": np.flatnonzero(~report.alive).tolist() if report else [],
        }
    )


def latest_frame(loop: RealTimeLoop, caller: Caller) -> Message:
    """Return copies of the next frame's arrays or, if none is coming, of the last one's."""

    def steps() -> Steps[tuple[Pipeline, Message]]:
        law = loop.pipeline.controller.law
        wrote_phase = law.writes_phase
        if not wrote_phase:  # Reading the controller's would slow every later frame.
            law.writes_phase = True
            try:
                yield
            finally:
                law.writes_phase = False
        pipeline = loop.pipeline
        frame = {"number": loop.source.count, "commands": pipeline.output.copy()}
        frame["slopes"] = pipeline.slopes.copy()
        frame["phase"] = pipeline.controller.law.results.phase.copy()
        for k, feed in enumerate(pipeline.feeds):
            if feed.has_camera and feed.image.size and loop.source.count:
                frame[f"images.{k}"] = feed.image.copy()
        return pipeline, frame

    pipeline, frame = loop.tasks.run(steps(), caller.look)
    if not frame["number"] or pipeline.is_bare:
        del frame["slopes"], frame["phase"]
    else:
        frame["phase"][..., ~pipeline.sensor.nodes] = np.nan
        for k, feed in enumerate(pipeline.feeds):
            frame[f"lenslets.{k}"] = feed.sensor.centres
            if isinstance(feed.sensor, ShackHartmann):
                frame[f"masks.{k}"] = feed.sensor.mask
    if not pipeline.needs and (places := actuators_of(pipeline.assembly)) is not None:
        frame["actuators"] = places
    return frame | {"sensors": len(pipeline.feeds)}


def describe_matrix(pipeline: Pipeline) -> str:
    """Say what a measured matrix shows."""
    figures = pipeline.calibrations[INTERACTION].figures
    delay = figures["DELAY"]
    text = f"delay {delay:.2f} frames"
    stated = pipeline.config.control.delay
    is_stated = "control.delay" in pipeline.config.stated and stated != "auto"
    if is_stated and abs(delay - float(stated)) > _WRONG_DELAY:
        text += f", BUT control.delay is {stated:g}"
    text += f"; noise {figures['NOISE']:.2%} of a column's peak"
    if figures["NOISE"] > _NOISY:
        text += ", which more frames or another amplitude would lower"
    return f"{text}; {pipeline.controller.registration}"
