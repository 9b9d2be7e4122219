"""OOPAO, whose users write their own loop. It is GPL, so only its objects are used here."""

import copy
from typing import Any

import numpy as np

from frim_gpu.adapters.adapter import Adapter, PackageSensor, measure_scale, stands_clear
from frim_gpu.conventions import Convention
from frim_gpu.support.checks import Array


def from_oopao(wfs: Any, calibration: Any, atmosphere: Any, **options: Any) -> Adapter:
    """Return a controller whose `step(wfs)` gives `dm.coefs`.

    Parameters
    ----------
    wfs : OOPAO.ShackHartmann
        On one natural star.
    calibration : OOPAO.CalibrationVault or (2M, A) array_like
        What `InteractionMatrix` returned, or its `D`.
    atmosphere : OOPAO.Atmosphere
        It gives r0 and the outer scale, unless the options do.
    **options
        As for `Adapter`. For a modal calibration, pass its `M2C`, or `step` gives the modes.
    """
    if getattr(wfs, "tag", None) != "shackHartmann" or wfs.src.type != "NGS":
        raise TypeError("wfs must be an OOPAO ShackHartmann on one natural star")
    scale = measure_scale(lambda slope: _signal_of_tilt(wfs, slope))
    optics = wfs.telescope.D / wfs.nSubap, wfs.src.wavelength
    camera = PackageSensor(
        np.array(wfs.valid_subapertures), *optics, Convention(scale=scale), _read
    )
    seeing = {"r0": atmosphere.r0, "outer_scale": atmosphere.L0}
    return Adapter(camera, getattr(calibration, "D", calibration), **seeing | options)


def _read(wfs: Any) -> tuple[Array, Array]:
    signal = np.asarray(wfs.signal)
    if wfs.is_geometric:
        return signal, np.ones(len(signal) // 2, bool)
    # A subaperture with no pixel above the threshold gets a centroid in its corner.
    spots = np.asarray(wfs.maps_intensity)
    peaks = spots.max(axis=(1, 2))
    return signal, stands_clear(spots) & (peaks >= wfs.threshold_cog * peaks.max())


def _signal_of_tilt(wfs: Any, slope: float) -> Array:
    """Measure on copies, so that the user's sensor and its random numbers are left alone."""
    quiet = copy.copy(wfs)
    source = copy.copy(wfs.src)
    quiet.cam = copy.deepcopy(wfs.cam)
    quiet.cam.photonNoise = quiet.cam.readoutNoise = quiet.cam.backgroundNoise = 0
    pupil = np.asarray(wfs.telescope.pupil)
    tilt = slope * wfs.nSubap / len(pupil) * np.indices(pupil.shape).sum(axis=0)
    source.OPD = pupil * tilt * source.wavelength / (2 * np.pi)
    quiet.wfs_measure(source, wfs.sh_data["src_0"])
    return np.array(quiet.signal)
