"""The block that takes the place of SPECULA's `Modalrec` and `Integrator`."""

import math
from collections import deque
from typing import Any

import numpy as np
from specula import cpuArray
from specula.base_processing_obj import BaseProcessingObj, InputDesc, OutputDesc
from specula.base_value import BaseValue
from specula.connections import InputValue
from specula.data_objects.intmat import Intmat
from specula.data_objects.slopes import Slopes

from frim_gpu.adapters.adapter import R0_WAVELENGTH, Adapter, PackageSensor
from frim_gpu.control.settings import MAX_DELAY
from frim_gpu.conventions import Convention
from frim_gpu.support import checks
from frim_gpu.support.checks import Array
from frim_gpu.units import ARCSECOND

__all__ = ["FrimControl"]


class FrimControl(BaseProcessingObj):
    """From `in_slopes` to `out_comm`, the mirror's commands in nanometres.

    Parameters
    ----------
    simul_params, sh, slopec
        References to the `SimulParams`, the `SH` and its `ShSlopec`.
    intmat : Intmat
        That from which `Modalrec`'s matrix would be made.
    seeing, L0 : float
        In arcseconds at 500 nm and at the zenith, and in metres, as the atmosphere has them.
    delay : float
        Frames by which to hold the commands back, as `Integrator` does. The propagation is taken
        to add one more, by reading `dm.out_layer:-1`.
    optical_gain : float or "auto"
        The sensor's response over that of an ideal centroid, in the matrix too. Set it for a quad
        cell. "auto" takes 1 for the matrix, and follows the response from there.
    gain, predict, noise, **options
        As for `Adapter`, such as `dense`, `truncation`, `stroke` or `iterations`.
    """

    def __init__(
        self,
        simul_params: Any,
        sh: Any,
        slopec: Any,
        intmat: Intmat,
        seeing: float,
        L0: float = 25.0,
        delay: float = 0,
        gain: Any = "auto",
        predict: bool = False,
        noise: float | None = None,
        optical_gain: Any = 1.0,
        target_device_idx: int | None = None,
        precision: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(target_device_idx=target_device_idx, precision=precision)
        self._sh = sh
        self._slopec = slopec
        self._delay = checks.number("delay", delay, 0, MAX_DELAY - 1)
        if optical_gain == "auto":
            options["optical_gain"] = "auto"
            optical_gain = 1.0
        self._optical_gain = checks.positive("optical_gain", optical_gain)
        self._diameter = simul_params.pixel_pupil * simul_params.pixel_pitch
        r0 = 0.9759 * R0_WAVELENGTH / (checks.positive("seeing", seeing) * ARCSECOND)
        r0 *= math.cos(math.radians(simul_params.zenithAngleInDeg)) ** (3 / 5)
        # It is measured with the mirror's sign at +1, and the loop runs with it at -1.
        self._arguments = -cpuArray(intmat.intmat), r0, L0
        self._options: dict[str, Any] = {"noise": noise, "gain": gain, "predict": predict} | options

        flat = np.zeros(intmat.intmat.shape[1], self.dtype)
        length = int(delay) + 2
        self._queue = deque([flat] * length, length)
        commands = self.to_xp(flat.copy())
        self.outputs["out_comm"] = BaseValue(value=commands, target_device_idx=target_device_idx)
        self.inputs["in_slopes"] = InputValue(type=Slopes)

    def setup(self) -> None:
        """Build the controller, now that the sensor knows its true field."""
        super().setup()
        pitch = self._diameter / self._sh.subap_on_diameter
        wavelength = self._sh.wavelength_in_nm / 1e9
        layout = "interleaved" if self._slopec.slopes.interleave else "xy"
        half_field = self._sh.subap_real_fov_arcsec / 2  # Which is a slope of 1.
        convention = Convention(layout, "column", half_field / self._optical_gain)
        convention = convention.in_unit("arcsec", wavelength=wavelength, pitch=pitch)
        mask = cpuArray(self._slopec.subapdata.single_mask()) > 0
        camera = PackageSensor(mask, pitch, wavelength, convention, self._read)
        self.controller = Adapter(camera, *self._arguments, delay=self._delay + 1, **self._options)

    @classmethod
    def input_names(cls) -> dict[str, Any]:
        return {"in_slopes": InputDesc(Slopes, "The residual slopes")}

    @classmethod
    def output_names(cls) -> dict[str, Any]:
        return {"out_comm": OutputDesc(BaseValue, "The mirror's commands")}

    def trigger_code(self) -> None:
        self._queue.append(self.controller.step(self.local_inputs["in_slopes"]))
        older = self._queue[0]
        newer = self._queue[1]
        out = self.outputs["out_comm"]
        out.value[:] = self.to_xp(newer + self._delay % 1 * (older - newer))
        out.generation_time = self.current_time

    def _read(self, slopes: Slopes) -> tuple[Array, Array]:
        return cpuArray(slopes.slopes), cpuArray(self._slopec.flux_per_subaperture_vector.value) > 0
