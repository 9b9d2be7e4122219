"""What a file of `serve` needs before its loop can close, and the law that runs until then."""

from collections.abc import Sequence
from pathlib import Path

from frim_gpu.lenslet_array import Lenslets
from frim_gpu.rtc.calibrations import INTERACTION, REFERENCE, Calibrations
from frim_gpu.rtc.config import OutputTable, ServeConfig
from frim_gpu.rtc.feed import Feed, read_sensor


def needs_of(config: ServeConfig, feeds: Sequence[Feed], calibrations: Calibrations) -> list[str]:
    """Return the calibrations that are missing, in the order to take them in."""
    needs = []
    if any(feed.is_bare for feed in feeds):
        if not config.bare_sizes:
            raise ValueError("a camera needs its `reference`, or else output.commands")
        needs.append(f"a {REFERENCE}")
    if config.bare_sizes and not (config.output.interaction or INTERACTION in calibrations):
        needs.append(f"an {INTERACTION} matrix")
    return needs


def law_config(config: ServeConfig, needs: list[str], calibrations: Calibrations) -> ServeConfig:
    """Return the configuration of the law itself.

    While anything is needed, that is an open loop that only estimates the phase. Otherwise, a delay
    that is not stated is the one that was measured with the matrix.
    """
    if needs:
        unused = dict.fromkeys(("closed", "feedback", "predict", "vibration"), False)
        idle = {**unused, "gain": 1.0, "delay": 1.0, "offload": [], "optical_gain": 1.0}
        control = config.control.model_copy(update=idle)
        output = OutputTable(kind="phase")
        return config.model_copy(update={"control": control, "output": output, "mirrors": []})
    if INTERACTION in calibrations and "control.delay" not in config.stated:
        return config.replaced({"control.delay": calibrations[INTERACTION].figures["DELAY"]})
    return config


def phase_grid(config: ServeConfig, folder: Path, feeds: Sequence[Feed]) -> Lenslets:
    """Return the sensor on whose nodes the phase is: that of the table `sensor` itself."""
    for feed, table in zip(feeds, config.sensors.values(), strict=True):
        if table.camera is config.sensor.camera and (table.camera or not config.stars):
            return feed.sensor
    return read_sensor(config.sensor, folder, "sensor").sensor
