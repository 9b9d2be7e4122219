"""The host side of the CUDA back end: memory, transfers and the launch."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from frim_gpu.backends import parity
from frim_gpu.backends.cuda import solver
from frim_gpu.backends.cuda.device import PATCH, Device
from frim_gpu.backends.cuda.launch import Launch, Transfer
from frim_gpu.backends.cuda.law import CudaLaw
from frim_gpu.backends.cuda.plan import Plan
from frim_gpu.backends.cuda.sensor import SensorModel
from frim_gpu.backends.cuda.stars import StarsModel
from frim_gpu.backends.cuda.structs import argument
from frim_gpu.backends.cuda.tiles.stages import WARP
from frim_gpu.law.operators import Configuration
from frim_gpu.law.plain import Law
from frim_gpu.support.checks import Array
from frim_gpu.system.layered.problem import LayeredProblem
from frim_gpu.system.problem import Tuning

BATCH_UNKNOWNS = 100_000
"""Up to this size a long batch gives each block a frame. Beyond it, one frame fills the GPU."""

_TRANSFER = 2**24  # The most slopes of a NumPy batch that cross the bus at a time.

# In an outcome: the residual of a frame with no data, or that overflowed. NVRTC has no constants
# for NaN and infinity. And the iterations of a tracking step, which leaves its last sum to us.
_NO_DATA, _OVERFLOWED, _TRACKED = -1, -2, -1


class CudaBackend:
    """Takes NumPy arrays through pinned buffers, and CuPy arrays where they lie."""

    def __init__(self, problem: Any, tuning: Tuning, device: Device, most: int = PATCH) -> None:
        self.device = device
        self._problem = problem
        self._tuning = tuning
        tracking = bool(tuning.tracking.step)
        is_layered = isinstance(problem, LayeredProblem)
        self._model: Any = (StarsModel if is_layered else SensorModel)(problem)
        self._pistons = solver.pistons_of(problem)
        with device:
            self.plan = self.batch_plan = Plan(problem, device, False, most, tracking)
            is_small = problem.size <= BATCH_UNKNOWNS and not is_layered
            if is_small and self.plan.tiles.cut.count > 1:
                self.batch_plan = Plan(problem, device, True, most)
            # A lone block takes about this many times longer over a frame than the whole grid.
            self.batch_from = max(1, problem.n_slopes // 320)
            self._upload()
            self._blocks = self.plan.blocks(1)
            self._solver = argument(solver.pack(problem, tuning, self._arrays))
            self._launches = {p: self._launch("solve", p) for p in (self.plan, self.batch_plan)}
            rows = 1 + tracking * self._blocks * self.plan.threads // WARP
            self._outcome = self._single = Transfer(device, (rows, 2), np.float64)
            self._batch = Transfer(device, (1, 2), np.float64)
            self._transfers = self._allocate_transfers(1)
        self._step = self._launches[self.plan]
        self._frames = 0
        self._single_address = self._single.device.data.ptr

    def tune(self, tuning: Tuning) -> None:
        arrays = self._tuned_arrays(tuning)
        warm_start = None
        if not np.array_equal(solver.units(tuning), solver.units(self._tuning)):
            warm_start = self.warm_start()  # What is kept must follow.
        with self.device as stream:
            padded = {name: np.pad(array.ravel(), (0, 1)) for name, array in arrays.items()}
            for name, values in padded.items():
                self._arrays[name].set(values, stream=stream)
            stream.synchronize()  # The copies read from temporaries.
        iterations = self._solver["iterations"][0]
        self._solver[0] = solver.pack(self._problem, tuning, self._arrays)
        self._tuning = tuning
        self.limit(iterations)
        if warm_start:
            self.resume(warm_start)

    def limit(self, iterations: int) -> None:
        """Change the most iterations of a solve."""
        self._solver["iterations"] = iterations

    def difference(self, law: Law | None = None) -> float:
        """Return how far either plan, or else a law, lies from NumPy's. It leaves no trace."""
        tuning = self._tuning
        batch_from = self.batch_from
        iterations = self._solver["iterations"][0]
        warm_start = self.warm_start()
        problem = replace(self._problem, iterations=parity.ITERATIONS)
        differences = []
        try:
            self.tune(parity.well_conditioned(tuning))
            self.limit(parity.ITERATIONS)
            self.reset()
            if law:
                differences.append(parity.law_difference(law, self))
            else:
                for frames in [2] if self.batch_plan is self.plan else [2, 1]:
                    self.batch_from = frames  # The test's batch has two.
                    differences.append(parity.difference(self, problem, self._tuning))
        finally:
            self.tune(tuning)
            self.batch_from = batch_from
            self._frames = 0
            self.limit(iterations)
            self.resume(warm_start)
        return float(np.max(differences))

    def solve(self, slopes: Any, weights: Any, out: Any) -> None:
        self._run(slopes, weights, out, warm=False)

    def step(self, slopes: Any, weights: Any, out: Any, warm: bool = True) -> None:
        if isinstance(slopes, np.ndarray):
            self._run(slopes[None], None if weights is None else weights[None], out[None], warm)
            return
        factors = 0 if weights is None else weights.data.ptr
        arrays = slopes.data.ptr, factors, out.data.ptr, self._begin_step()
        with self.device as stream:
            self._step(stream, self._blocks, *arrays, 1, factors > 0, warm, 0, 0)

    def reset(self) -> None:
        with self.device:
            self.plan.saved.fill(0)

    def warm_start(self) -> list[Array]:
        nodes = self.plan.patches.records["nodes"]
        owned = nodes["code"] % 2 == 1
        kept = np.zeros((self._problem.size, 2))
        with self.device as stream:
            saved = self.plan.saved.get(stream=stream)
        kept[self.plan.patches.order[nodes["unknown"][owned]]] = saved[:, :-1][owned]
        return [kept.T / solver.units(self._tuning), saved[0, -1]]

    def solution(self) -> Array:
        return self.warm_start()[0][self._model.LAST_SOLUTION]

    def resume(self, warm_start: list[Array]) -> None:
        patches = self.plan.patches
        saved = np.empty(self.plan.saved.shape, self._problem.dtype)
        scaled = (warm_start[0] * solver.units(self._tuning)).T
        saved[:, :-1] = scaled[patches.order[patches.records["nodes"]["unknown"]]]
        saved[:, -1] = warm_start[1] if self._model.KEEPS_FLAG else 0
        with self.device as stream:
            self.plan.saved.set(saved, stream=stream)
            stream.synchronize()

    def outcome(self) -> Array:
        if not self._frames:
            return np.empty((0, 2))
        with self.device as stream:
            rows = len(self._single.host) if self._outcome is self._single else self._frames
            outcome = self._outcome.fetch(rows, stream)
        if outcome[0, 0] == _TRACKED:
            return np.array([[1, np.sqrt(outcome[1:, 0].sum() / outcome[0, 1])]])
        residual = outcome[: self._frames, 1]
        residual[residual == _NO_DATA] = np.nan
        residual[residual == _OVERFLOWED] = np.inf
        return outcome[: self._frames]

    def law(self, configuration: Configuration) -> Law:
        """The law is first tried against NumPy's."""
        with parity.blaming_gpu():
            law = self.untried_law(configuration)
            blank = law.save()
            parity.require("control law", self.difference(law), self._problem.dtype)
            law.load(blank)
        return law

    def untried_law(self, configuration: Configuration) -> Law:
        """Return a law that takes this back end's warm steps within its own launch."""
        around = partial(self._launch, "control", self.plan)
        reading = configuration.reading
        reading = self._model.locate(reading) if configuration.has_reading else reading
        with self.device:
            return CudaLaw(
                configuration,
                self._problem.dtype,
                self.device,
                around,
                self._blocks,
                self._begin_step,
                reading,
                self._last_phase,
            )

    def _last_phase(self) -> Array:
        problem = self._problem
        return problem.read_out(problem.recursion.colour(self.warm_start()[0][0]))

    def _begin_step(self) -> int:
        """Take note of a lone frame, and return the address of its outcome."""
        self._frames = 1
        self._outcome = self._single
        return self._single_address

    def _launch(self, kernel: str, plan: Plan, *more: Array) -> Launch:
        model = argument(self._model.pack(self._arrays | {"numbers": plan.numbers}))
        name = plan.instance._replace(kernel=kernel).name
        arguments = model, self._solver, plan.argument, *more
        return Launch(self.device, name, plan.threads, plan.shared_bytes, arguments)

    def _upload(self) -> None:
        problem = self._problem
        device = self.device
        model = self._model
        plans = {self.plan, self.batch_plan}
        fixed = {"pistons": self._pistons, "modes": problem.modes}
        tables = {name: array.astype(problem.dtype) for name, array in fixed.items()}
        tables |= model.tables | self._tuned_arrays(self._tuning)
        reals = sum(model.scratch.values()) + 2 * problem.n_slopes + math.prod(problem.shape)
        needed = reals * problem.dtype.itemsize + sum(table.nbytes for table in tables.values())
        device.check_room(needed + sum(plan.bytes for plan in plans))
        for plan in plans:
            plan.upload()
        self._arrays = {name: device.upload(table) for name, table in tables.items()}
        for name, length in model.scratch.items():
            self._arrays[name] = device.cupy.zeros(length + 1, problem.dtype)

    def _tuned_arrays(self, tuning: Tuning) -> dict[str, Array]:
        arrays = solver.tuned_arrays(self._problem, tuning, self.plan.patches.order, self._pistons)
        arrays |= self._model.tuned(tuning)
        return {name: array.astype(self._problem.dtype) for name, array in arrays.items()}

    def _allocate_transfers(self, frames: int) -> list[Transfer]:
        problem = self._problem
        shapes = (problem.n_slopes,), (problem.n_slopes,), problem.shape
        return [Transfer(self.device, (frames, *shape), problem.dtype) for shape in shapes]

    def _run(self, slopes: Any, weights: Any, out: Any, warm: bool) -> None:
        self._frames = frames = len(slopes)
        if not frames:
            return
        plan = self.batch_plan if frames > self.batch_from else self.plan
        with self.device as stream:
            if frames > len(self._batch.host):
                stream.synchronize()  # No work may be pending on memory that is freed.
                self._batch = Transfer(self.device, (frames, 2), np.float64)
            self._outcome = self._single if frames == 1 else self._batch

            def launch(first: int, count: int, rows: int, *arrays: int) -> None:
                outcome = self._outcome.device.data.ptr + first * self._outcome.host[0].nbytes
                blocks = plan.blocks(count)
                self._launches[plan](stream, blocks, *arrays, outcome, count, rows, warm, 0, 0)

            rows = 0 if weights is None else len(weights)
            if not isinstance(slopes, np.ndarray):
                launch(0, frames, rows, slopes.data.ptr, rows and weights.data.ptr, out.data.ptr)
                return
            chunk = min(frames, max(1, _TRANSFER // slopes.shape[1]))
            if chunk > len(self._transfers[0].host):
                self._transfers = self._allocate_transfers(chunk)
            into, factors, back = self._transfers
            for start in range(0, frames, chunk):
                part = slice(start, start + chunk)
                count = len(slopes[part])
                sent = into.send(slopes[part], stream)
                part_factors = rows and factors.send(
                    weights if rows == 1 else weights[part], stream
                )
                launch(start, count, min(rows, count), sent, part_factors, back.device.data.ptr)
                np.copyto(out[part], back.fetch(count, stream))
