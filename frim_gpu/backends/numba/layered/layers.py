"""K and Kᵀ for several layers. Each is a band, so one thread keeps all of it in its cache."""

from typing import Any, NamedTuple

import numpy as np

from frim_gpu.backends.numba import dispatch
from frim_gpu.backends.numba.descent import GRAIN, Descent, Move, Turn, clear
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


def expand(team: Team, prior: Layers, cg: Descent, turn: Turn, w: Array) -> float:
    """Make the turn, set w = K u for its result u, and return uᵀ u times the stiffness."""
    return _expand(team, LANES * len(prior.layers), LANES, alone(team), prior, cg, turn, w)[0]


def contract(team: Team, prior: Layers, w: Array, pull: Array, cg: Descent, move: Move) -> float:
    """Make the move, given the pull on the stars' cells. Return rᵀ Q r. It overwrites w."""
    return _contract(team, LANES * len(prior.layers), LANES, alone(team), prior, w, pull, cg, move)[
        0
    ]


@banded
def _expand(
    start: int, stop: int, team: Team, prior: Layers, cg: Descent, turn: Turn, w: Array
) -> float:
    norm = 0.0
    for layer in prior.layers[start // LANES : stop // LANES]:
        tables = unpin_like(prior.example, layer.address)
        own = w[layer.place : layer.last_place]
        norm += layer.stiffness * dispatch.expand(team, tables, _part(cg, layer), turn, own)
    return norm


@banded
def _contract(
    start: int, stop: int, team: Team, prior: Layers, w: Array, pull: Array, cg: Descent, move: Move
) -> float:
    rho = 0.0
    for k in range(start // LANES, stop // LANES):
        layer = prior.layers[k]
        tables = unpin_like(prior.example, layer.address)
        own = w[layer.place : layer.last_place]
        clear(team, len(own), GRAIN, own)
        scatter(prior.rays, k, pull, w)
        stiffer = Move(move.alpha, move.ridge * layer.stiffness, move.first)
        rho += dispatch.contract(team, tables, own, own, _part(cg, layer), stiffer)
    return rho


@inline
def _part(cg: Descent, layer: Any) -> Descent:
    own = slice(layer.slot, layer.last_slot)
    return Descent(cg.x[own], cg.r[own], cg.p[own], cg.diagonal[own])
