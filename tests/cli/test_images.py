"""The commands on a camera's images."""

import gzip
import json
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
from tests.centroiding.camera import MASK, camera, noisy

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
        first.save(name, **{"save_all": True, "append_images": rest} if rest else {})


@pytest.mark.parametrize(
    ("name", "count", "dtype"),
    [
        *((f"a.{kind}", 3, "u2") for kind in ("fits", "npy", "h5", "mat", "tif")),
        *[("a.png", 1, "u2"), ("a.png", 1, "u1"), ("a.bmp", 1, "u1"), ("a.tiff", 1, "f4")],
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


def test_the_defocus_of_the_mmts_star(cli, data):
    star, lamp = (data / f"spots/{name}.fits" for name in ("auto_wfs_0037_ave", "f5_hecto_ref"))
    said = cli("reconstruct --backend numpy --zernike 5 -o z.fits", star, "--reference", lamp)
    assert "29.66 pixels apart, turned by 0.01 degrees" in said
    assert "radius 7, in subapertures" in said  # No lenslet beyond the pupil is taken as lit.
    modes, header = fits.getdata("z.fits", header=True)
    assert modes[2] * 4 * 3**0.5 / header["ZERN_R"] ** 2 == pytest.approx(0.76, rel=0.1)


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
        (png(185, 185, 16, 2, bytes(185 * (6 * 185 + 1))), "16-bit colours"),
    ],
    ids=range(7),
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
    cli.refuses(RUN, "ref.npy", saying="--reference")
    cli.refuses(RUN, "ref.npy --dark 3", saying="--dark needs --reference")
    cli.refuses(RUN, "ref.npy --reference ref.npy --layout yx", saying="--layout is for slopes")
    cli.refuses("reconstruct dark.npy --reference ref.npy -o ref.npy", saying="overwritten")
    Image.fromarray(np.uint8(spots()[..., None] * [1, 0.5, 0])).save("colour.png")
    cli(RUN, "colour.png --reference ref.npy")
    assert "in colour" in cli.err
    assert error() < 0.02
