"""Fitting a problem to a GPU: the size of the tiles, the blocks, and what goes in shared memory."""

import math
from functools import partial
from typing import Any

import numpy as np

from frim_gpu.backends.cuda.device import LEVELS, NOTHING, PATCH, VALUES, VECTORS, Device, Instance
from frim_gpu.backends.cuda.stars import FIT
from frim_gpu.backends.cuda.structs import argument, struct
from frim_gpu.backends.cuda.tiles.closures import cut, cut_layers
from frim_gpu.backends.cuda.tiles.patches import SUMS, Patches, deal
from frim_gpu.backends.cuda.tiles.stages import WARP
from frim_gpu.backends.cuda.tiles.tables import Tiles, pack, round_up
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.problem import LayeredProblem
from frim_gpu.system.problem import Problem

MAX_THREADS = 512
"""The kernel's launch bound."""

SHAPES = ((8, 8), (8, 16), (16, 16), (16, 32), (32, 32))
"""The tiles to choose from. On powers of two, a tile's nodes share most of their ancestors."""

LAYER_TILES = 128, 2400
"""The fewest nodes of the layers that are worth a processor, and the most in a tile."""

_LARGE_SHAPES = (64, 64), (4096, 4096)  # For a factor whose closures are most of the pupil.
_SMALL_SENSOR = 16  # Up to this width one tile is quickest, since it needs no grid barrier.
_BATCH_THREADS = 128  # Several small blocks keep a processor busier than one large one.
_BATCH_BYTES = 2**29  # The most memory that the blocks of a batch may take.


class Plan:
    """A kernel with its tables and memory. A frame takes the whole grid or, if `alone`, one block.

    Attributes
    ----------
    tiles : Tiles
    patches : Patches
    instance : Instance
    threads, shared_bytes : int
        Of a block.
    teams : int
        How many frames can be solved at once.
    saved : (patches, nodes + 1, 2) on the device
        x and the velocity between steps. The last x of each patch is 1 if it has any.
    """

    def __init__(
        self, problem: Problem, device: Device, alone: bool, most: int, tracking: bool = False
    ) -> None:
        """It allocates nothing on the device until `upload`."""
        self._problem = problem
        self._device = device
        self._alone = alone
        layered = isinstance(problem, LayeredProblem)
        self._model = "Stars" if layered else "Sensor"
        self.tiles, level = _choose_tiles(problem, device, alone, min(most, VALUES))
        self.threads = _BATCH_THREADS if alone else _count_threads(self.tiles)
        self.patches = deal(problem, self.tiles, 1 if alone else self._place(level, None), tracking)
        count = len(self.patches.records)
        best = LEVELS[self._model][-1]
        suits = level == VALUES and most >= best and (layered or self.patches.tiles_each == 1)
        resident = self._place(best, self.patches) if suits and not alone else 0
        if resident < count:
            resident = self._place(level, self.patches)
        affordable = max(1, _BATCH_BYTES // max(self._work_bytes, 1))
        self.teams = min(resident, affordable) if count == 1 and not layered else 1
        lengths = 2 * self.patches.buffer + 2 * padded_width(problem) + count
        self._exchange_length = round_up(lengths, 4)
        self._saved_shape = count, self.patches.records["nodes"].shape[1] + 1, 2

    @property
    def bytes(self) -> int:
        """What `upload` takes of the device's memory."""
        reals = math.prod(self._saved_shape) + self._exchange_length
        work = len(self.patches.records) * self._work_bytes + reals * self._problem.dtype.itemsize
        return work + sum(table.nbytes for table in self._host_tables.values())

    def upload(self) -> None:
        """Put the tables on the device, with room for one frame."""
        self._tables = {name: self._device.upload(t) for name, t in self._host_tables.items()}
        self.numbers = self._tables.pop("numbers")
        self.saved = self._device.cupy.zeros(self._saved_shape, self._problem.dtype)
        self.argument = argument(self._allocate(1))

    @property
    def _host_tables(self) -> dict[str, Array]:
        tiles = self.tiles
        patches = self.patches
        tables = {"tiles": patches.tiles, "tasks": tiles.tasks, "patches": patches.records}
        return tables | {"kinds": tiles.kinds, "slices": tiles.slices, "numbers": patches.numbers}

    def blocks(self, frames: int) -> int:
        """Make room for a batch, and return how many blocks to launch."""
        teams = min(frames, self.teams)
        if teams > self._allocated:
            self._device.stream.synchronize()  # No work may be pending on memory that is freed.
            self.argument[0] = self._allocate(teams)
        return teams * len(self.patches.records)

    def _place(self, level: int, patches: Patches | None) -> int:
        """Lay the memory out for a kernel, and return how many of its blocks can be resident."""
        layout = _memory_layout(self._problem, self.tiles, patches, level)
        self._offsets, self.shared_bytes, self._work_bytes = layout
        if self.shared_bytes > self._device.properties["sharedMemPerBlockOptin"]:
            return 0
        self.instance = Instance(self._problem.dtype.name, level, self._model)
        kernel = self._device.compile(self.instance.name)
        resident = self._device.resident_blocks(kernel, self.threads, self.shared_bytes)
        # A control law shares a frame's grid, and may take all the registers that the bound allows.
        bounded = MAX_THREADS // self.threads * self._device.properties["multiProcessorCount"]
        return resident if self._alone else min(resident, bounded)

    def _allocate(self, teams: int) -> np.void:
        tiles = self.tiles
        patches = self.patches
        cupy = self._device.cupy
        self._allocated, count = teams, len(patches.records)
        self._work = cupy.empty(max(teams * count * self._work_bytes, 16), np.uint8)
        self._exchange = cupy.zeros(teams * self._exchange_length, self._problem.dtype)
        return struct(
            **self._tables,
            work=self._work,
            exchange=self._exchange,
            saved=self.saved,
            tile=struct(
                **_record_layout(tiles.records),
                n_tasks=tiles.tasks.shape[1],
                n_cells=tiles.records["cells"].shape[1],
                first_node=tiles.first_node,
                first_misfit=tiles.first_misfit,
                spare=tiles.n_values - 1,
            ),
            patch=struct(
                **_record_layout(patches.records),
                count=count,
                n_nodes=patches.records["nodes"].shape[1],
                n_tiles=patches.tiles_each,
                sum_slots=patches.sum_slots,
                buffer=patches.buffer,
                first_coarse=patches.first_coarse,
            ),
            **self._offsets,
            work_chunks=self._work_bytes // 16,
            exchange_length=self._exchange_length,
        )


def padded_width(problem: Problem) -> int:
    """Return the size of the coarse solve, rounded up to whole loads."""
    return round_up(len(problem.coarsest), 4)


def _choose_tiles(problem: Any, device: Device, alone: bool, level: int) -> tuple[Tiles, int]:
    """Return the smallest tiles that each get a processor, and where their values can be kept."""
    processors = 1 if alone else device.properties["multiProcessorCount"]
    if isinstance(problem, LayeredProblem):
        make = partial(cut_layers, problem)
        (usual, large) = _counts(problem.size, processors)
    else:
        make = partial(cut, problem)
        (usual, large) = _shapes(problem.grid.mask, processors)
    for pieces in filter(None, map(make, usual if level == VALUES else [])):
        tiles = pack(problem, pieces, np.uint16)
        room = device.properties["sharedMemPerBlockOptin"]
        if tiles and _memory_layout(problem, tiles, None, VALUES)[1] <= room:
            return tiles, VALUES
    tiles = pack(problem, next(filter(None, map(make, [usual[0], *large]))), np.uint32)
    if tiles is None:
        raise ValueError(f"the factor of {problem.size} points is too large for the CUDA back end")
    return tiles, NOTHING


def _shapes(mask: Array, processors: int) -> tuple[list[Any], list[Any]]:
    """Return the tiles to try for a sensor, and those for a factor whose closures are too large."""
    places = np.argwhere(mask)
    shapes: list[tuple[int, int]] = []
    for shape in SHAPES:  # The smaller ones stay, in case this one does not fit.
        shapes.insert(0, shape)
        count = np.unique(places // shape @ [max(mask.shape), 1]).size
        if count <= (processors if max(mask.shape) > _SMALL_SENSOR else 1):
            break
    return shapes, list(_LARGE_SHAPES)


def _counts(nodes: int, processors: int) -> tuple[list[Any], list[Any]]:
    """Return the same for layers, as numbers of tiles. Each processor gets as many."""
    count = min(processors, -(-nodes // LAYER_TILES[0]))
    count *= -(-nodes // (count * LAYER_TILES[1]))
    return [count, 2 * count, 4 * count], [-(-count // 8), 1]


def _count_threads(tiles: Tiles) -> int:
    """Return a thread for each unknown and for every two tasks, and a warp for the sums."""
    down, both = tiles.records["counts"][:, 3:].T
    wanted = max(tiles.first_node + WARP, int(np.max([down, both - down])) // 2)
    return min(MAX_THREADS, round_up(wanted, WARP))


def _memory_layout(
    problem: Problem, tiles: Tiles, patches: Patches | None, level: int
) -> tuple[dict[str, int], int, int]:
    """Return the offset of each of a block's buffers, and its bytes of shared and global memory."""
    real = problem.dtype.itemsize
    modes = len(problem.modes)
    stars = len(problem.beams) if isinstance(problem, LayeredProblem) else 0
    sizes = {
        NOTHING: {
            "warp_sums": (SUMS + 1) * WARP // 2 * real,
            "mode_states": 4 * modes * real,
            "amounts": modes * real,
            "coarse_room": (2 * padded_width(problem) + 1) * real,
            "star_room": stars * FIT * real,
        },
        VALUES: {"values": tiles.n_values * real},
    }
    if patches is not None:
        nodes = patches.records["nodes"].shape[1]
        sizes[VECTORS] = {
            "states": 4 * nodes * real,
            "z": nodes * real,
            "y": (patches.first_coarse + padded_width(problem)) * real,
            "diagonal": nodes * real,
            "readings": 4 * patches.tiles_each * patches.numbers.shape[1] * real * (not stars),
        }
        records = {"tile_record": tiles.records, "patch_record": patches.records}
        sizes[PATCH] = {
            name: table.itemsize if level == PATCH else 0 for name, table in records.items()
        }
    offsets = {}
    ends = {"shared": 0, "global": 0}
    for needed, buffers in sizes.items():
        memory = "shared" if level >= needed else "global"
        for name, size in buffers.items():
            offsets[name] = ends[memory]
            ends[memory] = ends[memory] + round_up(size, 16)
    return offsets, ends["shared"], ends["global"]


def _record_layout(records: Array) -> dict[str, int]:
    """Return a record's size, and the offset of each table after its counts."""
    tables = list(dict(records.dtype.fields or {}).items())[1:]
    return {"bytes": records.itemsize, **{name: field[1] for name, field in tables}}
