"""The deformable mirror and the control law."""

from frim_gpu.control.calibration.registration import Registration
from frim_gpu.control.controller import PseudoOpenLoop
from frim_gpu.control.mirror.actuators import Mirror
from frim_gpu.control.mirror.influence import Influence
from frim_gpu.control.mirror.placement import fekete_points, log_determinant
from frim_gpu.control.noise import loop_noise

__all__ = [
    "Influence",
    "Mirror",
    "PseudoOpenLoop",
    "Registration",
    "fekete_points",
    "log_determinant",
    "loop_noise",
]
