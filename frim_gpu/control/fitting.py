"""Two ways to solve Φ c = f, where Φ holds the actuators' influences on each other.

A dead actuator, or one whose sample is missing, gets a zero command, and the others still
interpolate theirs. Neither way starts its factorisation again when the actuators change.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from frim_gpu.backends.products import product
from frim_gpu.checks import Array
from frim_gpu.control.influence import Influence
from frim_gpu.priors.asap.prior import ASAP
from frim_gpu.turbulence import Covariance

_TOO_CLOSE = "the actuators are too close together for so wide an influence function"


class DenseFit:
    """A Cholesky factor, Φ = Uᵀ U, over the live actuators: O(A²) a frame, and O(A²) to change."""

    def __init__(self, matrix: Array) -> None:
        try:
            self._upper = np.asfortranarray(linalg.cholesky(matrix))
        except np.linalg.LinAlgError as error:
            raise ValueError(_TOO_CLOSE) from error
        self._live = np.arange(len(matrix))
        self._work = np.empty(len(matrix))

    def remove(self, actuator: int) -> None:
        (place,) = np.flatnonzero(self._live == actuator)
        # U without that column still gives the right Uᵀ U, and rotations make it triangular.
        _, upper = linalg.qr_delete(np.eye(len(self._live)), self._upper, place, which="col")
        self._upper, self._live = np.asfortranarray(upper[:-1]), np.delete(self._live, place)

    def add(self, column: Array) -> None:
        border = linalg.solve_triangular(self._upper, column[self._live], trans="T")
        if (pivot := 1 - border @ border) < 1e-12:
            raise ValueError(_TOO_CLOSE)
        self._upper = np.asfortranarray(np.pad(self._upper, (0, 1)))
        self._upper[:, -1] = *border, np.sqrt(pivot)
        self._live = np.append(self._live, len(column))
        self._work = np.empty(len(self._live))

    def solve(self, values: Array, missing: Array) -> Array:
        commands = np.zeros(len(values))
        self.track(values, commands)
        if (lost := np.flatnonzero(missing[self._live])).size:
            # Block elimination: move the lost samples to where their commands vanish.
            unit = np.zeros((len(self._live), lost.size))
            unit[lost, np.arange(lost.size)] = 1
            columns = linalg.cho_solve((self._upper, False), unit)
            shift = linalg.solve(columns[lost], commands[self._live[lost]], assume_a="pos")
            commands[self._live] -= columns @ shift
            commands[missing] = 0
        return commands

    def track(self, values: Array, commands: Array) -> None:
        work = values.take(self._live, out=self._work[: len(self._live)], mode="clip")
        linalg.lapack.dpotrs(self._upper, work, overwrite_b=True)
        commands.fill(0)
        commands.put(self._live, work)


class SparseFit:
    """Conjugate gradients on the sparse Φ: O(A) a frame.

    Φ is a covariance, so an ASAP factor preconditions it, and it still does with rows masked.
    """

    _TRACKING = 2  # Iterations for each frame, from the last frame's commands.

    def __init__(self, matrix: Any, centres: Array, influence: Influence) -> None:
        try:
            whitener = ASAP(13, "lexicographic").factor(centres, Covariance(influence))
        except ValueError as error:
            raise ValueError(_TOO_CLOSE) from error
        rank = np.argsort(whitener.order)
        self._adopt(matrix, whitener.recursion.whitener[:, rank], np.ones(len(centres)))

    def remove(self, actuator: int) -> None:
        self._live[actuator] = 0

    def add(self, column: Array) -> None:
        row = sparse.csr_array(column[None])
        one = sparse.eye_array(1)
        self._adopt(
            sparse.block_array([[self._matrix, row.T], [row, one]]),
            sparse.block_diag([self._whitener, one]),
            np.append(self._live, 1),
        )

    def solve(self, values: Array, missing: Array) -> Array:
        commands = np.zeros(len(values))
        if not self._iterate(values, commands, self._live * ~missing, 2000):
            raise ValueError(f"the fit does not converge: {_TOO_CLOSE}")
        return commands

    def track(self, values: Array, commands: Array) -> None:
        self._iterate(values, commands, self._live, self._TRACKING)

    def _adopt(self, matrix: Any, whitener: Any, live: Array) -> None:
        self._matrix, self._whitener, self._live = sparse.csr_array(matrix), whitener, live
        self._products = [product(m, live.dtype) for m in (self._matrix, whitener, whitener.T)]
        self._work = tuple(np.zeros((4, len(live))))

    def _iterate(self, values: Array, x: Array, live: Array, iterations: int) -> bool:
        """Improve x in place, with no allocation. Return whether it has converged."""
        (influence, whiten, whiten_transposed), (r, z, p, q) = self._products, self._work
        x *= live
        influence(x, q)
        np.subtract(values, q, out=r)
        goal, previous = 1e-22 * values.dot(values), np.inf
        for _ in range(iterations):
            r *= live
            whiten(r, q)
            if not (rho := q.dot(q)) > goal:
                return True
            whiten_transposed(q, z)
            p *= rho / previous
            p += z
            p *= live
            influence(p, q)
            alpha, previous = rho / p.dot(q), rho
            x += np.multiply(p, alpha, out=z)
            r -= np.multiply(q, alpha, out=z)
        return False
