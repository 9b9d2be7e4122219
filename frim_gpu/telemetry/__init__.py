"""What recorded slopes tell: their convention, the noise, r0 and the spectrum of a mode."""

from frim_gpu.analysis.seeing import Calibration, calibrate
from frim_gpu.formats.recording import Recording, read_recording

__all__ = ["Calibration", "Recording", "calibrate", "read_recording"]
