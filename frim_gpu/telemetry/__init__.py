"""What recorded slopes tell: their convention, the noise, r0 and the spectrum of a mode."""

from frim_gpu.formats.recording import Recording, read_recording
from frim_gpu.telemetry.calibration import Calibration, calibrate

__all__ = ["Calibration", "Recording", "calibrate", "read_recording"]
