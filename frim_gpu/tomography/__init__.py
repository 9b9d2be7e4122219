"""Several guide stars and several layers, in O(N)."""

from frim_gpu.tomography.estimate import LayerPhase, Tomography
from frim_gpu.tomography.stars import GuideStar, elongated_noise

__all__ = ["GuideStar", "LayerPhase", "Tomography", "elongated_noise"]
