"""The table in docs/control.md of which features work together is true."""

import copy
from functools import cache

import numpy as np
import pytest

import frim_gpu as fg
from frim_gpu.control.build import build_loop
from frim_gpu.control.description import LoopDescription
from frim_gpu.sensing import SensorSuite
from tests.control.test_vibration import shaken
from tests.test_project import table_rows
from tests.tomography import field, sky

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]

SENSOR = fg.ShackHartmann.annular(8, 0, 0.5)
TABLE = [[cell.strip() for cell in row[:-1]] for row in table_rows("control.md") if len(row) == 8]
CELLS = [
    pytest.param(row[0], feature, cell, id=f"{row[0]}: {feature}")
    for row in TABLE[1:]
    for feature, cell in zip(TABLE[0][1:], row[1:], strict=True)
]


@cache
def bench_of(row):
    mirrors = [field.disc_mirror(SENSOR, 0.5, 0)]
    if row.startswith("One sensor"):
        return field.Bench(field.five_stars(SENSOR, 0)[:1], mirrors, [(0, 0)])
    stars = field.lasers_and_tip_tilt(SENSOR)
    if "one direction" in row:
        return field.Bench(stars, mirrors, [(0, 0)])
    return field.Bench(stars, [*mirrors, field.disc_mirror(SENSOR, 0.7, 9e3)], field.square(12))


def loop_of(row, **options):
    bench = bench_of(row)
    suite = SensorSuite(SENSOR, sky.TURBULENCE, [0.7])
    if len(bench.stars) > 1:
        layers = dict(zip(("heights", "fractions"), bench.profile, strict=True))
        layers["directions"] = (
            bench.directions[0] if len(bench.directions) == 1 else bench.directions
        )
        suite = SensorSuite(SENSOR, sky.TURBULENCE, [0.7] * len(bench.stars), bench.stars, layers)
    description = LoopDescription(**{"gain": 0.7, "delay": 2, "backend": "numba"} | options)
    if "described" in row:
        return build_loop(description, suite, copy.deepcopy(bench.mirrors))
    return build_loop(description, suite, matrix=bench.matrix)


@cache
def wind(row):
    return bench_of(row).turbulence(700, waves=300)


def left(row, loop):
    return bench_of(row).run(loop.step, *wind(row))[0][-200:].mean()


@cache
def usual(row):
    return left(row, loop_of(row))


def predicts(row):
    loop = loop_of(row, predict=True)
    return left(row, loop) < usual(row) and loop.predicting


def takes_one_pass(row):
    loop = loop_of(row, tracking=True)
    return left(row, loop) < 1.2 * usual(row) and loop.reconstructor.report.iterations == 1


def takes_a_high_gain(row):
    loop = loop_of(row, gain=1.3)
    return loop.gain == 1.3 and left(row, loop) < 1.5 * usual(row)


def tunes_itself(row):
    loop = loop_of(row, gain="auto", delay="auto")
    return left(row, loop) < 1.1 * usual(row) and loop.delay == pytest.approx(2, abs=0.2)


def nulls_a_static_aberration(row):
    bench = bench_of(row)
    loop = loop_of(row)
    static = bench.matrix @ np.random.default_rng(0).normal(size=bench.matrix.shape[1])
    past = [np.zeros(bench.matrix.shape[1])] * 2
    sizes = []
    for _ in range(3000):
        slopes = static - bench.matrix @ past[0]
        past = [past[1], loop.step(slopes).copy()]
        sizes.append(slopes.std())
    return sizes[-1] < 0.7 * sizes[45]  # That is before the bias starts.


def cancels_vibrations(row):
    bench = bench_of(row)
    lines = [("tip", 60, 2.0, 0), ("focus", 140, 0.5, 0)]
    air = bench.turbulence(2000, waves=300)
    moved = (a + b for a, b in zip(air, shaken(bench, lines, 2000), strict=True))
    ours = bench.run(loop_of(row, vibration=True).step, *moved)[0]
    calm = bench.run(loop_of(row).step, *air)[0]
    return np.median((ours / calm)[-600:]) < 1.1  # The guard may hold a trial in either.


FEATURES = {
    "Prediction": predicts,
    "One-pass step": takes_one_pass,
    "Gain over 1": takes_a_high_gain,
    "Automatic gain and delay": tunes_itself,
    "Bias integrator": nulls_a_static_aberration,
    "Vibration": cancels_vibrations,
}


def test_the_table_is_whole():
    assert TABLE[0][1:] == list(FEATURES)
    assert len(TABLE) == 1 + 3 * 2


@pytest.mark.parametrize(("row", "feature", "cell"), CELLS)
def test_each_cell(row, feature, cell):
    if cell == "refused":
        with pytest.raises(ValueError, match=r"(prediction|tracking) is for one"):
            FEATURES[feature](row)
    else:
        assert FEATURES[feature](row) == {"yes": True, "no": False}[cell]
