"""Soapy, which loads these classes by name. It is GPL, so only its objects are used here."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from frim_gpu.adapters.adapter import Adapter, Camera, measure_scale
from frim_gpu.conventions import Convention
from frim_gpu.support.checks import Array

__all__ = ["Frim", "PredictiveFrim"]

_WIDEST = 1e3  # Metres. It stands for an infinite outer scale.
_SOAPYS_GAIN = 0.6  # What it fills in for a missing key.


class Frim:
    """A Soapy reconstructor for one Shack-Hartmann sensor, in closed or in open loop.

    Soapy builds it, given `type: Frim` and `loadModule: frim_gpu.adapters.soapy` under
    `Reconstructor`. That table's `gain` is the loop's, and is automatic if it is left out. Its
    `svdConditioning` is the dense fit's truncation.

    Attributes
    ----------
    controller : Adapter
        Once `Sim.makeIMat` has run.
    """

    _predict = False

    def __init__(self, config: Any, dms: dict[int, Any], wfss: dict[int, Any], *_: Any) -> None:
        if len(wfss) != 1 or not hasattr(wfss[0], "pupil_subap_coords"):
            raise ValueError("frim-gpu needs exactly one WFS, of type ShackHartmann")
        self._config = config
        self._mirrors = list(dms.values())
        self._wfs = wfss[0]
        settings = self._wfs.config
        if settings.removeTT not in (False, "False") or settings.GSHeight:
            raise ValueError("frim-gpu needs a natural star, and removeTT: False")
        if settings.exposureTime != config.sim.loopTime:
            raise ValueError("frim-gpu needs the WFS's exposureTime to be the loopTime")
        if len({bool(dm.dmConfig.closed) for dm in self._mirrors}) != 1:
            raise ValueError("frim-gpu needs at least one DM, and the same `closed` for each")
        self.Trecon = 0.0

    def makeCMat(self, callback: Callable[[], None] | None = None, **_: Any) -> None:
        """Measure the interaction matrix and the sensor's scale, and build the controller."""
        config, wfs = self._config, self._wfs
        self._surfaces = np.zeros((len(self._mirrors), *[config.sim.scrnSize] * 2))
        self._reference = self._sense(0, 0)
        blocks = [self._calibrate(k, callback or (lambda: None)) for k in range(len(self._mirrors))]
        self.interaction_matrix = -np.vstack(blocks)  # As Soapy keeps it.

        n = wfs.config.nxSubaps
        mask = np.zeros((n, n), bool)
        pixels = config.sim.pupilSize / n
        mask[tuple(np.rint(wfs.pupil_subap_coords / pixels).astype(int).T)] = True
        nanometres = wfs.config.wavelength * 1e9 / (2 * np.pi)
        ramp = nanometres / pixels * np.indices(self._surfaces.shape[1:]).sum(axis=0)
        scale = measure_scale(lambda slope: self._sense(0, -slope * ramp))
        optics = config.tel.telDiam / n, wfs.config.wavelength, Convention(scale=scale)
        gain = config.recon.gain
        if gain == _SOAPYS_GAIN and "gain" not in config.configDict["Reconstructor"]:
            gain = "auto"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*dense=True")  # Soapy has no key to say so with.
            self.controller = Adapter(
                Camera(mask, *optics, self._read),
                -self.interaction_matrix.T,
                config.atmos.r0,
                min(np.median([scale or _WIDEST for scale in config.atmos.L0]), _WIDEST),
                gain=gain,
                delay=config.sim.loopDelay + 1,
                predict=self._predict,
                feedback=self._mirrors[0].dmConfig.closed,
                truncation=float(config.recon.svdConditioning) or None,
            )

    def reconstruct(self, slopes: Array) -> Array:
        """Return the commands of all the mirrors."""
        start = time.perf_counter()
        commands = self.controller.step(slopes)
        self.Trecon += time.perf_counter() - start
        return commands

    def reset(self) -> None:
        """Start again from flat mirrors."""
        self.controller.reset()

    def _read(self, slopes: Array) -> tuple[Array, Array]:
        # An empty subaperture gets a centroid in its corner.
        return slopes - self._reference, self._wfs.centSubapArrays.max(axis=(1, 2)) > 0

    def _sense(self, mirror: int, surface: Any) -> Array:
        self._surfaces[:] = 0
        self._surfaces[mirror] = surface
        return np.array(self._wfs.frame(None, phase_correction=self._surfaces, iMatFrame=True))

    def _calibrate(self, mirror: int, progress: Callable[[], None]) -> Array:
        dm, rows = self._mirrors[mirror], []
        for poke in np.eye(dm.n_acts):
            rows.append(self._sense(mirror, dm.dmFrame(poke)) - self._reference)
            progress()
        dm.valid_actuators = np.ones(dm.n_acts, int)  # The controller finds the unseen ones.
        return np.array(rows)


class PredictiveFrim(Frim):
    """The same, with prediction."""

    _predict = True
