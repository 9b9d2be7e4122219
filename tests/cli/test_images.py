"""The commands on a camera's images."""

import gzip
import json
import re
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scipy.io import savemat

import frim_gpu as fg
from frim_gpu.formats.images import read_mean
from tests.centroiding.camera import MASK, camera, noisy
from tests.centroiding.frames import lattice, light

SENSOR = fg.ShackHartmann(MASK)
CELLS = (np.argwhere(MASK) - 5.5) @ [1j, 1]
RUN = "reconstruct --backend numpy --scale 2 -o out.npy"


def spots(tilt=0j, **options):
    """Astigmatism, whose slopes in pixels are 0.3 (x − iy)."""
    return camera(pitch=12.3, turn=2, shifts=0.3 * CELLS.conj() + tilt, **options)


def error(tilt=0j):
    z = SENSOR.points @ [1, 1j] - 6 - 6j
    right = 2 * (0.15 * z**2 + np.conj(tilt) * z).real
    return np.std(np.load("out.npy")[..., SENSOR.nodes] - right, axis=-1).max() / right.std()


@pytest.fixture
def reference(cli):
    np.save("ref.npy", noisy(camera(pitch=12.3, turn=2, flux=1e5), dark=-30.0))


def save(name, frames):
    if name.endswith(".fits"):
        fits.writeto(name, frames)
    elif name.endswith(".npy"):
        np.save(name, frames)
    elif name.endswith(".mat"):
        savemat(name, {"frames": np.moveaxis(frames, 0, -1)})
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file["camera/data"] = frames
    else:
        first, *rest = map(Image.fromarray, frames)
        first.save(name, **{"save_all": True, "append_images": rest} if rest else {"quality": 95})


@pytest.mark.parametrize(
    ("name", "count", "dtype"),
    [
        *((f"a.{kind}", 3, "u2") for kind in ("fits", "npy", "h5", "mat", "tif")),
        *[("a.png", 1, "u2"), ("a.png", 1, "u1"), ("a.bmp", 1, "u1"), ("a.tiff", 1, "f4")],
        *[("a.pgm", 1, "u1"), ("a.pgm", 1, "u2"), ("a.jpg", 1, "u1")],
    ],
)
def test_each_format_gives_the_wavefront(cli, reference, name, count, dtype):
    save(name, np.array([20.5 + spots()] * count).astype(dtype))
    said = cli(RUN, name, "--reference ref.npy")
    assert "up to whole lenslets" in said
    assert not cli.err
    assert np.load("out.npy").shape == (count, 13, 13)[count == 1 :]
    assert error() < 0.01


@pytest.mark.parametrize("tilt", [5.9 - 4j, -14 + 3j])
def test_the_windows_follow_a_common_shift_a_halo_and_hot_pixels(cli, reference, tilt):
    image = noisy(spots(tilt, flux=2e4) + spots(tilt, flux=2e4, width=4))
    image[*np.random.default_rng(0).integers(0, len(image), (2, 10))] += 3e4
    np.save("a.npy", image)
    cli(RUN, "a.npy --reference ref.npy --plot a.png")
    assert error(tilt) < 0.01
    assert Path("a.png").stat().st_size > 1e4


def test_a_dark_a_flat_and_stated_quad_cells(cli):
    flat, dark = np.random.default_rng(0).uniform(500, 1000, (2, 4, 4))
    lit = np.tile([[1, 3], [1, 3]], (2, 2))
    for name, image in {
        "dark": dark,
        "flat": flat,
        "ref": dark + flat,
        "a": dark + flat * lit,
    }.items():
        np.save(name, image)
    np.save("mask", np.ones((2, 2)))
    cli(
        RUN,
        "a.npy --reference ref.npy --dark dark.npy --flat flat.npy --mask mask.npy --spot-pitch 2",
    )
    assert np.allclose(np.load("out.npy"), [-0.5, 0, 0.5], atol=0.01)


@pytest.mark.parametrize(
    ("star", "lamp", "count", "stretch"),
    [
        ("auto_wfs_0037_ave", "f5_hecto_ref", 150, 30.42 - 29.66),
        ("1195.star.p2m18", "LED2sec_22", 150, 22.49 - 19.98),
        ("mmirs_wfs_0150", "mmirs_camera2_ref", 155, 22.07 - 22.68),
        ("TREX_p500_0000", "f9_ref", 148, 29.07 - 31.53),
    ],
)
def test_the_spots_and_the_defocus_of_real_stars(cli, data, star, lamp, count, stretch):
    star, lamp = (data / f"spots/{name}.fits" for name in (star, lamp))
    said = cli("reconstruct --backend numpy --zernike 5 -o z.fits", star, "--reference", lamp)
    assert int(re.search(r"(\d+) lit", said)[1]) == pytest.approx(count, rel=0.08)
    modes, header = fits.getdata("z.fits", header=True)
    assert 6.9 < header["ZERN_R"] < 7.6  # No lenslet beyond the pupil is taken as lit.
    assert modes[2] * 4 * 3**0.5 / header["ZERN_R"] ** 2 == pytest.approx(stretch, rel=0.1)


def test_a_real_blank_frame_and_a_real_frame_of_another_sensor_are_refused(cli, data):
    for star, lamp, saying in [
        ("mmirs_blank", "mmirs_camera2_ref", "no lattice of spots"),
        ("mmirs_wfs_0150", "f5_hecto_ref", "another camera"),
    ]:
        star, lamp = (data / f"spots/{name}.fits" for name in (star, lamp))
        cli.refuses(RUN, star, "--reference", lamp, saying=saying)


@pytest.mark.parametrize("shape", [(3,), (4,), (2, 3)], ids=["colour", "opaque", "a cube"])
def test_an_arrays_colours_are_added_up(cli, reference, shape):
    image = spots()[..., None] * [0.1, 0, 1, 0][: shape[-1]]
    np.save("a.npy", np.broadcast_to(image, (*shape[:-1], *image.shape)))
    cli(RUN, "a.npy --reference ref.npy")
    assert "in colour" in cli.err
    assert np.load("out.npy").shape == (*shape[:-1], 13, 13)
    assert error() < 0.01


def test_three_frames_along_the_last_axis_can_be_stated(cli, reference):
    np.save("a.npy", np.stack([spots()] * 3, axis=-1))
    cli(RUN, "a.npy --reference ref.npy --frames columns")
    assert (np.load("out.npy").shape, cli.err) == ((3, 13, 13), "")


@pytest.mark.parametrize("kind", ["P5", "P2"])
def test_a_pgm_keeps_its_counts(tmp_path, kind):
    counts = np.array([[0, 300, 4095], [7, 10, 32]], ">u2")
    pixels = counts.tobytes() if kind == "P5" else " ".join(map(str, counts.flat)).encode()
    (tmp_path / "a").write_bytes(f"{kind}\n# 12 bits\n3 2\n4095\n".encode() + pixels)
    assert np.array_equal(read_mean(tmp_path / "a", "dark"), counts)


def test_several_files_are_frames_and_one_with_no_spots_is_named(cli, reference):
    for name, image in {"a": [spots(), spots(2j)], "b": 0 * spots(), "c": spots(1)}.items():
        np.save(name, noisy(20 * np.array(image)))
    cli(RUN, "--reference ref.npy a.npy b.npy c.npy")
    assert "frame 2 (b.npy) has no slopes" in cli.err
    phases = np.load("out.npy")
    assert (len(phases), phases[2].any()) == (4, False)
    for frame, tilt in [(0, 0), (1, 2j), (3, 1)]:
        np.save("out.npy", phases[frame])
        assert error(tilt) < 0.01
    cli.refuses("reconstruct a.npy c.npy -o c.npy", saying="overwritten")
    np.save("c.npy", spots()[1:])
    cli.refuses(RUN, "a.npy c.npy", saying="c.npy have 184x185")


def test_with_no_reference_a_perfect_lattice_stands_in(cli):
    np.save("a.npy", noisy(spots(3 + 0.2 * CELLS, flux=2e4)))
    run = "reconstruct a.npy --backend numpy --zernike 5 -o z.npy"
    unit = 6**2 / 2 / 6**0.5, 6**2 / 4 / 3**0.5  # Of astigmatism and of focus.
    assert "hides tilt and defocus" in cli(run)
    assert np.load("z.npy") == pytest.approx([0, 0, 0, 0, 0.3 * unit[0]], abs=0.05)
    assert "hides tilt, and" in cli(run, "--spot-pitch 12.3")
    assert np.load("z.npy") == pytest.approx([0, 0, 0.2 * unit[1], 0, 0.3 * unit[0]], abs=0.05)
    cli.refuses(run, "--spot-pitch 20", saying="12.5 pixels apart")


def test_tilt_can_be_removed(cli, reference):
    np.save("a.npy", spots(4 - 1j))
    cli(RUN, "a.npy --reference ref.npy --remove-tilt")
    assert error() < 0.01
    cli(RUN, "a.npy --reference ref.npy --remove-tilt --zernike 5")
    assert not np.load("out.npy")[:2].any()


def test_overscan_is_found_by_its_level_or_else_stated(cli, reference):
    np.save("a.npy", noisy(np.pad(20 * spots(1j) + 30, [(0, 4), (12, 0)])))
    np.save("dark.npy", np.full((189, 197), 100))
    assert "from column 12 and row 0" in cli(RUN, "a.npy --reference ref.npy --dark dark.npy")
    assert error(1j) < 0.01
    np.save("a.npy", noisy(np.pad(20 * spots(1j), [(0, 0), (12, 0)])))
    cli.refuses(RUN, "a.npy --reference ref.npy", saying="--region")
    cli(RUN, "a.npy --reference ref.npy --region 12 0 185 185")
    assert error(1j) < 0.01
    cli.refuses(RUN, "a.npy --reference ref.npy --region 20 0 185 185", saying="outside")


@pytest.mark.parametrize("cut", [-1, 2, 4])
def test_the_circle_follows_a_vignetted_pupil(cli, cut):
    lamp = lattice("square", 8)
    star = lamp[(abs(lamp) > 2) & ((lamp * np.exp(0.5j)).real < cut + 1)]
    np.save("ref.npy", light(12 * lamp, (220, 220)))
    np.save("a.npy", light(12.1 * star, (220, 220)))
    cli("reconstruct a.npy --reference ref.npy --backend numpy --zernike 3 -o z.fits")
    header = fits.getheader("z.fits")
    assert [header[f"ZERN_{name}"] for name in "XYR"] == pytest.approx([8, 8, 8], abs=0.3)


@pytest.mark.parametrize(
    ("options", "saying"),
    [
        ({"pitch": 8}, "8.0 pixels apart, and the reference's 12.3"),
        ({"pitch": 12.3, "turn": 9}, "turned by 7.0 degrees"),
        ({"pitch": 12.3, "turn": 2, "second": (-1) ** (1 / 3)}, "another camera"),
        ({"mask": np.eye(12, dtype=bool)[::5], "pitch": 12.3}, "too few"),
    ],
)
def test_a_frame_that_no_wavefront_explains_is_refused(cli, reference, options, saying):
    image = np.pad(camera(**options), 99)
    start = (len(image) - 185) // 2
    np.save("a.npy", image[start : start + 185, start : start + 185])
    cli.refuses(RUN, "a.npy --reference ref.npy", saying=saying)


@pytest.mark.slow
def test_saved_images_give_the_truth_r0_and_a_plot(cli):
    Path("a.toml").write_text(
        "frames = 30\nrate = 10.0\ntelescope.diameter = 3.2\natmosphere.scintillation = 0.3\n"
        "sensor = {subapertures = 16, photons = 1e3}\ncontrol = {controllers = ['least-squares']}"
    )
    cli("simulate a.toml --save . --images")
    units = f"--plate-scale {fits.getval('images.fits', 'PLATESCL')} --pitch 0.2 --wavelength 5e-7"
    given = "images.fits --reference reference.fits", units
    cli("reconstruct --backend numpy -o out.npy", *given)
    truth = fits.getdata("truth.fits")
    assert np.std(np.load("out.npy") - truth) < 0.13 * truth.std()
    assert json.loads(cli("calibrate --json --plot a.png", *given))["r0"] == pytest.approx(
        0.15, rel=0.15
    )
    assert Path("a.png").exists()


def png(width, height, depth=8, colour=0, data=b""):
    chunks = (
        b"IHDR" + struct.pack(">2I5B", width, height, depth, colour, 0, 0, 0),
        b"IDAT" + zlib.compress(data),
        b"IEND",
    )
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


HUGE = fits.PrimaryHDU(np.broadcast_to(np.uint8(0), (9000, 9000))).header.tostring().encode()


@pytest.mark.parametrize(
    ("content", "saying"),
    [
        (png(9000, 9000), "size limit"),
        (png(10**5, 10**5), "size limit"),
        (HUGE, "size limit"),
        (gzip.compress(HUGE), "size limit"),
        (png(185, 185), "truncated"),
        (png(185, 185)[:20], "damaged"),
        (b"P5 185 185 4095\n" + bytes(99), "truncated"),
        (png(185, 185, 16, 2, bytes(185 * (6 * 185 + 1))), "16-bit colours"),
    ],
    ids=range(8),
)
def test_a_bad_image_is_refused_as_either_file(cli, reference, content, saying):
    Path("bad").write_bytes(content)
    cli.refuses(RUN, "bad --reference ref.npy", saying=saying)
    cli.refuses(RUN, "ref.npy --reference bad", saying=saying)


def test_what_does_not_fit_is_named(cli, reference):
    np.save("small.npy", np.ones((9, 9)))
    np.save("dark.npy", np.ones((185, 185)))
    cli.refuses(RUN, "small.npy --reference ref.npy", saying="185x185 pixels")
    cli.refuses(RUN, "dark.npy --reference ref.npy", saying="no spot")
    cli.refuses(RUN, "ref.npy --reference dark.npy", saying="dark.npy: the image shows no lattice")
    cli.refuses(RUN, "dark.npy", saying="--mask. Nor is it a camera's: the image shows no lattice")
    cli.refuses(RUN, "ref.npy --reference ref.npy --layout yx", saying="--layout is for slopes")
    cli.refuses("reconstruct dark.npy --reference ref.npy -o ref.npy", saying="overwritten")
    Image.fromarray(np.uint8(spots()[..., None] * [1, 0.5, 0])).save("colour.png")
    cli(RUN, "colour.png --reference ref.npy")
    assert "in colour" in cli.err
    assert error() < 0.02
