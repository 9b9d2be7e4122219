"""The host side of the control law on a GPU. `law/plain.py` says what it does."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from frim_gpu.backends.cuda.device import REALS, Device
from frim_gpu.backends.cuda.launch import Launch, Transfer
from frim_gpu.backends.cuda.structs import argument, operator_struct, operator_tables, struct
from frim_gpu.backends.cuda.tiles.stages import WARP
from frim_gpu.backends.protocol import BackendUnavailableError
from frim_gpu.law import guard, plain
from frim_gpu.law.operators import OPERATORS, Configuration, Operator
from frim_gpu.law.plain import Law
from frim_gpu.law.resonators import HISTORY
from frim_gpu.law.state import BATCH, RATES, TRACE, split_results
from frim_gpu.support.checks import Array

THREADS = 256
"""In a block of `prepare`."""

# The host marks its place this often, and waits for the mark before last. So the guard's alarm
# reaches it while the trace still has the evidence, and the GPU never runs out of frames.
_AHEAD = 4

_GUARD = "decay", "rate", "excess", "growth", "trip_frames", "swing", "steady", "working", "keep"
_COUNTS = "period", "dealiasing_period", "wait", "ramp"
_CONSTANTS = "largest_tilt", "least_trust", "recent", "unsteady"
_INDICES = "distant", "watched", "jitter_reference", "ngs_hold_frames", "lgs_check_indices"
_DOUBLE = np.dtype(np.float64)


class CudaLaw(Law):
    """The law on CuPy's current stream. A frame on the GPU is one launch, and no wait.

    `around` gives the solver's launch with the law around it, and `begin_step` the address of its
    outcome. A frame on the host also takes a copy each way, and one wait. The `reading` takes the
    solver's layers where they lie.
    """

    _block: Any  # These are CuPy's.
    state: Any

    def __init__(
        self,
        configuration: Configuration,
        dtype: np.dtype,
        device: Device,
        around: Callable[[Array], Launch],
        blocks: int,
        begin_step: Callable[[], int],
        reading: Operator,
        last_phase: Callable[[], Array],
    ) -> None:
        self._device = device
        self._blocks = blocks
        self._begin_step = begin_step
        self._uploads: list[Any] = []
        super().__init__(configuration, dtype, last_phase=last_phase)
        self._milestones = device.event(), device.event()
        self._fetched = device.pinned(self._block.shape, dtype)
        self._on_gpu = self.results
        self.results = self._on_host = split_results(self._fetched, configuration)
        self._inputs = [Transfer(device, self.state.pol_slopes.shape, dtype) for _ in range(2)]
        self._phase = self.state.phase.data.ptr

        self._step = around(packed := argument(self._pack(reading)))
        if (
            device.resident_blocks(self._step.kernel, self._step.threads, self._step.shared)
            < blocks
        ):
            raise BackendUnavailableError(
                "the control law does not fit on this GPU beside the solver"
            )
        self._preparation = Launch(device, f"prepare<{REALS[dtype.name]}>", THREADS, 0, [packed])
        resident = device.resident_blocks(self._preparation.kernel, THREADS, 0)
        self._spread = min(resident, -(-len(self.state.pol_slopes) // THREADS))
        self.publish()

    def step(self, slopes: Any, weights: Any) -> None:
        on_host = isinstance(slopes, np.ndarray)
        given = weights is not None
        with self._device as stream:
            if on_host:
                sent = self._inputs[0].send(slopes, stream)
                factors = self._inputs[1].send(weights, stream) if given else 0
            else:
                sent = slopes.data.ptr
                factors = weights.data.ptr if given else 0
            phase = self._phase if self.writes_phase else 0
            arrays = sent, factors, phase, self._begin_step()
            self._step(stream, self._blocks, *arrays, 1, given, 1, 0, self.clock)
            if on_host:
                self._block.get(stream=stream, out=self._fetched)
        self.results = self._on_host if on_host else self._on_gpu

    def prepare(self, skipped: bool = False) -> None:
        with self._device as stream:
            self._preparation(stream, self._spread, 0, 0, 0, 0, 1, 0, 1, skipped, self.clock)
            if self.results is self._on_gpu and self.clock % _AHEAD == 0:
                earlier, later = self._milestones
                earlier.synchronize()
                earlier.record(stream)
                self._milestones = later, earlier
        self.clock += 1

    def skip(self) -> None:
        self.prepare(skipped=True)

    @property
    def held(self) -> bool:
        if self.results is self._on_gpu:
            with self._device as stream:
                stream.synchronize()
        return super().held

    def put(self, target: Any, values: Any) -> None:
        values = np.ascontiguousarray(np.broadcast_to(values, target.shape), target.dtype)
        if values.size:
            with self._device as stream:
                target.set(values, stream=stream)
                stream.synchronize()  # The copy may read from a temporary.

    def get(self, source: Any) -> Array:
        with self._device as stream:
            return source.get(stream=stream)

    def publish(self) -> None:
        with self._device as stream:
            self._block.get(stream=stream, out=self._fetched)

    def fetch(self) -> None:
        self.publish()
        self.results = self._on_host

    def _zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Any:
        return self._device.cupy.zeros(shape, dtype)

    def _host_zeros(self, length: int) -> Array:
        return self._device.mapped(self, length)

    def _pack(self, reading: Operator) -> np.void:
        c = replace(self.configuration, reading=reading)
        conversion = self.configuration.conversion
        products = {name: self._operator(getattr(c, name)) for name in OPERATORS}
        products["feature_rows"] = products.pop("features")
        kinds = *[np.dtype(np.int32)] * 2, *[self.dtype] * 3
        # What is empty is not applied, and has a null pointer.
        arrays = {
            name: self._upload(array, kind) if len(array) else np.uint64(0)
            for (name, array), kind in zip(conversion._asdict().items(), kinds, strict=True)
        }
        if len(self.factor):
            arrays |= {"reference": self.reference, "factor": self.factor}
        return struct(
            _DOUBLE,
            **self.state._asdict(),
            flags=np.uint64(self.flags.ctypes.data),
            tuning=np.uint64(self.tuning.ctypes.data),
            history=np.uint64(self.history.ctypes.data),
            mode_rows=self._upload(c.low_modes.rows, np.int32),
            mode_weights=self._upload(np.ascontiguousarray(c.low_modes.weights), self.dtype),
            mode_commands=self._upload(np.ascontiguousarray(c.low_modes.commands), self.dtype),
            held=self._upload(np.zeros(1), np.int32),
            sums=self._upload(np.zeros(4 * -(-c.watched.shape[1] // WARP)), self.dtype),
            **{name: self._upload(getattr(c, name), np.int32) for name in _INDICES},
            conversion=struct(**arrays),
            **products,
            guard=struct(_DOUBLE, **{name: getattr(guard, name.upper()) for name in _GUARD}),
            on_surface=c.on_surface,
            through_fit=c.through_fit,
            width=c.shape[-1],
            n_nodes=len(self.state.correction),
            n_watched=c.watched.shape[1],
            n_lgs_checks=len(c.lgs_check_indices),
            n_mode_rows=len(c.low_modes.rows),
            is_fed=bool(self.state.feedforward.size),
            history_depth=HISTORY,
            trace_depth=TRACE,
            batch=BATCH,
            **{n: getattr(plain, n.upper()) for n in (*_COUNTS, *_CONSTANTS)},
            **dict(zip(("first_rate", "second_rate", "third_rate"), RATES, strict=True)),
        )

    def _operator(self, operator: Operator, is_inner: bool = False) -> np.void:
        tables = operator_tables("own", operator, self.dtype)
        if is_inner:
            tables["own_result"] = np.zeros(operator.shape[0], self.dtype)
        if inner := [self._operator(stage, True) for stage in operator.stages[:-1]]:
            tables["own_inner"] = np.array(inner, inner[0].dtype)
        arrays = {key: self._upload(table, table.dtype) for key, table in tables.items()}
        return operator_struct("own", operator, arrays)

    def _upload(self, array: Array, dtype: DTypeLike) -> Any:
        """A struct holds only the address, so keep the copy alive."""
        self._uploads.append(self._device.upload(array.astype(dtype, copy=False)))
        return self._uploads[-1]
