"""The deformable mirror and the control law."""

from frim_gpu.control.controller import PseudoOpenLoop
from frim_gpu.control.influence import Influence
from frim_gpu.control.mirror import Mirror
from frim_gpu.control.placement import fekete_points, log_determinant

__all__ = ["Influence", "Mirror", "PseudoOpenLoop", "fekete_points", "log_determinant"]
