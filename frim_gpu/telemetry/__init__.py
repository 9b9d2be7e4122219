"""What recorded slopes tell: their convention, the noise, r0, and how a loop did in a night."""

from frim_gpu.analysis.seeing import Calibration, calibrate
from frim_gpu.formats.recording import Recording, read_recording
from frim_gpu.telemetry.export import export_aot
from frim_gpu.telemetry.night.report import NightReport, report

__all__ = [
    "Calibration",
    "NightReport",
    "Recording",
    "calibrate",
    "export_aot",
    "read_recording",
    "report",
]
