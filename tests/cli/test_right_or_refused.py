"""Inputs that could easily give a wrong answer with no complaint. Each is right, or is refused."""

import errno
import gzip
import json
import re
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from frim_gpu.formats import text
from frim_gpu.formats.times import read_times
from frim_gpu.rtc.config import ServeConfig
from frim_gpu.rtc.pipeline import Pipeline

SENSOR = fg.ShackHartmann.annular(20)
M = SENSOR.n_slopes // 2
Y, X = (np.indices(SENSOR.nodes.shape) - 10) / 10
SHAPES = {
    "tilt": 2 * X,
    "focus": 3**0.5 * (2 * (X**2 + Y**2) - 1),
    "astigmatism": 6**0.5 * (X**2 - Y**2),
    "trefoil": 8**0.5 * (X**3 - 3 * X * Y**2),
    "poke": 2 * np.exp(-100 * ((X - 0.3) ** 2 + Y**2)),
    "ripple": 0.3 * np.sin(15 * X),
}
SLOPES = SENSOR.slopes(SHAPES["tilt"] + SHAPES["focus"] + 0.5 * SHAPES["astigmatism"])
SX, SY = SLOPES.reshape(2, -1)
RUN = "reconstruct --mask mask.npy --zernike 5 -o z.npy"


@pytest.fixture(autouse=True)
def _files(cli):
    np.save("mask.npy", SENSOR.mask)
    np.save("in.npy", SLOPES)


def check(factor=1.0):
    assert np.allclose(np.load("z.npy") / factor, [1, 0, 1, 0, 0.5], atol=0.01)


def save_table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), "%.8g", ",", header=header, comments="")


@pytest.mark.parametrize("size", [0.01, 1, 300])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_defaults_keep_any_wavefront_whole(cli, shape, size):
    truth = size * SHAPES[shape][SENSOR.nodes]
    truth -= truth.mean()
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(0, 0.02 * size, SENSOR.n_slopes)
        np.save("in.npy", SENSOR.slopes(size * SHAPES[shape]) + noise)
        cli("reconstruct in.npy --mask mask.npy -o w.npy")
        assert np.load("w.npy")[SENSOR.nodes] @ truth / (truth @ truth) == pytest.approx(
            1, abs=0.03
        )
        assert not cli.err


def test_a_large_noise_alone_does_not_shrink_large_slopes(cli):
    np.save("in.npy", 1000 * SLOPES)
    cli(RUN, "in.npy --noise 100")
    check(1000)


def test_a_misfit_that_the_noise_cannot_explain_is_reported(cli):
    assert "a good misfit is below 0.0" in cli(RUN, "in.npy --noise 0.01")
    assert not cli.err
    cli(RUN, "in.npy --noise 0.01 --r0 5000")
    assert "times what the noise explains" in cli.err


@pytest.mark.parametrize(
    ("marker", "flags"), [(-999, ""), (9999.9, ""), (-32768, ""), (-1, "--missing -1")]
)
def test_a_marker_is_left_out_and_named(cli, marker, flags):
    np.save("in.npy", np.where(np.arange(2 * M) % M == 7, marker, SLOPES))
    assert "missing slopes: 2" in cli(RUN, "in.npy", flags)
    assert f"{marker} marks a lost spot" in cli.err
    check()


def test_a_real_slope_of_999_is_kept(cli):
    np.save("in.npy", np.rint(SLOPES * 999 / SLOPES[50]))
    assert "missing" not in cli(RUN, "in.npy")


def test_names_decide_between_x_and_y(cli):
    save_table("header.csv", "slope_y,slope_x", SY, SX)
    np.savetxt("comment.txt", np.column_stack([SY, SX]), header="dy dx")
    Path("rows.csv").write_text(
        "".join(f"{n},{','.join(map(str, s))}\n" for n, s in [("y", SY), ("x", SX)])
    )
    np.savez("xy.npz", sy=SY, sx=SX)
    np.savez("odd.npz", a=SX, b=SY)
    np.savez("two.npz", sx=SX, sy=SY, dx=SY, dy=SX)
    for source in (
        "header.csv",
        "header.csv --layout yx",
        "comment.txt",
        "rows.csv",
        "xy.npz",
        "xy.npz --key sx --y-slopes xy.npz",
        "odd.npz --key a --y-key b",
        "two.npz --key sx",
    ):
        cli(RUN, source)
        check()
        assert not cli.err
    cli.refuses(RUN, "odd.npz --key a --y-slopes odd.npz", saying="both x and y")
    cli.refuses(RUN, "odd.npz", saying="'a', 'b'; choose one with --key")
    cli.refuses(RUN, "two.npz", saying="'sx', 'dx'; choose one with --key")
    save_table("y.csv", "slope_y", SY)
    cli.refuses(RUN, "y.csv --y-slopes y.csv", saying="holds only y slopes")


def test_a_column_is_not_slopes_just_because_the_count_fits(cli):
    frames, names = (
        np.tile(SLOPES[1:], (5, 1)) * np.cos(np.arange(5))[:, None],
        [f"v{k}" for k in range(2 * M - 1)],
    )
    save_table(
        "named.csv",
        ",".join([*names[:9], "time", *names[9:]]),
        frames[:, :9],
        np.ones(5),
        frames[:, 9:],
    )
    save_table("counted.csv", "", 100 + np.arange(5), frames)
    save_table("timed.csv", "", 0.002 * np.arange(5), frames)
    save_table("flux.csv", "slope,flux", SX, SY)
    save_table("places.csv", "x_mm,y_mm", SX, SY)
    np.savez("times.npz", time=SLOPES)
    for name in ("named.csv", "counted.csv", "timed.csv", "flux.csv"):
        cli.refuses(RUN, name, saying="does not fit")
    cli.refuses(RUN, "places.csv", saying="only 'x_mm', 'y_mm'")
    cli.refuses(RUN, "times.npz", saying="no array of slopes, only 'time'")


def test_advice_that_ties_names_both_readings(cli):
    np.save("in.npy", np.concatenate([SY, SX]))
    cli(RUN, "in.npy")
    assert "these readings tie" in cli.err
    assert "--layout yx" in cli.err
    assert "--order column" in cli.err


@pytest.mark.parametrize("lit", [255, 0.9])
def test_masks_of_other_values(cli, lit):
    np.save("mask.npy", np.where(SENSOR.mask, lit, 0.2 * (lit < 1)))
    cli(RUN, "in.npy")
    check()


@pytest.mark.parametrize("mask", ["", "--mask mask.npy"])
def test_maps_with_empty_cells_keep_their_empty_rows(cli, mask):
    valid = np.pad(SENSOR.mask, 1)
    valid[6] = False  # A spider.
    np.save("mask.npy", valid)
    for name, slopes in [("x.csv", SX), ("y.csv", SY)]:
        cells = np.full(SENSOR.mask.shape, "", object)
        cells[SENSOR.mask] = slopes.astype(str)
        np.savetxt(name, np.where(valid, np.pad(cells, 1), ""), "%s", ",")
    cli("reconstruct x.csv --y-slopes y.csv --noise 0.01 -o w.npy", mask)
    expected = SLOPES[np.tile(valid[1:-1, 1:-1][SENSOR.mask], 2)]
    assert np.allclose(fg.ShackHartmann(valid).slopes(np.load("w.npy")), expected, atol=1e-3)


def test_the_zernike_circle_is_the_beams_and_can_be_set(cli):
    mask = np.pad(SENSOR.mask, 1)
    mask[10, 21] = True
    y, x = (np.indices((23, 23)) - 11) / 10
    np.save("mask.npy", mask)
    np.save(
        "in.npy",
        fg.ShackHartmann(mask).slopes(5**0.5 * (6 * (x * x + y * y) ** 2 - 6 * (x * x + y * y))),
    )
    run = "reconstruct in.npy --mask mask.npy --noise 0.01 --zernike 21 -o z.fits"
    assert "Zernike circle: centre (11, 11) and radius 10" in cli(run)
    assert "the mask is not round: 1 of its" in cli.err
    assert np.allclose(fits.getdata("z.fits"), np.eye(21)[9], atol=0.01)
    cli(run, "--circle 11 11 5")
    found, header = fits.getdata("z.fits", header=True)
    assert (found[9], header["ZERN_R"], cli.err) == (pytest.approx(1 / 16, abs=0.005), 5, "")
    for shape in [(8, 8), (6, 12)]:
        with pytest.warns(UserWarning, match="not round: it does not match"):
            fg.zernike_matrix(fg.ShackHartmann(np.ones(shape)), 3)


def test_round_masks_give_no_warning_and_span_their_grid():
    for n in range(2, 70):
        for obscuration in (0, 0.3):
            sensor = fg.ShackHartmann.annular(n, obscuration)
            with warnings.catch_warnings(action="error"):
                found = fg.zernike_matrix(sensor, 2)
            assert np.array_equal(found, fg.zernike_matrix(sensor, 2, [n / 2] * 3))


def test_an_assumed_pitch_is_said(cli):
    np.save("noisy.npy", SENSOR.slopes(fg.FRiM().sample(SENSOR, fg.Kolmogorov(1), 3, seed=0)))
    for command in (f"{RUN} in.npy", "calibrate noisy.npy --mask mask.npy"):
        assert "pitch 1 m: assumed" in cli(command)
        assert "pitch 1 m" not in cli(command, "--pitch 1")
    assert json.loads(cli("calibrate noisy.npy --mask mask.npy --json"))["pitch_assumed"]


# One radian across 0.15 mm at 600 nm is a path of 95.49 nm, and a tilt of 0.6366 mrad.
@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ("--unit mrad", 0.63662),
        ("--unit arcsec", 131.312),
        ("--unit nm", 95.493),
        ("--unit waves", 0.159155),
        ("--unit pixel --plate-scale 200", 0.65656),
    ],
)
def test_physical_units(cli, flags, value):
    np.save("in.npy", SLOPES * value)
    cli(RUN, "in.npy --pitch 0.15e-3 --wavelength 600e-9 --output-unit nm", flags)
    check(95.493)


def test_the_phase_is_written_with_its_unit_and_summed_up(cli):
    save_table("in.csv", "sx (mrad),sy (mrad)", np.full(M, 0.2), np.zeros(M))  # 30 nm a lenslet.
    run = "reconstruct in.csv --mask mask.npy --pitch 0.15e-3 --wavelength 6e-7 --output-unit um -o"
    rms = 0.3 * X[SENSOR.nodes].std()
    summary = re.search(r"phase: (\S+) um RMS, (\S+) peak to valley", cli(run, "w.csv"))
    assert list(map(float, summary.groups())) == pytest.approx([rms, 0.6], rel=1e-3)
    assert "# BUNIT = um" in Path("w.csv").read_text()
    assert np.allclose(np.loadtxt("w.csv", delimiter=","), 0.3 * X * SENSOR.nodes, atol=1e-3)
    cli(run, "w.fits")
    assert (fits.getval("w.fits", "BUNIT"), fits.getval("w.fits", "WAVELEN")) == ("um", 6e-7)
    cli(RUN, "in.csv")
    assert "the slopes are in mrad, and are read as radians" in cli.err
    for flags, saying in {
        "--unit mrad --wavelength 6e-7": "needs --pitch",
        "--unit pixel --pitch 1 --wavelength 6e-7": "needs --plate-scale",
        "--output-unit nm": "needs --wavelength",
        "--wavelength 633": "in metres, such as 633e-9",
    }.items():
        cli.refuses(RUN, "in.npy", flags, saying=saying)


def test_serve_converts_units_and_reads_a_reference_by_its_names():
    save_table("reference.csv", "y,x", np.full(M, -1), np.full(M, 3))
    optics = {"unit": "mrad", "pitch": 0.15e-3, "wavelength": 6e-7, "reference": "reference.csv"}
    settings = {
        "sensor": {"mask": "mask.npy", **optics},
        "reconstructor": {"r0": 0.15e-3, "noise": 0.01, "iterations": 50},
        "output": {"kind": "phase", "unit": "nm"},
    }
    pipeline = Pipeline(ServeConfig.parse(settings), Path())
    pipeline.raw[:] = np.repeat([3.2, -1], M)
    pipeline.process(0)
    assert np.allclose(pipeline.output, (300 * X * SENSOR.nodes).ravel(), atol=1)


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ('sensor.unit = "arcsec"', "sensor.wavelength"),
        ('sensor.layout = "zx"', "sensor.layout"),
        ('sensor.convention = "mine"', "sensor.convention"),
        ('sensor.mask = "absent.fits"', "sensor.mask"),
        ('sensor.reference = "mask.npy"', "sensor.reference"),
        ("sensor.scale = 0.0", "sensor.scale"),
        ("sensor.subapertures = 5000", "sensor.subapertures"),
        ("reconstructor.r0 = 1e-40", "reconstructor.r0"),
        ('reconstructor.prior = "best"', "reconstructor.prior"),
        ('reconstructor.backend = "gpu"', "reconstructor.backend"),
        ("output.coupling = 2.0", "output.coupling"),
        ('output = {kind = "modes", matrix = "mask.npy"}', "output.matrix"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested more than 16 deep"),
        ("a" + ".a" * 5000 + " = 1", "nested more than 16 deep"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_setting_is_named_by_its_key(cli, line, key):
    Path("a.toml").write_text(line)
    cli.refuses("serve a.toml", saying=key)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("time,frame", [1e-3, 1]),
        ("frame,t (ms)", [1, 1]),
        ("time_us", [1e3]),
        ("index,time\n,ms", [1, 1]),
        ("# index counter elapsed logged count0 count1", [1, 1, 1e-3, 1e-3, 1, 0]),
    ],
)
def test_times_are_found_by_name_and_unit(header, columns):
    save_table("times.csv", header, np.outer(np.arange(9), columns))
    assert np.allclose(read_times("times.csv", None, 9), np.arange(9) / 1000)


def test_times_that_are_in_doubt_are_refused():
    for header, saying in {
        "": "could be the times: '1', '2'",
        "logged,acquired": "disagree: 'logged', 'acquired'",
        "frame,count": "no times, only 'frame', 'count'",
    }.items():
        save_table("times.csv", header, np.outer(np.arange(9), [0.1, 0.2]))
        with pytest.raises(ValueError, match=saying):
            read_times("times.csv", None, 9)
    assert read_times("times.csv", "count", 9)[1] == 0.2
    with pytest.raises(ValueError, match="a time for each of 10 frames"):
        read_times("times.csv", None, 10)


def test_a_packed_file_is_judged_by_its_header(cli):
    """Each of these ends after its header, so unpacking it first would name another fault."""
    header = fits.PrimaryHDU(np.broadcast_to(np.uint8(0), (60_000, 50_000))).header
    Path("a.fits.gz").write_bytes(gzip.compress(header.tostring().encode()))
    with gzip.open("a.npy.gz", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "|b1", "fortran_order": False, "shape": (60_000, 50_000)}
        )
    Path("a.csv.gz").write_bytes(gzip.compress(b"1\n" * 9000) + b"damage")
    for name in ("a.fits.gz", "a.npy.gz"):
        cli.refuses(RUN, "in.npy --mask", name, saying="size limit")
        cli.refuses(RUN, name, saying="does not fit")
    cli.refuses(RUN, "in.npy --mask a.csv.gz", saying="size limit")


@pytest.mark.parametrize("cell", ["{},", '"{}",', "{}  "])
def test_a_long_line_is_read_in_pieces(cli, monkeypatch, cell):
    monkeypatch.setattr(text, "_PIECE", 50)
    Path("in.csv").write_text("".join(map(cell.format, SLOPES)))
    cli(RUN, "in.csv")
    check()


def test_a_sound_file_is_not_blamed_for_a_full_disk(cli, monkeypatch):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    np.savez("in.npz", slopes=SLOPES)
    monkeypatch.setattr("tempfile.TemporaryFile", full)
    cli.refuses(RUN, "in.npz", saying="no room to unpack in.npz")


INTERRUPT = """
import signal, sys
class Interrupt:
    def find_spec(name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Interrupt)
signal.signal(signal.SIGINT, signal.default_int_handler)
from frim_gpu.cli import main
sys.exit(main(["doctor"]))
"""


def test_ctrl_c_during_the_imports_gives_one_line():
    result = subprocess.run([sys.executable, "-c", INTERRUPT], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (
        128 + signal.SIGINT,
        "frim-gpu: error: interrupted\n",
    )
