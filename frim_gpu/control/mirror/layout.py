"""One mirror's actuators as a law is designed for them, whether described or measured."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from frim_gpu.control.mirror.influence import Influence, thin
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import scatter

_FAINT = 2e-3  # Of an influence function's peak.


@dataclass(frozen=True, eq=False)
class ActuatorLayout:
    """A mirror's A commands. Those that are not `alive` are dead, unseen or modal."""

    centres: Array  # (A, 2), in the frame of the grid's points.
    alive: Array
    gains: Array  # (A,): the height of each influence, in radians for a unit of command.
    influence: Influence
    height: float = 0.0

    @property
    def safe_gains(self) -> Array:
        """(A,): the gains, with 1 for a command that is not alive, so that they can divide."""
        return np.where(self.alive, self.gains, 1.0)

    def surfaces(self, points: Array) -> sparse.csr_array:
        """Return the (P, A) surfaces of the commands at some points, in as few entries as serve."""
        whole = sparse.csr_array(self.influence.matrix(points, self.centres[self.alive]))
        kept = thin(whole, _FAINT)
        # What was cut would show as a ripple on a large smooth phase, so put it back at each point.
        scale = whole.sum(axis=1) / np.maximum(kept.sum(axis=1), _FAINT)
        gains = sparse.diags_array(self.gains[self.alive]) @ scatter(self.alive).T
        return (sparse.diags_array(scale) @ kept @ gains).tocsr()
