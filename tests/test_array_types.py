"""Quantities keep their meaning, masked arrays their mask, and copies their independence."""

import copy
import multiprocessing
import pickle

import dask.array
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import CCDData
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked

import frim_gpu as fg
from frim_gpu.control import Influence, Mirror, PseudoOpenLoop, fekete_points
from frim_gpu.simulation import Atmosphere, Config, Layer
from frim_gpu.telemetry import calibrate
from frim_gpu.temporal import Expansion

SENSOR, TURBULENCE = fg.ShackHartmann.annular(14, 0.3, 0.5), fg.VonKarman(0.2, 20.0)
SLOPES = SENSOR.slopes(fg.FRiM().sample(SENSOR, TURBULENCE, 3, seed=0))
SLOPES += np.random.default_rng(0).normal(0, 0.3, SLOPES.shape)
PHASE = np.random.default_rng(1).normal(size=SENSOR.nodes.shape)


def build(**options):
    return fg.Reconstructor(SENSOR, TURBULENCE, **{"backend": "numba", "iterations": 2, **options})


def updated(**changes):
    rec = build()
    rec.update(**changes)
    return rec.reconstruct(SLOPES)


def mirror(m):
    return Mirror(m(SENSOR.points[::5]), Influence(m(1.0)))


# Each takes functions that give a value in metres, radians and seconds some other unit, or none.
CALLS = {
    "slopes": lambda m, rad, s: build().reconstruct(rad(SLOPES)),
    "list of frames": lambda m, rad, s: build().reconstruct([rad(frame) for frame in SLOPES]),
    "step": lambda m, rad, s: build().step(rad(SLOPES[0])),
    "noise": lambda m, rad, s: build(noise=rad(2.0)).reconstruct(SLOPES),
    "update": lambda m, rad, s: updated(r0=m(3.0), noise=rad(2.0)),
    "pitch": lambda m, rad, s: fg.ShackHartmann.annular(4, pitch=m(0.5)).points,
    "operator": lambda m, rad, s: SENSOR.adjoint(rad(SENSOR.slopes(rad(PHASE)))),
    "kolmogorov": lambda m, rad, s: fg.Kolmogorov(m(0.2)).structure(m([1.0, 2.0])),
    "von karman": lambda m, rad, s: fg.VonKarman(m(0.2), m(20.0)).covariance(m(1.0)),
    "asap": lambda m, rad, s: (
        fg.ASAP(radius=m(1.0)).factor(m(SENSOR.points), TURBULENCE).sample(seed=0)
    ),
    "convention": lambda m, rad, s: fg.Convention("yx").convert(rad(SLOPES), SENSOR.mask),
    "calibrate": lambda m, rad, s: calibrate(SENSOR, rad(SLOPES)).r0,
    "path": lambda m, rad, s: fg.optical_path(rad(PHASE), m(6e-7)),
    "mirror": lambda m, rad, s: mirror(m).surface(
        rad(np.ones(len(SENSOR.points[::5]))), m([[1.0, 3.0]])
    ),
    "fekete": lambda m, rad, s: fekete_points(1, m(2.0), Influence(1.0)),
    "loop": lambda m, rad, s: PseudoOpenLoop(build(), stroke=rad(2.0)).step(rad(SLOPES[0])),
    "layer": lambda m, rad, s: Layer(speed=m(3.0) / s(1.0)).speed,
    "air": lambda m, rad, s: Atmosphere(TURBULENCE, (4, 4), m(0.5), [Layer(speed=1)]).phase(s(2.0)),
    "config": lambda m, rad, s: Config().replace({"atmosphere.r0": m(0.1)}).atmosphere.r0,
    "times": lambda m, rad, s: Expansion.fourier(np.sqrt, s(2.0), 3).basis(s([0.1, 0.3])),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_quantity_is_converted(name):
    def in_units(ours, theirs):
        return lambda value: (value * ours).to(theirs)

    found = CALLS[name](in_units(u.m, u.cm), in_units(u.rad, u.deg), in_units(u.s, u.ms))
    assert not isinstance(found, u.Quantity)
    assert np.allclose(found, CALLS[name](*[lambda value: value] * 3), atol=1e-4)


def test_a_quantity_of_the_wrong_kind_is_refused():
    for call, message in {
        lambda: build().step(
            SLOPES[0] * u.pix
        ): "slopes must be convertible to rad, got the unit 'pix'",
        lambda: build().step(
            SLOPES[0], weights=abs(SLOPES[0]) * u.m
        ): "weights must be a pure number",
        lambda: build().step(SLOPES[0], PHASE * u.nm): "out takes radians",
        lambda: fg.Kolmogorov(2 * u.s): "r0 must be convertible to m",
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_convention_in_a_physical_unit():
    theirs = fg.Convention().in_unit("arcsec", wavelength=500 * u.nm, pitch=0.5)
    expected = 2 * np.pi * 0.5 * 1e-6 / 500e-9
    for tilt in (0.206265, 1 * u.urad):
        assert np.allclose(theirs.convert(np.ones(2) * tilt, [[True]]), expected)


LOST = np.arange(SENSOR.n_slopes) % 17 == 3
OUTLIERS = np.where(LOST, 500, SLOPES[0])


@pytest.mark.parametrize(
    "array",
    [
        np.ma.array(OUTLIERS, mask=LOST),
        list(np.ma.array(OUTLIERS, mask=LOST)),
        Masked(OUTLIERS, LOST),
        Masked(np.degrees(OUTLIERS) * u.deg, LOST),
        MaskedColumn(np.degrees(OUTLIERS), mask=LOST, unit="deg"),
        Column(np.degrees(np.where(LOST, np.nan, OUTLIERS)), unit="deg"),
        CCDData(np.degrees(OUTLIERS), mask=LOST, unit="deg"),
        dask.array.ma.masked_array(OUTLIERS, LOST),
    ],
    ids=lambda array: type(array).__name__,
)
def test_any_masked_array_keeps_its_mask(array):
    expected = build().reconstruct(np.where(LOST, np.nan, OUTLIERS))
    assert np.allclose(build().reconstruct(array), expected, atol=1e-4)
    assert np.allclose(build().reconstruct([array, array]), expected, atol=1e-4)


CLONES = [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


@pytest.mark.parametrize("clone", CLONES, ids=["copy", "deepcopy", "pickle"])
def test_a_copy_goes_on_from_the_same_state_and_then_its_own_way(backend, clone):
    rec, twin = build(backend=backend), build(backend=backend)
    for each in (rec, twin):
        each.update(noise=0.5)
        each.step(SLOPES[0])
    other = clone(rec)
    expected = twin.step(SLOPES[0] * 1.1)
    assert np.array_equal(other.step(SLOPES[0] * 1.1), expected)
    other.update(r0=5.0)
    other.reset()
    assert np.array_equal(rec.step(SLOPES[0] * 1.1), expected)


@pytest.mark.parametrize("clone", CLONES, ids=["copy", "deepcopy", "pickle"])
@pytest.mark.parametrize("corrector", ["phase", "sparse", "dense", "matrix"])
def test_so_does_a_controller(clone, corrector):
    def controller():
        correctors = {
            "phase": lambda: None,
            "sparse": lambda: Mirror.for_sensor(SENSOR),
            "dense": lambda: Mirror.for_sensor(SENSOR, rings=0),
            "matrix": lambda: fg.zernike_matrix(SENSOR, 9),
        }
        loop = PseudoOpenLoop(build(), correctors[corrector](), delay=2.5)
        for frame in SLOPES:
            loop.step(frame)
        return loop

    loop, twin = controller(), controller()
    other = clone(loop)
    expected = [twin.step(frame).copy() for frame in SLOPES]
    assert np.allclose([other.step(frame).copy() for frame in SLOPES], expected, atol=1e-4)
    other.update(gain=0.1)
    other.reset()
    assert np.array_equal([loop.step(frame).copy() for frame in SLOPES], expected)


def test_a_copy_of_a_mirror_has_its_own_actuators():
    mirror = Mirror.for_sensor(SENSOR)
    before = mirror.fit(np.ones(len(mirror.centres)))
    copy.copy(mirror).disable(40)
    assert np.array_equal(mirror.fit(np.ones(len(mirror.centres))), before)


@pytest.mark.slow
def test_a_pool_of_processes_can_map_frames():
    rec = build()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert np.array_equal(pool.map(rec.reconstruct, SLOPES), rec.reconstruct(SLOPES))
