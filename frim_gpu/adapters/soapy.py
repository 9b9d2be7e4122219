"""Soapy, which loads these classes by name. It is GPL, so only its objects are used here."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from frim_gpu.adapters.adapter import Adapter, PackageSensor, measure_scale, stands_clear
from frim_gpu.control.description import OPTIONS
from frim_gpu.conventions import Convention
from frim_gpu.support.checks import Array

__all__ = ["Frim", "PredictiveFrim"]

_WIDEST = 1e3  # Metres. It stands for an infinite outer scale.
_SOAPYS_GAIN = 0.6  # What it fills in for a missing key.
_KEYS = OPTIONS | {"r0", "outer_scale", "noise"}


class Frim:
    """A Soapy reconstructor for Shack-Hartmann sensors, in closed or in open loop.

    Soapy builds it, given `type: Frim` and `loadModule: frim_gpu.adapters.soapy` under
    `Reconstructor`. That table takes any option of an `Adapter`. Its `gain` is automatic if it is
    left out, and its `svdConditioning` is the dense fit's truncation. Several sensors, or a laser,
    get tomography on the atmosphere's own layers, and the mirrors are fitted to the science
    cameras' directions.

    Attributes
    ----------
    controller : Adapter
        Once `Sim.makeIMat` has run.
    """

    _predict = False

    def __init__(self, config: Any, dms: dict[int, Any], wfss: dict[int, Any], *_: Any) -> None:
        self._config = config
        self._mirrors = [*dms.values()]
        self._sensors = [*wfss.values()]
        if not wfss or not all(hasattr(wfs, "pupil_subap_coords") for wfs in self._sensors):
            raise ValueError("frim-gpu needs at least one WFS, and each of type ShackHartmann")
        self._has_laser = any(wfs.config.GSHeight for wfs in self._sensors)
        for settings in (wfs.config for wfs in self._sensors):
            if settings.removeTT not in (False, "False") and not settings.GSHeight:
                raise ValueError("frim-gpu needs removeTT: False on a natural star")
            may_be_slower = self._has_laser and not settings.GSHeight
            if settings.exposureTime != config.sim.loopTime and not may_be_slower:
                raise ValueError(
                    "frim-gpu needs a WFS's exposureTime to be the loopTime, unless it is a "
                    "natural star's among lasers"
                )
        if len({bool(dm.dmConfig.closed) for dm in self._mirrors}) != 1:
            raise ValueError("frim-gpu needs at least one DM, and the same `closed` for each")
        self.Trecon = 0.0

    def makeCMat(self, callback: Callable[[], None] | None = None, **_: Any) -> None:
        """Measure the interaction matrix and the sensor's scale, and build the controller."""
        config = self._config
        self._surfaces = np.zeros((len(self._mirrors), *[config.sim.scrnSize] * 2))
        self._reference = self._sense(0, 0)
        blocks = [self._calibrate(k, callback or (lambda: None)) for k in range(len(self._mirrors))]
        self.interaction_matrix = -np.vstack(blocks)  # As Soapy keeps it.

        tomography = None
        if len(self._sensors) > 1 or self._has_laser:
            # Soapy's first coordinate runs down the rows, which is our y.
            places = {tuple(science.position[::-1]) for science in config.scis} or {(0, 0)}
            heights = config.atmos.scrnHeights
            fractions = config.atmos.scrnStrengths
            count = config.atmos.scrnNo
            tomography = {"heights": heights[:count], "fractions": fractions[:count]}
            tomography["directions"] = sorted(places)
        ends = np.cumsum([wfs.n_measurements for wfs in self._sensors])
        cameras = [
            self._camera(wfs, slice(end - wfs.n_measurements, end), tomography is not None)
            for wfs, end in zip(self._sensors, ends, strict=True)
        ]
        options = {
            "outer_scale": min(np.median([scale or _WIDEST for scale in config.atmos.L0]), _WIDEST),
            "r0": config.atmos.r0,
            "delay": config.sim.loopDelay + 1,
            "predict": self._predict,
            "feedback": self._mirrors[0].dmConfig.closed,
            "truncation": float(config.recon.svdConditioning) or None,
        }
        # Soapy passes over the keys that it does not know, and fills in a gain of its own.
        table = config.configDict["Reconstructor"]
        options |= {key: table[key] for key in table.keys() & _KEYS}
        if "gain" in table or config.recon.gain != _SOAPYS_GAIN:
            options["gain"] = config.recon.gain
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*dense=True")  # Its own matrices are dense too.
            matrix = -self.interaction_matrix.T
            self.controller = Adapter(cameras, matrix, tomography=tomography, **options)

    def reconstruct(self, slopes: Array) -> Array:
        """Return the commands of all the mirrors."""
        start = time.perf_counter()
        commands = self.controller.step(slopes)
        self.Trecon += time.perf_counter() - start
        return commands

    def reset(self) -> None:
        """Start again from flat mirrors."""
        self.controller.reset()

    def _camera(self, wfs: Any, rows: slice, is_star: bool) -> PackageSensor:
        config = self._config
        n = wfs.config.nxSubaps
        mask = np.zeros((n, n), bool)
        pixels = config.sim.pupilSize / n
        mask[tuple(np.rint(wfs.pupil_subap_coords / pixels).astype(int).T)] = True
        nanometres = wfs.config.wavelength * 1e9 / (2 * np.pi)
        ramp = nanometres / pixels * np.indices(self._surfaces.shape[1:]).sum(axis=0)
        lowest = int(np.argmin([dm.dmConfig.altitude for dm in self._mirrors]))
        scale = measure_scale(lambda slope: self._sense(lowest, -slope * ramp)[rows])
        star = {}
        if is_star:
            pad = (len(wfs.mask) - config.sim.pupilSize) // 2
            star = {
                "direction": wfs.config.GSPosition[::-1],
                "height": wfs.config.GSHeight or np.inf,
            }
            star["pupil"] = wfs.mask[pad : len(wfs.mask) - pad, pad : len(wfs.mask) - pad]
        optics = config.tel.telDiam / n, wfs.config.wavelength, Convention(scale=scale)
        return PackageSensor(mask, *optics, partial(self._read, wfs, rows), star)

    def _read(self, wfs: Any, rows: slice, slopes: Array) -> tuple[Array, Array]:
        # An empty subaperture gets a centroid in its corner, and a sensor still exposing zeros.
        lit = stands_clear(wfs.centSubapArrays) & slopes[rows].any()
        return slopes[rows] - self._reference[rows], lit

    def _sense(self, mirror: int, surface: Any) -> Array:
        self._surfaces[:] = 0
        self._surfaces[mirror] = surface
        options = {"phase_correction": self._surfaces, "iMatFrame": True}
        return np.concatenate([wfs.frame(None, **options) for wfs in self._sensors])

    def _calibrate(self, mirror: int, progress: Callable[[], None]) -> Array:
        dm = self._mirrors[mirror]
        rows = []
        for poke in np.eye(dm.n_acts):
            rows.append(self._sense(mirror, dm.dmFrame(poke)) - self._reference)
            progress()
        dm.valid_actuators = np.ones(dm.n_acts, int)  # The controller finds the unseen ones.
        return np.array(rows)


class PredictiveFrim(Frim):
    """The same, with prediction."""

    _predict = True
