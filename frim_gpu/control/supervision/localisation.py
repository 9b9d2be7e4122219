"""Telling a faulty actuator from the spots that see it.

A dead patch of either makes the other look dead too, and with the mirror held, the sky takes many
spots out of their linear range. So each slope i has a gain g of its own, and each actuator j may
have lost a share l of its moves m:

    change[t, i] = g[i] Σ (1 − l[j]) D[i, j] m[t, j]

An actuator then counts as faulty only by contrast with its neighbours, as the same spots see them.
"""

import numpy as np

from frim_gpu.control.supervision.answer import OVERLAP, Answer
from frim_gpu.support.checks import Array

_ROUNDS = 6
_GAIN_SPREAD, _LOSS_SPREAD = 0.4, 1.0  # What is expected of g and of l, before the data.
_LEAST_LOSS, _LIKELY = 0.3, 2.0  # An actuator stays a suspect past this, and so many errors.
_MODEL_ERROR = 0.05  # Of a usual actuator's signal. It can be all of one that is hardly seen.
_LEAST_NOISE = 0.3  # Of the median variance. A slope that fits by luck must not rule the others.


def actuator_answers(actual: Array, expected: Array, moves: Array, columns: Array) -> Answer:
    """Return 1 − l for some suspects, given their (T, S) moves and (S, Σ 2M) columns of D.

    `actual` and `expected` are the (T, Σ 2M) changes, with zeros for those that are missing. Most
    actuators are sound, so each round clears those that seem so, which sharpens the rest.
    """
    is_usable = expected != 0
    frames = is_usable.sum(axis=0)
    lost = np.zeros(len(columns))
    error = np.full(len(columns), np.inf)
    kept = np.arange(len(columns))
    for turn in range(_ROUNDS):
        modelled = expected - (moves * lost) @ columns * is_usable
        gains, noise, power = _fit_spots(actual, modelled, frames)
        left = actual - gains * modelled
        # At first a spot's gain may be that of a reversed actuator beside it.
        seen = columns[kept] * (gains if turn else 1)
        by_gains = seen * (moves[:, kept].T @ modelled)
        overlaps = (seen * frames / len(actual) / noise) @ seen.T
        normal = overlaps * (moves[:, kept].T @ moves[:, kept])
        normal -= (by_gains / (power * noise)) @ by_gains.T
        inverse = np.linalg.inv(normal + np.eye(len(kept)) / _LOSS_SPREAD**2)
        gradient = np.sum(seen / noise * (moves[:, kept].T @ left), axis=1)
        lost[kept] -= inverse @ (gradient + lost[kept] / _LOSS_SPREAD**2)
        error[kept] = np.sqrt(abs(inverse.diagonal()))
        is_cleared = lost < np.maximum(_LEAST_LOSS, _LIKELY * error)
        lost[is_cleared] = 0
        kept = np.flatnonzero(~is_cleared)
    signals = np.linalg.norm(columns, axis=1) * np.linalg.norm(moves, axis=0)
    unsure = _MODEL_ERROR * np.percentile(signals, 75) / signals
    return Answer(1 - lost, np.hypot(error, unsure))


def _fit_spots(actual: Array, modelled: Array, frames: Array) -> tuple[Array, Array, Array]:
    """Return each slope's gain, its noise variance, and that variance over the gain's."""
    power = np.sum(modelled**2, axis=0)
    product = np.sum(actual * modelled, axis=0)
    plain = product / np.where(power > 0, power, 1)
    noise = OVERLAP * np.sum((actual - plain * modelled) ** 2, axis=0) / np.maximum(frames - 1, 1)
    least = _LEAST_NOISE * np.median(noise[frames > 0]) + 1e-6 * power.mean() / len(actual)
    noise = np.maximum(noise, least)
    prior = noise / _GAIN_SPREAD**2
    return (product + prior) / (power + prior), noise, power + prior
