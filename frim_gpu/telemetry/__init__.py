"""Files of slopes and phases, streamed in bounded memory, and calibration from them."""

from frim_gpu.telemetry.calibration import Calibration, calibrate
from frim_gpu.telemetry.recording import Recording, read_recording

__all__ = ["Calibration", "Recording", "calibrate", "read_recording"]
