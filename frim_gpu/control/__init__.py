"""The deformable mirror and the control law."""

from frim_gpu.control.controller import PseudoOpenLoop
from frim_gpu.control.influence import Influence
from frim_gpu.control.mirror import Mirror
from frim_gpu.control.noise import loop_noise
from frim_gpu.control.placement import fekete_points, log_determinant
from frim_gpu.control.registration import Registration

__all__ = [
    "Influence",
    "Mirror",
    "PseudoOpenLoop",
    "Registration",
    "fekete_points",
    "log_determinant",
    "loop_noise",
]
