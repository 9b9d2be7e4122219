"""Which few spots or actuators a trial shows to be faulty."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from frim_gpu.control.supervision.answer import FROZEN, SOUND, Answer
from frim_gpu.control.supervision.cleaning import MANY_SLOPES, less_jitter
from frim_gpu.control.supervision.localisation import actuator_answers
from frim_gpu.control.supervision.spots import are_noisy, are_on_bump
from frim_gpu.law.operators import Configuration
from frim_gpu.support.checks import Array
from frim_gpu.system.measurement import MeasurementModel

_UNEVEN = 0.4  # The least answer of a part, over that of the whole.
_SUSPECTS = 256
_CENTRAL = 0.95  # An actuator's signal on a bump, over the most, if it is to be named.


class Changes(NamedTuple):
    """From each frame of a trial to the next."""

    actual: Array  # (T, Σ 2M): of the slopes, weighted, and with zeros for those that are missing.
    expected: Array  # The same, by the model.
    raw: Array  # Those of the slopes as they came, with NaN.
    commands: Array  # (T, A): of the commands, when the mirror should have shown them.


class Parts:
    """Of a bench whose answer as a whole is `usual`.

    Attributes
    ----------
    stuck, noisy, bump : (Σ 2M,) bool
        The slopes that stand still, are only noise, or see a bump. None until they are sought.
    """

    def __init__(
        self, changes: Changes, usual: float, model: MeasurementModel, configuration: Configuration
    ) -> None:
        self._changes = changes
        self._usual = usual
        self._model = model
        self._configuration = configuration
        self._spots = Answer.of(changes.actual * changes.expected, changes.expected**2)
        self._is_known = np.isfinite(self._spots.error)
        self.stuck, self.noisy, self.bump = np.zeros((3, len(self._is_known)), bool)

    def find_odd_spots(self, sensors: Array) -> None:
        """Find those that are stuck, and the noisy ones of some (S,) sensors."""
        actual, expected, raw, _ = self._changes
        moved = self._model.trust * np.nansum(raw**2, axis=0)
        self.stuck = self._is_known & (moved < FROZEN * np.sum(expected**2, axis=0))
        left = np.where(expected == 0, np.nan, actual - self._spots.ratio * expected)
        for part in self._slopes_of(sensors):
            self.noisy[part] = are_noisy(left[:, part], np.median(self._model.noise[part]))
        self.noisy &= self._is_known & ~self._spots.is_right()

    def find_bump(self, sky: Array, sensors: Array, steepest: float) -> None:
        """Find one in the (T, Σ 2M) pseudo-open-loop slopes of some (S,) sensors."""
        weighted = sky * np.sqrt(self._model.trust)
        for part in self._slopes_of(sensors):
            limit = self._model.outlier_limits[part.start]
            self.bump[part] = are_on_bump(weighted[:, part], limit, steepest)

    def wrong_slopes(self) -> Array:
        """Return (Σ 2M,): those that surely do not answer enough."""
        return self._spots.is_wrong(_UNEVEN * self._usual, SOUND * self._usual)

    def wrong_actuators(self) -> Array:
        """Return (A,): those that surely do not, whatever the spots that see them may do."""
        actual, expected, _, commands = self._changes
        suspects = self._suspects()
        columns = np.where(expected.any(axis=0), self._columns(suspects), np.nan)
        columns = np.nan_to_num(less_jitter(columns, self._model)) * np.sqrt(self._model.trust)
        moves = commands[:, suspects].astype(float)
        answer = actuator_answers(actual / self._usual, expected, moves, columns)
        return self._mask(suspects[answer.is_wrong(_UNEVEN, SOUND)])

    def actuators_under_bump(self) -> Array:
        """Return (A,): those that show most in its steepest part, whose slopes may be lost."""
        lost = self.bump & ~self._is_known
        steepest = lost if lost.any() else self.bump
        near = np.argsort(-abs(self._configuration.transposed(1.0 * steepest)))[:_SUSPECTS]
        covered = self._columns(near) ** 2 @ steepest
        return self._mask(near[covered > _CENTRAL * covered.max()])

    def _slopes_of(self, sensors: Array) -> list[slice]:
        parts = compress(self._model.slices, sensors)
        return [part for part in parts if self._is_known[part].sum() >= MANY_SLOPES]

    def _suspects(self) -> Array:
        """Return the indices of the actuators that seem to answer least, each taken alone."""
        actual, expected, _, commands = self._changes
        mismatch = self._usual * expected - actual
        products = commands * self._configuration.transposed(mismatch.T).T
        scatter = np.linalg.norm(products, axis=0)
        known = np.flatnonzero(scatter > 0)
        shortfall = products.sum(axis=0)[known] / scatter[known]
        return known[np.argsort(-shortfall)[:_SUSPECTS]]

    def _columns(self, actuators: Array) -> Array:
        """Return the (S, Σ 2M) columns of D for some indices."""
        units = np.zeros((self._changes.commands.shape[1], len(actuators)))
        units[actuators, np.arange(len(actuators))] = 1
        return self._configuration.slopes_of(units).T

    def _mask(self, actuators: Array) -> Array:
        return np.isin(np.arange(self._changes.commands.shape[1]), actuators)
