"""OOPAO, whose users write their own loop. It is GPL, so only its objects are used here."""

import copy
from typing import Any

import numpy as np

from frim_gpu.adapters import pyramid
from frim_gpu.adapters.adapter import Adapter, PackageSensor, measure_scale, stands_clear
from frim_gpu.conventions import Convention
from frim_gpu.support.checks import Array


def from_oopao(wfs: Any, calibration: Any, atmosphere: Any, **options: Any) -> Adapter:
    """Return a controller whose `step(wfs)` gives `dm.coefs`.

    Parameters
    ----------
    wfs : OOPAO.ShackHartmann or OOPAO.Pyramid
        On one natural star.
    calibration : OOPAO.CalibrationVault or (signals, A) array_like
        What `InteractionMatrix` returned, or its `D`.
    atmosphere : OOPAO.Atmosphere
        It gives r0 and the outer scale, unless the options do.
    **options
        As for `Adapter`. For a modal calibration, pass its `M2C`, or `step` gives the modes.
    """
    if getattr(wfs, "tag", None) not in ("shackHartmann", "pyramid") or wfs.src.type != "NGS":
        raise TypeError("wfs must be an OOPAO ShackHartmann or Pyramid on one natural star")
    options = {"r0": atmosphere.r0, "outer_scale": atmosphere.L0} | options
    matrix = getattr(calibration, "D", calibration)
    if wfs.tag == "pyramid":
        pitch = wfs.telescope.D * wfs.binning / wfs.nSubap
        calibrated = _calibrated_pyramid(wfs, matrix)
        return pyramid.adapter_for(calibrated, pitch, wfs.src.wavelength, _frame, options)
    scale = measure_scale(lambda slope: _signal_of_tilt(wfs, slope))
    optics = wfs.telescope.D / wfs.nSubap, wfs.src.wavelength
    camera = PackageSensor(
        np.array(wfs.valid_subapertures), *optics, Convention(scale=scale), _read
    )
    return Adapter(camera, matrix, **options)


def _calibrated_pyramid(wfs: Any, matrix: Any) -> pyramid.Calibrated:
    """OOPAO divides by one of several norms, which a flat wavefront shows."""
    if wfs.user_modulation_path is not None:
        raise ValueError("the pyramid's modulation must be a circle, and not a path")
    quiet = _quiet_copy(wfs)
    side = len(wfs.telescope.pupil)

    def tilted(waves: Array) -> Array:
        quiet.wfs_measure(phase_in=2 * np.pi / side * np.indices((side, side)).T @ waves)
        return _frame(quiet).copy()

    sharp = pyramid.sharp_pupils(tilted, wfs.nSubap)
    flat = tilted(np.zeros(2))
    rows, columns = flat.shape
    fine = np.asarray(wfs.referencePyramidFrame)
    reference = fine.reshape(rows, len(fine) // rows, columns, -1).sum(axis=(1, 3))
    reference *= flat.sum() / reference.sum()
    if wfs.postProcessing.startswith("fullFrame"):
        used = np.asarray(wfs.validSignal, bool)
        return pyramid.from_images(reference, sharp, wfs.modulation, used, quiet.norma * matrix)
    numbers = np.arange(flat.size).reshape(flat.shape)
    pupils = np.array([wfs.grabQuadrant(n, cameraFrame=numbers) for n in (1, 2, 4, 3)])
    used = np.asarray(wfs.validI4Q, bool)
    norm = quiet.norma / wfs.slopesUnits
    return pyramid.from_differences(reference, sharp, wfs.modulation, pupils, used, matrix, norm)


def _frame(wfs: Any) -> Array:
    return np.asarray(wfs.cam.frame)


def _quiet_copy(wfs: Any) -> Any:
    """Measure on this, so that the user's sensor and its random numbers are left alone."""
    quiet = copy.copy(wfs)
    quiet.src = copy.copy(wfs.src)
    quiet.cam = copy.deepcopy(wfs.cam)
    quiet.cam.photonNoise = quiet.cam.readoutNoise = quiet.cam.backgroundNoise = 0
    return quiet


def _read(wfs: Any) -> tuple[Array, Array]:
    signal = np.asarray(wfs.signal)
    if wfs.is_geometric:
        return signal, np.ones(len(signal) // 2, bool)
    # A subaperture with no pixel above the threshold gets a centroid in its corner.
    spots = np.asarray(wfs.maps_intensity)
    peaks = spots.max(axis=(1, 2))
    return signal, stands_clear(spots) & (peaks >= wfs.threshold_cog * peaks.max())


def _signal_of_tilt(wfs: Any, slope: float) -> Array:
    quiet = _quiet_copy(wfs)
    source = quiet.src
    pupil = np.asarray(wfs.telescope.pupil)
    tilt = slope * wfs.nSubap / len(pupil) * np.indices(pupil.shape).sum(axis=0)
    source.OPD = pupil * tilt * source.wavelength / (2 * np.pi)
    quiet.wfs_measure(source, wfs.sh_data["src_0"])
    return np.array(quiet.signal)
