"""K and Kᵀ for several layers. Each is a band, so one thread keeps all of it in its cache."""

from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import dispatch
from frim_gpu.backends.numba.descent import GRAIN, CgVectors, Direction, Step, clear
from frim_gpu.backends.numba.layered.rays import Rays, scatter
from frim_gpu.backends.numba.pinning import unpin_like
from frim_gpu.backends.numba.simd import LANES, inline
from frim_gpu.backends.numba.team import Team, alone, banded
from frim_gpu.support.checks import Array

LAYER = np.dtype(
    [(name, np.int64) for name in ("address", "slot", "last_slot", "place", "last_place")]
    + [("stiffness", np.float64)]
)
"""Where a layer's tables are pinned, its ranges of the unknowns and of w, and its factor on λ."""


class Layers(NamedTuple):
    """The tables are reached by address, so that any number of layers is the same compiled code."""

    layers: Array
    example: Any  # The first layer's tables.
    rays: Rays


def apply_k(team: Team, prior: Layers, cg: CgVectors, direction: Direction, w: Array) -> float:
    """Form the search direction u, set w = K u, and return uᵀ u times the stiffness."""
    return _apply_k(team, LANES * len(prior.layers), LANES, alone(team), prior, cg, direction, w)[0]


def apply_kt(
    team: Team, prior: Layers, w: Array, adjoint: Array, cg: CgVectors, step: Step
) -> float:
    """Take the step, given W S p in the stars' cells. Return rᵀ Q r. It overwrites w."""
    length = LANES * len(prior.layers)
    return _apply_kt(team, length, LANES, alone(team), prior, w, adjoint, cg, step)[0]


@banded
def _apply_k(
    start: int, stop: int, team: Team, prior: Layers, cg: CgVectors, direction: Direction, w: Array
) -> float:
    norm = 0.0
    for layer in prior.layers[start // LANES : stop // LANES]:
        tables = unpin_like(prior.example, layer.address)
        layer_phase = w[layer.place : layer.last_place]
        norm += layer.stiffness * dispatch.apply_k(
            team, tables, _part(cg, layer), direction, layer_phase
        )
    return norm


@banded
def _apply_kt(
    start: int,
    stop: int,
    team: Team,
    prior: Layers,
    w: Array,
    adjoint: Array,
    cg: CgVectors,
    step: Step,
) -> float:
    rho = 0.0
    for k in range(start // LANES, stop // LANES):
        layer = prior.layers[k]
        tables = unpin_like(prior.example, layer.address)
        layer_phase = w[layer.place : layer.last_place]
        clear(team, len(layer_phase), GRAIN, layer_phase)
        scatter(prior.rays, k, adjoint, w)
        stiffer = Step(step.alpha, step.ridge * layer.stiffness, step.first)
        rho += dispatch.apply_kt(team, tables, layer_phase, layer_phase, _part(cg, layer), stiffer)
    return rho


@inline
def _part(cg: CgVectors, layer: Any) -> CgVectors:
    slots = slice(layer.slot, layer.last_slot)
    return CgVectors(cg.x[slots], cg.r[slots], cg.p[slots], cg.diagonal[slots])
