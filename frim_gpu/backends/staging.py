"""The edge of the per-frame path: check a user's arrays, and put them as a back end takes them."""

from contextlib import nullcontext
from typing import Any

import numpy as np

from frim_gpu.backends.cuda import foreign
from frim_gpu.backends.cuda.device import Device
from frim_gpu.backends.cuda.foreign import on_gpu
from frim_gpu.support import checks
from frim_gpu.system.measurement import MeasurementModel
from frim_gpu.system.problem import MAX_WEIGHT


class Arrays:
    """A user's arrays on the host or, given a device, on that GPU."""

    def __init__(self, device: Device | None = None) -> None:
        self._device = device
        self.xp = np if device is None else device.cupy
        self.array_type = self.xp.ndarray
        self.context = device or nullcontext()
        with self.context:
            self._token = self.xp.empty(1, np.float32)  # For another library to wait on.

    def real(self, name: str, values: Any, masked: float, unit: str | None = "") -> Any:
        """Return a view of real values in our own library."""
        if on_gpu(values) != (self._device is not None):
            raise TypeError(
                f"{name} are on the {'GPU' if on_gpu(values) else 'host'}: arrays must be all on "
                "the host or, with the CUDA back end, all on the GPU"
            )
        if self._device is None:
            return checks.real_array(name, values, masked, unit)
        array = values
        if not isinstance(values, self.xp.ndarray):  # Either makes our stream wait for the array's.
            view = self.xp.from_dlpack if hasattr(values, "__dlpack__") else self.xp.asarray
            array = view(values)
            # JAX makes only a side stream wait, and would reuse the memory of one that is dropped.
            self._device.borrow(array)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
        if array.size and array.device.id != self._device.id:
            raise ValueError(f"{name} must be on GPU {self._device.id}, got {array.device.id}")
        return array

    def release(self, *arrays: Any) -> None:
        """Order our work before whatever other libraries do next with these arrays of theirs."""
        if self._device is None:
            return
        for array in arrays:
            if array is None or isinstance(array, self.xp.ndarray):
                continue
            if not foreign.wait_for(array, self._token):
                self._device.stream.synchronize()

    def is_contiguous(self, array: Any) -> bool:
        """Whether a kernel can read `array` by its address."""
        return bool(array.flags.c_contiguous and (self._device or array.flags.aligned))

    def copy_to(self, buffer: Any, array: Any) -> Any:
        """Fill a buffer, and return it."""
        with np.errstate(over="ignore"):  # What overflows becomes infinite, and so missing.
            self.xp.copyto(buffer, array)
        return buffer


class Staging(Arrays):
    """Checks and buffers for a solver's frames."""

    def __init__(
        self, model: MeasurementModel, dtype: np.dtype, device: Device | None = None
    ) -> None:
        super().__init__(device)
        self._dtype = dtype
        self._length = len(model.noise)
        self.shape = model.shape
        counts = ", ".join(str(beam.n_slopes // 2) for beam in model.beams)
        self._order = "one star after another, each " * (len(model.beams) > 1)
        self._order += f"x then y for {counts} subapertures"
        self.frame_shape = (self._length,)
        with self.context:
            self.slope_buffer, self.weight_buffer = self.xp.empty((2, self._length), dtype)
            self.phase_buffer = self.empty_phase()

    def empty_phase(self, *leading: int) -> Any:
        """Return room for phases."""
        return self.xp.empty((*leading, *self.shape), self._dtype)

    def is_ready(self, array: Any, shape: tuple[int, ...]) -> bool:
        """Whether an array needs nothing done, as is usual. This test is quick."""
        if not (
            type(array) is self.array_type and array.dtype is self._dtype and array.shape == shape
        ):
            return False
        if self._device is None:
            return bool(array.flags.carray)
        return bool(array.flags.c_contiguous and array.data.device_id == self._device.id)

    def frame(self, slopes: Any, weights: Any) -> tuple[Any, Any]:
        """Check one frame and any weights, and return them as a back end takes them."""
        slopes = self.native(self.slopes(slopes, batch=False), self.slope_buffer)
        if weights is not None:
            weights = self.native(self.weights(weights, self.frame_shape), self.weight_buffer)
        return slopes, weights

    def slopes(self, values: Any, batch: bool) -> Any:
        """Check one frame or, if `batch`, possibly many."""
        array = self.real("slopes", values, np.nan, "rad")
        length = self._length
        if array.shape[-1:] != (length,) or array.ndim > 1 + batch:
            expected = f"({length},) or (T, {length})" if batch else f"({length},)"
            raise ValueError(f"slopes must have shape {expected}, {self._order}, got {array.shape}")
        return array

    def weights(self, values: Any, shape: tuple[int, ...]) -> Any:
        """Check weights. On a GPU their values are left to the kernel, to spare a round trip."""
        weights = self.real("weights", values, 0)
        if weights.shape not in (shape, shape[-1:]):
            raise ValueError(f"weights must have the slopes' shape, {shape}, got {weights.shape}")
        checkable = self._device is None and weights.size
        if checkable and not 0 <= weights.min() <= weights.max() <= MAX_WEIGHT:
            raise ValueError(
                f"weights must be between 0 and {MAX_WEIGHT:g}, "
                f"got {weights.min()} to {weights.max()}"
            )
        return weights

    def out(self, out: Any) -> Any:
        """Check an array that is to take a phase, and return a view of it in our own library."""
        on_host = self._device is None
        if on_gpu(out) == on_host or not (on_gpu(out) or hasattr(out, "__dlpack__")):
            place = "host" if on_host else "GPU"
            kind = type(out).__name__
            raise TypeError(f"out must be a float array on the slopes' {place}, got {kind}")
        if str(getattr(out, "unit", "rad")) != "rad":
            raise TypeError(f"out takes radians, and has the unit '{out.unit}'")
        if on_host:
            view = np.asarray(out) if isinstance(out, np.ndarray) else np.from_dlpack(out)
            writable = view.flags.writeable
        else:
            view = self.real("out", out, 0)
            writable = view is out or foreign.is_writable(out)
        if view.dtype.kind != "f":
            raise TypeError(f"out must be a float array, got dtype {view.dtype}")
        if view.shape != self.shape:
            raise ValueError(f"out must have shape {self.shape}, got {view.shape}")
        if not writable:
            raise ValueError("out must be writable, got a read-only array")
        return view

    def is_native(self, array: Any) -> bool:
        """Whether a back end can take `array` as it is."""
        return array.dtype == self._dtype and self.is_contiguous(array)

    def native(self, array: Any, buffer: Any = None) -> Any:
        """Return `array` as a back end takes it, copied to `buffer` only if it must be."""
        if self.is_native(array):
            return array
        buffer = self.xp.empty(array.shape, self._dtype) if buffer is None else buffer
        return self.copy_to(buffer, array)
