"""A measured interaction matrix: whether it can be one, its noise, and the units of its columns.

The slopes of any surface have almost no curl, so the curl of a column shows its noise.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from frim_gpu.analysis.misfit import better_conventions
from frim_gpu.analysis.stencils import stencils_of
from frim_gpu.conventions import Convention
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.support.matrices import Matrix, as_dense

MAX_COMMANDS = 4096
"""The most columns of an interaction matrix, unless it has at least half as many rows."""

SMALL = 2**18
"""Up to this many entries, a matrix is as quick to apply as a model of it."""

_GROUPS = 16, 1024  # The fewest around which a curl tells the noise, and the most that are needed.
_CLEAR_PEAK = 8.0  # Over the noise.
_MOST_CURL = 0.7  # Over the divergence. A true gradient has little, and a scrambled one as much.
_SKIRT = 0.2  # A hidden actuator's mean squared slope away from the rim, over that of all.
_PEERS = 15  # The neighbouring columns that tell the unit of one which cannot tell its own.


def as_matrix(name: str, values: Any, rows: int | None, columns: int | None) -> Matrix:
    """Return a checked matrix, dense or sparse. None stands for any number of commands."""
    matrix = (
        sparse.csr_array(values) if sparse.issparse(values) else checks.real_array(name, values)
    )
    wanted = zip((rows, columns), matrix.shape, strict=False)
    if matrix.ndim != 2 or any(actual != (length or actual or 1) for length, actual in wanted):
        raise ValueError(
            f"{name} must have shape ({rows or 'A'}, {columns or 'A'}), got {matrix.shape}"
        )
    if not columns and matrix.shape[1] > (most := max(MAX_COMMANDS, 2 * matrix.shape[0])):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, past the size limit of {most} commands for "
            f"{matrix.shape[0]} slopes"
        )
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return matrix.astype(np.float32 if matrix.dtype == np.float32 else np.float64)  # A copy.


@dataclass(frozen=True, eq=False)
class MeasuredMatrix:
    """A (2M, A) matrix, and for each column:

    Attributes
    ----------
    units : (A,) float
        The norm that it would have if the sensor saw all of its actuator.
    noise : (A,) float
        The standard deviation of its entries' errors.
    seen : (A,) bool
        Whether it stands out from that noise.
    modal : (A,) bool
        Whether it moves the whole pupil's slopes, while most columns move a few.
    """

    values: Matrix
    units: Array
    noise: Array
    seen: Array
    modal: Array

    @property
    def is_small(self) -> bool:
        """Whether the dense law costs no more than a local one."""
        return math.prod(self.values.shape) <= SMALL


def examine(sensor: Lenslets, matrix: Matrix) -> MeasuredMatrix:
    """Study a checked matrix. Refuse one of noise alone, or one whose rows are in another order."""
    peaks = as_dense(abs(matrix).max(axis=0)).astype(np.float64)
    if not peaks.any():
        raise ValueError("matrix is all zeros: no command moves a slope")
    peaks[peaks == 0] = np.inf
    scaled = matrix @ sparse.diags_array((1 / peaks).astype(matrix.dtype))  # So none overflows.
    squares = scaled * scaled
    energy = as_dense(squares.sum(axis=0)).astype(np.float64)
    noise, seen = _noise(sensor, scaled, energy)
    _check_layout(sensor, scaled, noise, seen)
    if seen.sum() <= len(seen) // 100:
        raise ValueError(
            "matrix is noise alone: its columns do not stand out from their own noise; did the "
            "mirror move during the calibration?"
        )
    signal = np.maximum(energy - matrix.shape[0] * noise**2, 1)
    modal = seen & (signal > max(matrix.shape[0] / 16, 4 * np.median(signal[seen])))

    # A column that is faint because its actuator is dead, or lies beyond the rim or behind the
    # obstruction, is not in another unit. It takes that of its neighbours.
    inner = np.tile(stencils_of(sensor).inner, 2)
    inner_signal = inner.astype(matrix.dtype) @ squares - inner.sum() * noise**2
    is_skirt = (signal < 6) | (inner_signal < _SKIRT * inner.mean() * signal)
    on_rim = ~inner[as_dense(abs(scaled).argmax(axis=0))] & is_skirt & inner.any()
    norms = np.sqrt(signal) * np.where(np.isfinite(peaks), peaks, 0)
    sure = seen & ~on_rim
    peers = np.flatnonzero(sure & ~modal if (sure & ~modal).any() else seen)
    typical = ndimage.percentile_filter(norms[peers], 25, _PEERS)
    nearest = np.searchsorted(peers, np.arange(len(norms))).clip(max=len(peers) - 1)
    units = np.where(sure, norms, np.maximum(norms, typical[nearest]))
    return MeasuredMatrix(matrix, units, noise * norms / np.sqrt(signal), seen, modal)


def taken_as_given(matrix: Matrix) -> MeasuredMatrix:
    """Return a matrix whose sensor has no curl to study: free of noise, and in one unit."""
    norms = np.linalg.norm(as_dense(matrix).astype(np.float64), axis=0)
    if not (seen := norms > 0).any():
        raise ValueError("matrix is all zeros: no command moves a slope")
    units = np.maximum(norms, np.median(norms[seen]))
    return MeasuredMatrix(matrix, units, np.zeros(len(units)), seen, np.zeros(len(units), bool))


def _noise(sensor: Lenslets, columns: Matrix, energy: Array) -> tuple[Array, Array]:
    """Return the noise of columns whose peaks are 1, and whether each stands out from it."""
    curl = stencils_of(sensor).curl_operator
    if curl.shape[0] < _GROUPS[0]:
        return np.zeros(len(energy)), energy > 0
    curls = abs(as_dense(curl[:: -(-curl.shape[0] // _GROUPS[1])] @ columns))
    noise = 1.4826 * np.median(curls, axis=0)  # An actuator's own curl is local, and so left out.
    chance = max(0.25, 1 - 10 / math.sqrt(len(curls)))
    smooth = sensor.n_slopes * np.mean(curls**2, axis=0) < chance * energy
    sharp = _CLEAR_PEAK**2 * np.maximum(noise**2, energy / sensor.n_slopes / 2) < 1
    return noise, (smooth | sharp | (noise < 1e-3)) & (energy > 0)


def _check_layout(sensor: Lenslets, columns: Matrix, noise: Array, seen: Array) -> None:
    some = np.unique(np.linspace(0, len(noise) - 1, 64).astype(int))
    sample = as_dense(columns[:, some]).T.astype(np.float64)
    sample[abs(sample) < np.where(noise * _CLEAR_PEAK < 1, 4 * noise, 0)[some, None]] = 0
    stencils = stencils_of(sensor)
    around = np.nansum(stencils.curl(sample).reshape(len(sample), -1) ** 2, axis=1)
    outward = np.nansum(stencils.divergence(sample).reshape(len(sample), -1) ** 2, axis=1)
    if not around.sum() > max(outward.sum() / 4, 1e-3 * np.sum(sample**2)):
        return
    problem = "matrix does not hold gradients in the layout of all x and then all y, row by row"
    if better := better_conventions(sample, sensor.slots, sensor, Convention()):
        best = better[0]
        flip = f", flip={best.flip!r}" if best.flip else ""
        raise ValueError(
            f"{problem}; its rows fit layout={best.layout!r}, order={best.order!r}{flip}"
        )
    around, outward, energy = (a[seen[some]].sum() for a in (around, outward, sample**2))
    if around > max(_MOST_CURL * outward, 0.15 * energy):
        raise ValueError(f"{problem}; was it measured with another mask or layout?")
