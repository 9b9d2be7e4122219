"""The host side of the CUDA back end: memory, transfers and the launch."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from frim_gpu.backends import parity
from frim_gpu.backends.cuda.device import PATCH, Device
from frim_gpu.backends.cuda.law import CudaLaw
from frim_gpu.backends.cuda.plan import Plan, padded_width
from frim_gpu.backends.cuda.structs import struct
from frim_gpu.backends.law import Law
from frim_gpu.backends.protocol import Step, host_law, solving
from frim_gpu.support.checks import Array
from frim_gpu.system.operators import Configuration
from frim_gpu.system.problem import MAX_SLOPE, MAX_WEIGHT, RESTART, SensorProblem, Tuning

BATCH_UNKNOWNS = 100_000
"""Up to this size a long batch gives each block a frame. Beyond it, one frame fills the GPU."""

_TRANSFER = 2**24  # The most slopes of a NumPy batch that cross the bus at a time.


class _Transfer:
    """Rows of pinned memory, with their twins on the device."""

    def __init__(self, device: Device, shape: tuple[int, ...], dtype: Any) -> None:
        self.host = device.pinned(shape, dtype)
        self.device = device.cupy.empty(shape, dtype)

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
        self, problem: SensorProblem, tuning: Tuning, device: Device, most: int = PATCH
    ) -> None:
        self.device, self._problem = device, problem
        dtype, sensor = problem.dtype, problem.sensor
        with device.context:
            self.plan = self.batch_plan = Plan(problem, device, alone=False, most=most)
            if self.plan.tiles.cut.count > 1 and problem.size <= BATCH_UNKNOWNS:
                self.batch_plan = Plan(problem, device, alone=True, most=most)
            # A lone block takes about this many times longer over a frame than the whole grid.
            self.batch_from = max(1, sensor.n_slopes // 320)
            self._upload_problem(tuning.coarse)
            lengths = sensor.n_slopes, problem.size, len(problem.modes), padded_width(problem)
            # One spare value each, so that no array is empty.
            self._tuned = [device.cupy.empty(length + 1, dtype) for length in lengths]
            self._sensors = {plan: self._sensor(plan) for plan in (self.plan, self.batch_plan)}
            self._outcome = self._single = self._batch = _Transfer(device, (1, 2), np.float64)
            self._transfers = self._allocate_transfers(1)
        self._frames = 0
        self.tune(tuning)

    def tune(self, tuning: Tuning) -> None:
        sources = tuning.weights, tuning.diagonal, tuning.gains, tuning.curvatures
        with self.device.context:
            stream = self.device.stream()
            padded = [np.zeros(len(target), target.dtype) for target in self._tuned]
            for target, host, values in zip(self._tuned, padded, sources, strict=True):
                host[: len(values)] = values
                target.set(host, stream=stream)
            stream.synchronize()  # The copies read from temporaries.
        self._ridge = tuning.ridge
        self.limit(self._problem.iterations)

    def limit(self, iterations: int) -> None:
        """Change the most iterations of a solve."""
        self._problem = problem = replace(self._problem, iterations=iterations)
        _, diagonal, gains, curvatures = self._tuned
        self._solver = struct(
            problem.dtype,
            modes=struct(
                rows=self._modes, gains=gains, count=len(problem.modes), size=problem.size
            ),
            coarse=struct(**self._coarse, curvatures=curvatures, width=padded_width(problem)),
            diagonal=diagonal,
            pistons=self._pistons,
            whitened=problem.whitened,
            iterations=iterations,
            ridge=self._ridge,
            tolerance=problem.tolerance,
            restart=RESTART,
            tiny=np.finfo(problem.dtype).tiny,
            huge=np.finfo(problem.dtype).max,
        )

    def difference(self, tuning: Tuning) -> float:
        """Return how far the results of either plan lie from NumPy's, on test frames."""
        usual, found = self.batch_from, []
        for frames in [2] if self.batch_plan is self.plan else [2, 1]:
            self.batch_from = frames  # The test's batch has two.
            found.append(parity.difference(self, self._problem, tuning))
        self.batch_from = usual
        return float(np.max(found))

    def solve(self, slopes: Any, weights: Any, out: Any) -> None:
        self._run(slopes, weights, out, warm=False)

    def step(self, slopes: Any, weights: Any, out: Any, warm: bool = True) -> None:
        self._run(slopes[None], None if weights is None else weights[None], out[None], warm)

    def reset(self) -> None:
        with self.device.context:
            self.device.stream()
            self.plan.saved.fill(0)

    def warm_start(self) -> list[Array]:
        return [self.solution()]

    def solution(self) -> Array:
        nodes = self.plan.patches.records["nodes"]
        x = np.zeros(self._problem.size)
        owned = nodes["owned"] == 1
        with self.device.context:
            x[nodes["unknown"][owned]] = self.plan.saved.get(stream=self.device.stream())[owned]
        return x

    def resume(self, warm_start: list[Array]) -> None:
        copies = warm_start[0][self.plan.patches.records["nodes"]["unknown"]]
        copies = np.ascontiguousarray(copies, self._problem.dtype)
        saved = self.plan.saved
        with self.device.context:
            saved.set(copies, stream=self.device.stream())
            self.device.stream().synchronize()

    def outcome(self) -> Array:
        if not self._frames:
            return np.empty((0, 2))
        with self.device.context:
            outcome = self._outcome.fetch(self._frames, self.device.stream())
        residual = outcome[:, 1]  # NVRTC has no constants for these two.
        residual[residual == -1], residual[residual == -2] = np.nan, np.inf
        return outcome

    def law(self, configuration: Configuration, step: Step, gpu: bool) -> Law:
        dtype = self._problem.dtype
        if not gpu:
            return host_law(configuration, dtype, solving(step, self))

        def solve(slopes: Any, weights: Any, phase: Any) -> bool:
            step(slopes, phase, weights=weights)
            return True  # The kernels know better, and the host need not wait to know.

        return CudaLaw(configuration, dtype, solve, self.device, self._single.device)

    def _upload_problem(self, coarse: Array) -> None:
        """With one sensor, the `coarse` vectors are the same in every tuning."""
        problem = self._problem
        upload = partial(self.device.upload, dtype=self._problem.dtype)
        nodes = problem.sensor.nodes
        k = len(problem.coarsest)
        width = padded_width(problem)
        pistons = np.bincount(problem.index[nodes], minlength=problem.size) / nodes.sum()
        if problem.whitened:
            pistons = problem.recursion.colour_transposed(pistons)
        analysis, synthesis = np.zeros((2, width + 1, max(width, 1)))
        analysis[:k, :k], synthesis[:k, :k] = coarse, coarse.T
        synthesis[-1, :k] = coarse @ pistons[:k]
        self._coarse = {"analysis": upload(analysis), "synthesis": upload(synthesis)}
        self._modes, self._pistons = upload(np.append(problem.modes, 0)), upload(pistons)
        self._inside = self.device.upload(nodes, bool)

    def _sensor(self, plan: Plan) -> np.void:
        sensor = self._problem.sensor
        return struct(
            self._problem.dtype,
            numbers=plan.numbers,
            inside=self._inside,
            weights=self._tuned[0],
            n_valid=sensor.n_slopes // 2,
            width=sensor.nodes.shape[1],
            n_nodes=sensor.nodes.size,
            max_slope=MAX_SLOPE,
            max_factor=MAX_WEIGHT,
        )

    def _allocate_transfers(self, frames: int) -> list[_Transfer]:
        sensor = self._problem.sensor
        shapes = (sensor.n_slopes,), (sensor.n_slopes,), sensor.nodes.shape
        return [_Transfer(self.device, (frames, *shape), self._problem.dtype) for shape in shapes]

    def _run(self, slopes: Any, weights: Any, out: Any, warm: bool) -> None:
        self._frames = frames = len(slopes)
        if not frames:
            return
        plan = self.batch_plan if frames > self.batch_from else self.plan
        with self.device.context:
            stream = self.device.stream()
            if frames > len(self._batch.host):
                stream.synchronize()  # No work may be pending on memory that is freed.
                self._batch = _Transfer(self.device, (frames, 2), np.float64)
            self._outcome = self._single if frames == 1 else self._batch
            if not isinstance(slopes, np.ndarray):
                self._launch(plan, slopes, weights, out, self._outcome.device, warm)
                return
            chunk = min(frames, max(1, _TRANSFER // slopes.shape[1]))
            if chunk > len(self._transfers[0].host):
                self._transfers = self._allocate_transfers(chunk)
            into, factors, back = self._transfers
            for start in range(0, frames, chunk):
                part = slice(start, start + chunk)
                sent = into.send(slopes[part], stream)
                own = None
                if weights is not None:
                    own = factors.send(weights if len(weights) == 1 else weights[part], stream)
                self._launch(plan, sent, own, back.device, self._outcome.device[part], warm)
                np.copyto(out[part], back.fetch(len(sent), stream))

    def _launch(
        self, plan: Plan, slopes: Any, weights: Any, out: Any, outcome: Any, warm: bool
    ) -> None:
        counts = len(slopes), 0 if weights is None else len(weights), warm
        arrays = slopes, slopes if weights is None else weights, out, outcome
        before = self._sensors[plan], self._solver
        plan.launch(before, (*arrays, *map(np.int32, counts)), len(slopes))
