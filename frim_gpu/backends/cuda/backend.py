"""The host side of the CUDA back end: memory, transfers and the launch."""

from dataclasses import replace
from typing import Any

import numpy as np

from frim_gpu.backends.cuda import structs
from frim_gpu.backends.cuda.device import Device, Instance
from frim_gpu.backends.cuda.structs import WARP
from frim_gpu.priors.frim import FractalFactor
from frim_gpu.support.checks import Array
from frim_gpu.system.problem import Problem, Tuning

BLOCK_NODES = 129 * 129
"""Up to this many grid nodes, one block solves a frame. Beyond, the whole grid does."""

MAX_THREADS = 512
"""The kernel's launch bound."""

_TRANSFER = 2**24  # The most slopes of a NumPy batch that cross the bus at a time.


class _Mirror:
    """Rows of pinned memory, with their twins on the device."""

    def __init__(self, device: Device, shape: tuple[int, ...], dtype: Any) -> None:
        self.host, self.device = device.pinned(shape, dtype), device.cupy.empty(shape, dtype)

    def send(self, rows: Array, stream: Any) -> Any:
        host, device = self.host[: len(rows)], self.device[: len(rows)]
        np.copyto(host, rows)
        device.set(host, stream=stream)
        return device

    def fetch(self, count: int, stream: Any) -> Array:
        """Wait for the stream, and return the first rows."""
        return self.device[:count].get(stream=stream, out=self.host[:count])


class CudaBackend:
    """Takes NumPy arrays through pinned buffers, and CuPy arrays where they lie."""

    def __init__(
        self, problem: Problem, tuning: Tuning, device: Device, team: str | None = None
    ) -> None:
        self.device, self._problem = device, problem
        nodes, dtype = problem.sensor.nodes.size, problem.dtype
        team = team or ("BlockTeam" if nodes <= BLOCK_NODES else "GridTeam")
        with device.context:
            if problem.whitened and isinstance(problem.factor, FractalFactor):
                self.instance = Instance(dtype.name, team, "Fractal")
                self._prior, field = structs.fractal(device, problem.factor, dtype)
            else:
                self.instance = Instance(dtype.name, team, "Triangular")
                self._prior, field = structs.triangular(device, problem)
            self._kernel = device.compile(self.instance)
            self._threads = min(MAX_THREADS, WARP * -(-nodes // (8 * WARP)))
            self._plan_memory(field)
            self._weights = device.cupy.empty(problem.sensor.n_slopes, dtype)
            self._diagonal = device.cupy.empty(problem.size, dtype)
            # One spare value each, so that no array is empty.
            self._modes = device.upload(np.append(problem.modes, 0), dtype)
            self._gains = device.cupy.empty(len(problem.modes) + 1, dtype)
            self._coarse = device.upload(np.append(problem.coarse, 0), dtype)
            self._curvatures = device.cupy.empty(len(problem.coarse) + 1, dtype)
            self._sensor = structs.sensor(device, problem, self._weights)
            self._warm, self._cold = device.cupy.zeros((2, self._stride), dtype)
            self._outcome = _Mirror(device, (1, 2), np.float64)
            self._mirrors = self._allocate_mirrors(1)
        self._frames = 0
        self.tune(tuning)

    def tune(self, tuning: Tuning) -> None:
        dtype = self._problem.dtype
        with self.device.context:
            stream = self.device.stream()
            sources = [tuning.weights, tuning.diagonal]
            sources += [np.append(values, 0) for values in (tuning.gains, tuning.curvatures)]
            targets = self._weights, self._diagonal, self._gains, self._curvatures
            for target, values in zip(targets, sources, strict=True):
                target.set(np.ascontiguousarray(values, dtype), stream=stream)
            stream.synchronize()  # The copies read from temporaries.
        self._ridge = tuning.ridge
        self.limit(self._problem.iterations)

    def limit(self, iterations: int) -> None:
        """Change the most iterations of a solve."""
        self._problem = replace(self._problem, iterations=iterations)
        names = "diagonal", "modes", "gains", "coarse", "curvatures"
        arrays = {name: getattr(self, f"_{name}") for name in names}
        self._solver = structs.solver(self._problem, arrays, self._ridge)

    def solve(self, slopes: Any, weights: Any, out: Any) -> None:
        self._run(slopes, weights, out, warm=False)

    def step(self, slopes: Any, weights: Any, out: Any, warm: bool = True) -> None:
        self._run(slopes[None], None if weights is None else weights[None], out[None], warm)

    def reset(self) -> None:
        with self.device.context:
            self.device.stream()
            self._warm.fill(0)

    def outcome(self) -> Array:
        if not self._frames:
            return np.empty((0, 2))
        with self.device.context:
            outcome = self._outcome.fetch(self._frames, self.device.stream())
        residual = outcome[:, 1]  # NVRTC has no constants for these two.
        residual[residual == -1], residual[residual == -2] = np.nan, np.inf
        return outcome

    def _plan_memory(self, field: int) -> None:
        """Choose what goes in shared memory, and the most blocks of a launch."""
        properties, itemsize = self.device.properties, self._problem.dtype.itemsize
        processors, cooperative = properties["multiProcessorCount"], self.instance.cooperative
        room = 0 if cooperative else properties["sharedMemPerBlockOptin"] // itemsize
        self._layout, shared = structs.memory(self._problem, field, processors * cooperative, room)
        self._stride, self._shared_bytes = int(self._layout["stride"]), shared * itemsize
        self._blocks = self.device.resident_blocks(self._kernel, self._threads, self._shared_bytes)
        if cooperative:  # More blocks would only make each grid barrier slower.
            useful = -(-self._problem.sensor.nodes.size // self._threads)
            self._blocks = min(self._blocks, processors, useful)

    def _allocate_mirrors(self, frames: int) -> list[_Mirror]:
        sensor = self._problem.sensor
        shapes = (sensor.n_slopes,), (sensor.n_slopes,), sensor.nodes.shape
        return [_Mirror(self.device, (frames, *shape), self._problem.dtype) for shape in shapes]

    def _run(self, slopes: Any, weights: Any, out: Any, warm: bool) -> None:
        self._frames = frames = len(slopes)
        if not frames:
            return
        with self.device.context:
            stream = self.device.stream()
            if frames > len(self._outcome.host):
                stream.synchronize()  # No work may be pending on memory that is freed.
                self._outcome = _Mirror(self.device, (frames, 2), np.float64)
            if not isinstance(slopes, np.ndarray):
                self._launch(slopes, weights, out, self._outcome.device, warm)
                return
            chunk = min(frames, max(1, _TRANSFER // slopes.shape[1]))
            if chunk > len(self._mirrors[0].host):
                self._mirrors = self._allocate_mirrors(chunk)
            into, factors, back = self._mirrors
            for start in range(0, frames, chunk):
                part = slice(start, start + chunk)
                sent, own = into.send(slopes[part], stream), None
                if weights is not None:
                    own = factors.send(weights if len(weights) == 1 else weights[part], stream)
                self._launch(sent, own, back.device, self._outcome.device[part], warm)
                np.copyto(out[part], back.fetch(len(sent), stream))

    def _launch(self, slopes: Any, weights: Any, out: Any, outcome: Any, warm: bool) -> None:
        teams = 1 if self.instance.cooperative else min(len(slopes), self._blocks)
        if teams * self._stride > len(self._cold):
            self.device.stream().synchronize()
            self._cold = self.device.cupy.empty(teams * self._stride, self._problem.dtype)
        counts = len(slopes), 0 if weights is None else len(weights), warm
        arguments = (
            *(self._sensor, self._prior, self._solver, self._layout),
            *(self._warm if warm else self._cold, slopes, slopes if weights is None else weights),
            *(out, outcome, *map(np.int32, counts)),
        )
        blocks = self._blocks if self.instance.cooperative else teams
        self._kernel((blocks,), (self._threads,), arguments, shared_mem=self._shared_bytes)
