"""Two ways to solve Φ c = f, where Φ holds the actuators' influences on each other.

A dead actuator, or one whose sample is missing, gets a zero command, and the others still
interpolate theirs. Neither way starts its factorisation again when the actuators change.
"""

from functools import partial

import numpy as np
from scipy import linalg, sparse

from frim_gpu.backends.products import Product, product
from frim_gpu.control.mirror.influence import Influence, thin
from frim_gpu.priors.asap.prior import ASAP
from frim_gpu.support.checks import Array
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
        self._values, self._work = np.empty((2, len(matrix)))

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
        self._values, self._work = np.empty((2, len(column) + 1))

    def solve(self, values: Array, missing: Array) -> Array:
        commands = np.zeros(len(values))
        self._interpolate(values, commands)
        if (lost := np.flatnonzero(missing[self._live])).size:
            # Block elimination: move the lost samples to where their commands vanish.
            unit = np.zeros((len(self._live), lost.size))
            unit[lost, np.arange(lost.size)] = 1
            columns = linalg.cho_solve((self._upper, False), unit)
            shift = linalg.solve(columns[lost], commands[self._live[lost]], assume_a="pos")
            commands[self._live] -= columns @ shift
            commands[missing] = 0
        return commands

    def tracker(self, dtype: np.dtype) -> Product:
        return self._interpolate

    def _interpolate(self, values: Array, commands: Array) -> None:
        np.copyto(self._values, values)
        work = self._values.take(self._live, out=self._work[: len(self._live)], mode="clip")
        linalg.lapack.dpotrs(self._upper, work, overwrite_b=True)
        self._values.fill(0)
        self._values.put(self._live, work)
        np.copyto(commands, self._values)


class SparseFit:
    """Conjugate gradients on the sparse Φ: O(A) a frame.

    Φ is a covariance, so an ASAP factor preconditions it, and it still does with rows masked.
    """

    def __init__(self, matrix: sparse.csr_array, centres: Array, influence: Influence) -> None:
        try:
            factor = ASAP(13, "lexicographic").factor(centres, Covariance(influence))
        except ValueError as error:
            raise ValueError(_TOO_CLOSE) from error
        rank = np.argsort(factor.order)
        self._matrix = matrix
        self._whitener = factor.recursion.whitener[rank][:, rank]
        self._live = np.ones(len(centres), np.float32)
        self._exact: _Iteration | None = None

    def remove(self, actuator: int) -> None:
        self._live[actuator] = 0

    def add(self, column: Array) -> None:
        row = sparse.csr_array(column[None])
        one = sparse.eye_array(1)
        self._matrix = sparse.block_array([[self._matrix, row.T], [row, one]], format="csr")
        self._whitener = sparse.block_diag([self._whitener, one], format="csr")
        self._live = np.append(self._live, np.float32(1))
        self._exact = None

    def solve(self, values: Array, missing: Array) -> Array:
        self._exact = self._exact or _Iteration(self._matrix, self._whitener, values.dtype)
        commands = np.zeros(len(values))
        if not self._exact.improve(values, commands, self._live * ~missing, 2000):
            raise ValueError(f"the fit does not converge: {_TOO_CLOSE}")
        return commands

    def tracker(self, dtype: np.dtype) -> Product:
        """One iteration a frame, from the last frame's commands, on a thinner Φ."""
        iteration = _Iteration(thin(self._matrix), self._whitener, dtype)
        return partial(self._track, iteration, *np.zeros((2, len(self._live)), dtype))

    def _track(
        self, iteration: "_Iteration", state: Array, live: Array, values: Array, commands: Array
    ) -> None:
        if not values.dot(values) > 1e-3 * state.dot(state):
            state.fill(0)  # After a glitch or a reset, zero is the better start.
        np.copyto(live, self._live)
        iteration.improve(values, state, live, 1)
        np.copyto(commands, state)


class _Iteration:
    """Preconditioned conjugate gradients in buffers of its own, so that it never allocates."""

    def __init__(
        self, matrix: sparse.csr_array, whitener: sparse.csr_array, dtype: np.dtype
    ) -> None:
        self._products = [product(m, dtype) for m in (matrix, whitener, whitener.T)]
        self._work = tuple(np.zeros((4, matrix.shape[0]), dtype))

    def improve(self, values: Array, x: Array, live: Array, iterations: int) -> bool:
        """Improve x in place, and return whether it has converged."""
        (influence, whiten, whiten_transposed) = self._products
        (r, z, p, q) = self._work
        x *= live
        influence(x, q)
        np.subtract(values, q, out=r)
        p.fill(0)
        goal = 1e-22 * values.dot(values)
        previous = np.inf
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
            alpha = rho / p.dot(q)
            previous = rho
            x += np.multiply(p, alpha, out=z)
            r -= np.multiply(q, alpha, out=z)
        return False
