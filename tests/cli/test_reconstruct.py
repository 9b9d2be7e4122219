import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from frim_gpu.telemetry import dataset
from tests import oracles

MASK = np.random.default_rng(1).random((7, 9)) < 0.9
SENSOR = fg.ShackHartmann(MASK)
M = SENSOR.n_slopes // 2
SLOPES = oracles.measure(SENSOR, oracles.fourier_screens(SENSOR, 1.0, 5), 0.1).round(3)
X, Y = SLOPES[:, :M], SLOPES[:, M:]
MAPS = np.full((5, 2, *MASK.shape), np.nan)
MAPS[..., MASK] = SLOPES.reshape(5, 2, M)
BY_COLUMN = MAPS.swapaxes(2, 3)[..., MASK.T].reshape(5, -1)
RUN = "reconstruct --mask mask.npy --r0 1 --noise 0.1 --iterations 4 -o out.npy"


@pytest.fixture(autouse=True)
def _mask(cli):
    np.save("mask.npy", MASK)


def check(slopes=SLOPES):
    expected = fg.Reconstructor(SENSOR, fg.Kolmogorov(1), 0.1, iterations=4).reconstruct(slopes)
    found = np.load("out.npy")
    assert found.shape == expected.shape
    assert np.allclose(found, expected, atol=1e-4)


def table(rows=SLOPES, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows)


@pytest.mark.parametrize(
    ("array", "flags"),
    [
        (SLOPES, ""),
        (SLOPES.T, ""),
        (np.ascontiguousarray(SLOPES.T).astype(">f4"), ""),
        (SLOPES.reshape(5, 2, M), ""),
        (np.stack([X, Y], -1), ""),
        (np.stack([X, Y], -1), "--layout interleaved"),
        (MAPS, ""),
        (MAPS, "--order column"),
        (MAPS.reshape(5, 14, 9), ""),
        (np.concatenate([MAPS[:, 0], MAPS[:, 1]], -1), ""),
        (np.moveaxis(MAPS, 1, -1), ""),
        (np.hstack([Y, X]), "--layout yx"),
        (np.stack([X, Y], -1).reshape(5, -1), "--layout interleaved"),
        (BY_COLUMN, "--order column"),
        (SLOPES * -1000, "--scale -1e-3"),
        (np.hstack([X, -Y]), "--flip y"),
    ],
)
def test_every_arrangement_gives_the_same_phase(cli, monkeypatch, array, flags):
    monkeypatch.setattr(dataset, "CHUNK", 400)  # Several chunks, the last of them short.
    np.save("in.npy", array)
    cli(RUN, "in.npy", flags)
    check()
    assert not cli.err


@pytest.mark.parametrize("array", [SLOPES[0], MAPS[0], np.column_stack([X[0], Y[0]])])
def test_one_frame_gives_one_map(cli, array):
    np.save("in.npy", array)
    cli(RUN, "in.npy")
    check(SLOPES[0])


def test_asap_by_name_or_from_a_file(cli):
    np.save("in.npy", SLOPES)
    fg.ASAP().factor(SENSOR, fg.Kolmogorov(0.3)).save("prior.npz")
    rec = fg.Reconstructor(SENSOR, fg.Kolmogorov(1), 0.1, fg.ASAP(), iterations=4)
    for prior in ("asap", "prior.npz"):
        cli(RUN, "in.npy --prior", prior)
        assert np.allclose(np.load("out.npy"), rec.reconstruct(SLOPES), atol=1e-3)
    cli.refuses(RUN, "in.npy --prior prior.npz --pitch 0.7", saying="another pupil or pitch")


def test_every_container(cli):
    np.savez_compressed("in.npz", times=np.arange(5), slopes=SLOPES)
    fits.HDUList([fits.PrimaryHDU(SLOPES), fits.ImageHDU(np.ones(5))]).writeto("in.fits")
    Path("in.fits.gz").write_bytes(gzip.compress(Path("in.fits").read_bytes()))
    scaled = fits.ImageHDU(SLOPES.copy(), name="WFS")
    scaled.scale("int16", bscale=0.001, bzero=1)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.ones(3)), scaled]).writeto("two.fits")
    np.savetxt("x.txt", X)
    np.savetxt("y.txt", Y)
    for source in (
        "in.npz",
        "in.fits",
        "in.fits.gz",
        "two.fits --key wfs",
        "x.txt --y-slopes y.txt",
    ):
        cli(RUN, source)
        check()
    cli.refuses(RUN, "two.fits", saying="--key")


@pytest.mark.parametrize(("first", "outside"), [(0, -1), (1, 0), (1, -1), (0, np.nan)])
def test_an_index_map_gives_the_order(cli, first, outside):
    index = np.full(MASK.shape, float(outside))
    index.T[MASK.T] = first + np.arange(M)
    np.savetxt("index.csv", index, "%g", ",")
    np.save("in.npy", BY_COLUMN)
    cli(RUN, "in.npy --mask index.csv")
    check()


NAMES = [f"s{k}" for k in range(2 * M)]
TEXTS = {
    "bom": table().encode("utf-8-sig"),
    "utf16": table(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf16-unmarked": table().encode("utf-16-le"),
    "semicolons": table(delimiter=";").replace(".", ",").encode(),
    "spaces-and-commas": table(delimiter=" ").replace(".", ",").encode(),
    "quoted": table([[f'"{v}"'.replace(".", ",") for v in row] for row in SLOPES]).encode(),
    "titled": f"Caméra 2, 2026\n\n{table([NAMES])}{table()}".encode("cp1252"),
    "padded-title": (table([["Camera 2", *[""] * (2 * M - 1)]]) + table()).encode(),
    "dashes-for-units": table([NAMES[::-1], ["-"] * 2 * M, *SLOPES[:, ::-1]]).encode(),
    "empty-rows": table(end="\n\n,,,\n").encode(),
    "trailing": table(end=",\r").encode(),
    "commented": f"# 5 frames\n{table(end=' # ok' + chr(10))}".encode(),
    "pandas": table([["", *range(2 * M)], *([k, *row] for k, row in enumerate(SLOPES))]).encode(),
    "timed": table([["time (s)", *NAMES], *([0.5, *row] for row in SLOPES)]).encode(),
    "reordered": table([NAMES[::-1], *SLOPES[:, ::-1]]).encode(),
    "units": table([NAMES, ["(rad)"] * 2 * M, *SLOPES]).encode(),
    "remarks": table(end=",checked\n").encode(),
    "columns": table(SLOPES.T).replace("-", "−").encode(),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(cli, name):
    Path("in.csv").write_bytes(TEXTS[name])
    cli(RUN, "in.csv")
    check()


def test_one_column_with_decimal_commas(cli):
    Path("in.csv").write_text(table(SLOPES[:1].T).replace(".", ","))
    cli(RUN, "in.csv")
    check(SLOPES[0])


def test_an_empty_cell_is_a_missing_slope(cli):
    slopes = SLOPES.copy()
    slopes[0, 0] = slopes[:, -1] = np.nan
    Path("in.csv").write_text(table(slopes).replace("nan", ""))
    assert "missing slopes: 6" in cli(RUN, "in.csv")
    assert "are missing" not in cli.err
    check(slopes)


def test_a_component_that_is_wholly_missing_is_warned_of(cli):
    np.save("in.npy", np.hstack([X, np.full_like(Y, np.nan)]))
    cli(RUN, "in.npy")
    assert "50% of the slopes are missing" in cli.err


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ("", "no row of numbers"),
        (table()[:-200], "line 5 has"),
        (table().replace(str(SLOPES[0, 4]), "1.2.3", 1), "line 1, value 5"),
        (table(delimiter=";").replace(".", ",", 3), "decimal mark is ambiguous"),
        ("#DIV/0!" + table()[table().index(",") :], "line 1, value 1"),
        ("1,5\n2,25\n", "two integers, or one number"),
        (table(SLOPES[:, 1:]), f"expected {2 * M} slopes"),
        (table(SLOPES * np.nan), "every slope is missing"),
    ],
    ids=range(8),
)
def test_bad_text_is_named(cli, text, saying):
    Path("in.csv").write_text(text)
    cli.refuses(RUN, "in.csv", saying=saying)
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "mask.npy"]


@pytest.mark.parametrize("size", [0, 5, 40, 0.5, 0.65])
@pytest.mark.parametrize("name", ["in.npy", "in.npz", "in.fits"])
def test_a_truncated_file_is_named(cli, name, size):
    {"in.npy": np.save, "in.npz": np.savez, "in.fits": fits.writeto}[name](name, SLOPES)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(size * len(whole)) if size < 1 else size])
    cli.refuses(RUN, name, saying=name)


def test_bad_arguments_are_named(cli):
    np.save("in.npy", SLOPES)
    np.save("empty.npy", np.zeros((4, 4), bool))
    np.save("huge.npy", np.ones((1, 5000), bool))
    np.save("pickle.npy", np.array([{}]), allow_pickle=True)
    np.save("square.npy", np.ones((2 * M, 2 * M)))
    for flags, saying in {
        "in.npy --r0 0": "r0 must be positive",
        "in.npy --r0 1e-300": "r0 must be between",
        "in.npy --noise -1": "noise must be positive",
        "in.npy --noise much": "invalid float",
        "in.npy --scale 0": "scale must not be 0",
        "in.npy --mask empty.npy": "mask is empty",
        "in.npy --mask huge.npy": "size limit",
        "in.npy -o in.npy": "would be overwritten",
        "in.npy -o out.txt": ".csv, .fits or .npy",
        "in.npy --plot nowhere/a.png": "folder does not exist",
        "absent.npy": "absent.npy: No such file",
        "pickle.npy": "real numbers",
        "square.npy": "--frames",
    }.items():
        cli.refuses(RUN, flags, saying=saying)
    assert not Path("out.npy").exists()


def test_a_failed_run_keeps_the_old_output(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    np.save("in.npy", SLOPES)
    Path("out.npy").write_text("old")
    monkeypatch.setattr("frim_gpu.cli.reconstruct.misfit_sums", interrupt)
    cli.refuses(RUN, "in.npy", saying="interrupted")
    assert Path("out.npy").read_text() == "old"
    assert len(list(Path().iterdir())) == 3


@pytest.mark.parametrize(
    ("array", "advice"),
    [
        (np.hstack([Y, X]), "--layout yx"),
        (BY_COLUMN, "--order column"),
        (np.hstack([X, -Y]), "--flip y"),
        (np.stack([X, Y], -1).reshape(5, -1), "--layout interleaved"),
    ],
)
def test_a_better_convention_is_suggested(cli, array, advice):
    np.save("in.npy", array)
    cli(RUN, "in.npy")
    assert cli.err.strip().endswith(f"far better with {advice}")


def test_fits_output_states_its_units_and_a_plot_is_drawn(cli):
    name = "étoile's" * 12 + ".npy"
    np.save(name, SLOPES)
    cli(RUN, name, "-o out.fits --pitch 0.5 --plot out.png")
    with fits.open("out.fits") as file:
        file.verify("exception")
        header = file[0].header
        assert (header["BUNIT"], header["PITCH"], header["FRIMVERS"]) == ("rad", 0.5, 1)
        assert header["SLOPES"].encode().decode("unicode_escape") == name
        assert file[0].data.shape == (5, 8, 10)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
