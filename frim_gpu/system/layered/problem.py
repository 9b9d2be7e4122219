"""The system of `system/problem.py`, with S for all the stars and K for all the layers."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from frim_gpu.grid import Grid, remove_piston
from frim_gpu.priors.factor import Prior
from frim_gpu.priors.recursion import Recursion
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.geometry import Beam, LayerGrid, lay_grids
from frim_gpu.system.layered.whitening import whitening
from frim_gpu.system.problem import Problem, SensorProblem, Tuning
from frim_gpu.turbulence import Turbulence


@dataclass(frozen=True, eq=False)
class PriorLayer:
    """A layer's prior, on the cells that the beams cross."""

    grid: LayerGrid
    problem: SensorProblem
    nodes: Array  # The number of each of its recursion's nodes among those of all the layers.
    amplitude: float  # Its phase is this times the recursion's, whose r0 is that of all the layers.


@dataclass(frozen=True, eq=False)
class LayeredTuning(Tuning):
    """A tuning for elongated spots, and for layers whose strengths have changed."""

    correlations: Array  # (Σ M,): of x and y's noise.
    stiffness: Array  # (N,): factors on λ.

    @classmethod
    def of(cls, tuning: Tuning) -> Self:
        """Return a tuning as it is, or that of one sensor with round spots and one layer."""
        if isinstance(tuning, cls):
            return tuning
        correlations = np.zeros(len(tuning.weights) // 2)
        stiffness = np.ones(len(tuning.diagonal))
        return cls(**vars(tuning), correlations=correlations, stiffness=stiffness)

    @property
    def ridges(self) -> Array:
        return self.ridge * self.stiffness


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredProblem(Problem):
    """Several guide stars, and a factor for each layer."""

    beams: tuple[Beam, ...]
    targets: tuple[Beam, ...]  # The science directions.
    layers: tuple[PriorLayer, ...]
    reading: sparse.csr_array  # From the recursion's nodes to `grid.nodes`, in each direction.

    @property
    def footprints(self) -> Array:
        """The nodes that a beam may read. The others are only their ancestors."""
        layer_nodes = (
            layer.nodes[layer.problem.index[layer.problem.grid.nodes]] for layer in self.layers
        )
        return np.concatenate(list(layer_nodes))

    @cached_property
    def places(self) -> Array:
        """(N, 3): the layer, row and column of each node that a beam may read."""
        places = np.zeros((self.size, 3), np.intp)
        layer_places = (np.argwhere(layer.problem.grid.nodes) for layer in self.layers)
        places[self.footprints] = np.vstack(
            [np.insert(at, 0, k, 1) for k, at in enumerate(layer_places)]
        )
        return places

    def whitening(self, tuning: Tuning, factors: Array) -> Any:
        tuning = LayeredTuning.of(tuning)
        return whitening(self.beams, tuning.weights, tuning.correlations, factors, self.dtype)

    def read_out(self, w: Array) -> Array:
        """Return the phase in each direction, from the recursion's nodes."""
        phases = np.zeros(self.shape)
        phases[..., self.grid.nodes] = (self.reading @ w).reshape(*self.shape[:-2], -1)
        return remove_piston(phases, self.grid.nodes)


def build(
    beams: Sequence[Beam],
    targets: Sequence[Beam],
    shape: tuple[int, ...],
    profile: tuple[Array, Array],
    prior: Prior,
    turbulence: Turbulence,
    dtype: np.dtype,
    iterations: int,
    tolerance: float,
) -> LayeredProblem:
    """Trace the beams through the layers of a profile: their heights and their fractions.

    If `shape` has no axis for the `targets`, the phase is their mean.
    """
    main = max(beams, key=lambda beam: beam.n_slopes)
    pupil = targets[0].grid
    grids = lay_grids([*beams, *targets], main, profile[0])
    amplitudes = np.sqrt(profile[1])
    problems = []
    sensing = []
    reading = []
    for grid, amplitude in zip(grids, amplitudes, strict=True):
        slopes = sparse.vstack([_slopes(grid, beam) for beam in beams], "csr")
        views = [grid.interpolation(target, np.flatnonzero(pupil.nodes)) for target in targets]
        phase: Any = sparse.vstack(views, "csr") if len(shape) == 3 else sum(views) / len(views)
        footprint = _footprint(grid, np.concatenate([slopes.indices, phase.indices]))
        factor = prior.factor(footprint, turbulence)
        unseen = sparse.csr_array((0, footprint.nodes.size))  # The beams sense all layers at once.
        problems.append(SensorProblem.build(footprint, factor, dtype, 0, 0, operator=unseen))
        sensing.append(amplitude * slopes)
        reading.append(amplitude * phase)
    recursion, numbers = Recursion.join([problem.recursion for problem in problems])
    layers = tuple(map(PriorLayer, grids, problems, numbers, amplitudes))
    nodes = np.concatenate([layer.nodes[layer.problem.index.ravel()] for layer in layers])

    def joined(parts: list[sparse.csr_array]) -> sparse.csr_array:
        whole = sparse.hstack(parts, "csr")
        whole.check_format(full_check=True)
        entries = whole.data, nodes.astype(np.int32)[whole.indices], whole.indptr.astype(np.int32)
        return sparse.csr_array(entries, (whole.shape[0], recursion.levels[-1]))

    return LayeredProblem(
        grid=pupil,
        shape=shape,
        recursion=recursion,
        sensing=joined(sensing),
        whitened=True,
        dtype=dtype,
        iterations=iterations,
        tolerance=tolerance,
        beams=tuple(beams),
        targets=tuple(targets),
        layers=layers,
        reading=joined(reading),
    )


def as_one_layer(problem: SensorProblem) -> LayeredProblem:
    """Return one sensor's problem as tomography's, whose kernels take any operator."""
    grid = problem.grid
    layer_grid = LayerGrid(0.0, grid.pitch, -grid.sides / 2, grid.nodes.shape)
    return LayeredProblem(
        **{field.name: getattr(problem, field.name) for field in fields(Problem)},
        beams=(Beam(grid, np.zeros(2), operator=problem.operator),),
        targets=(Beam(grid, np.zeros(2)),),
        layers=(PriorLayer(layer_grid, problem, np.arange(problem.size), 1.0),),
        reading=sparse.eye_array(problem.size, format="csr")[problem.index[grid.nodes]],
    )


def _slopes(grid: LayerGrid, beam: Beam) -> sparse.csr_array:
    return beam.gradients[:, beam.used] @ grid.interpolation(beam, beam.used)


def _footprint(grid: LayerGrid, used: Array) -> Grid:
    """Return a grid whose nodes include the `used` ones of a layer, and few others."""
    mask = np.zeros(np.subtract(grid.shape, 1), bool)
    rows, columns = grid.shape
    mask[np.minimum(used // columns, rows - 2), np.minimum(used % columns, columns - 2)] = True
    return Grid(mask, grid.spacing)
