"""Whatever a file holds is used, harmless or named, and a stated unit is converted or warned of."""

import gzip
import shutil
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy import io, sparse
from scipy.io import savemat

import frim_gpu as fg
from frim_gpu.formats.arrays import read_array
from frim_gpu.formats.stated_units import factor
from frim_gpu.formats.times import read_times
from frim_gpu.support.configuration import read_toml

SENSOR = fg.ShackHartmann.annular(8)
Y, X = np.indices(SENSOR.nodes.shape) - 4.0
SLOPES = SENSOR.slopes(0.1 * X**2 + 0.06 * X * Y + 0.4 * Y)
SX, SY = SLOPES.reshape(2, -1)
ROWS, COLUMNS = np.nonzero(SENSOR.mask)
BARE = "reconstruct --backend numpy --noise 0.01 -o out.npy"
RUN, OPTICS = f"{BARE} --mask mask.npy", "--pitch 2e-4 --wavelength 6e-7"
ANGLE = 6e-7 / (2 * np.pi * 2e-4)  # The tilt of one radian across a subaperture.


@pytest.fixture(autouse=True)
def _mask(cli):
    np.save("mask.npy", SENSOR.mask)


def check():
    assert np.allclose(SENSOR.slopes(np.load("out.npy")), SLOPES, atol=0.01)


def save(name, **arrays):
    if name.endswith(".csv"):
        np.savetxt(
            name,
            np.column_stack([*arrays.values()]),
            "%.8g",
            ",",
            header=",".join(arrays),
            comments="",
        )
    elif name.endswith(".npz"):
        np.savez(name, **arrays)
    elif name.endswith(".mat"):
        io.savemat(name, arrays)
    elif name.endswith(".fits"):
        Table(arrays).write(name)
    else:
        with h5py.File(name, "w") as file:
            file.update(arrays)
    return name


@pytest.mark.parametrize("name", ["a.csv", "a.npz", "a.mat", "a.fits", "a.h5"])
def test_what_is_unknown_is_named_in_one_warning_and_what_is_harmless_is_not(cli, name):
    save(name, x=COLUMNS, y=ROWS, dWdx=SX, dWdy=SY, flux=SX**2, weights=SY**2)
    assert "slopes: 'x', 'y'" in cli(RUN, name)
    (line,) = [line for line in cli.err.splitlines() if "also holds" in line]
    assert sorted(line.split("'")[1::2]) == ["dWdx", "dWdy", "weights"]
    assert "slopes: 'dWdx', 'dWdy'" in cli(RUN, name, "--key dWdx --y-key dWdy")
    assert "dWd" not in cli.err
    check()


def test_keys_for_the_columns_keep_the_positions_in_use(cli):
    save("a.csv", x=COLUMNS[::-1], y=ROWS[::-1], dWdx=SX[::-1], dWdy=SY[::-1])
    cli(BARE, "a.csv --key dWdx --y-key dWdy")
    assert not cli.err
    check()


def test_a_card_an_attribute_or_a_comment_that_could_change_the_values_is_named(cli):
    fits.writeto("a.fits", SLOPES, fits.Header({"SLSCALE": 0.5, "EXPTIME": 1e-3, "OBJECT": "Vega"}))
    with h5py.File(save("a.h5", **{"wfs/slopes": SLOPES, "wfs/n_slopes": 104}), "a") as file:
        file["wfs/slopes"].attrs.update({"k": 2, "mult": 2.0, "exposure": 1e-3, "author": "lab"})
        file["wfs"].attrs["units"] = "mrad"
    np.savetxt("a.txt", SLOPES, header="Run 7\nunits: mrad")
    for name, said in {
        "a.fits": "holds the card SLSCALE = 0.5. None",
        "a.h5": "holds wfs's units = mrad; 'wfs/n_slopes'; wfs/slopes's mult = 2.0. None",
        "a.txt": "holds the line 'units: mrad'. None",
    }.items():
        cli(RUN, name)
        assert said in cli.err
        check()


def test_other_files_are_accounted_for_too(cli):
    save("b.npz", mask=SENSOR.mask, slopes=SLOPES, spiders=SENSOR.mask)
    cli(BARE, save("a.npz", slopes=SLOPES, reference=SLOPES), "--mask b.npz")
    assert "b.npz also holds 'spiders'. None" in cli.err
    assert "a.npz also holds 'reference'. None" in cli.err
    fits.writeto("m.fits", np.eye(2), fits.Header({"BUNIT": "pixel/V"}))
    with pytest.warns(UserWarning, match="the unit pixel/V"):
        read_array("m.fits", "interaction")


@pytest.mark.parametrize(
    ("unit", "radians"),
    [
        *[(name, 1e-3) for name in ("Milliradians", "milli-rad", "MRAD", "um/mm", "microns/mm")],
        *[(name, 1e-6) for name in ("microrad", "µrad", "nm/mm")],
        *[(name, np.pi / 648e6) for name in ("mas", "milliarcseconds")],
        *[
            ("arcmin", np.pi / 10800),
            ("arcsecs", np.pi / 648e3),
            ("degrees", np.pi / 180),
            ("m/m", 1),
        ],
    ],
)
def test_a_stated_angle_is_converted(cli, unit, radians):
    x, y = SLOPES.reshape(2, -1) * ANGLE / radians
    with h5py.File(save("a.h5", slopes=np.append(x, y)), "a") as file:
        file["slopes"].attrs["Units"] = np.array([unit.encode()])
    for name in ("a.h5", save("a.csv", **{f"slope_x ({unit})": x, f"slope_y [{unit}]": y})):
        assert "taken as the wavefront's tilt" in cli(RUN, OPTICS, name)
        assert not cli.err
        check()


@pytest.mark.parametrize(
    ("text", "wanted", "value"),
    [
        ("msecs", "s", 1e-3),
        ("millis", "s", 1e-3),
        ("Seconds", "s", 1),
        ("hours", "s", 3600),
        ("mins", "s", 60),
        ("NS", "s", 1e-9),
        ("micrometres", "m", 1e-6),
        ("cm", "m", 0.01),
        ("px", "pixel", 1),
        ("waves", "waves", 1),
    ],
)
def test_spellings(text, wanted, value):
    assert factor(text, wanted) == pytest.approx(value)


def test_any_other_unit_is_warned_of_and_rad_says_what_it_was_taken_for(cli):
    for unit in ("lambda/D", "counts", "a.u.", "nm"):
        cli(RUN, OPTICS, save("a.csv", **{f"sx ({unit})": SX, f"sy ({unit})": SY}))
        assert f"in {unit}, and are read as radians" in cli.err
    cli(
        RUN,
        OPTICS,
        save("a.csv", **{f"s{k} ({'mu'[k % 2]}rad)": [s] for k, s in enumerate(SLOPES)}),
    )
    assert "in mrad and urad, and are read as radians" in cli.err
    save("a.csv", **{"tilt_x (rad)": SX * ANGLE, "tilt_y (rad)": SY * ANGLE})
    assert "taken as a phase difference" in cli(RUN, "a.csv")
    cli(RUN, OPTICS, "a.csv")
    assert "--unit rad-tilt" in cli.err
    cli(RUN, OPTICS, "a.csv --unit rad-tilt")
    assert not cli.err
    check()


def test_hdf5_links_user_blocks_and_two_sensors(cli):
    save("other.h5", slopes=SLOPES)
    cli.refuses(
        RUN,
        save("a.h5", slopes=h5py.ExternalLink("other.h5", "slopes"), dark=SLOPES),
        saying="'slopes' lies in other files",
    )
    cli.refuses(
        RUN, save("a.h5", slopes=h5py.SoftLink("/gone"), dark=SLOPES), saying="link to nothing"
    )
    with h5py.File("a.h5", "w", userblock_size=2048) as file:
        file.update(
            {"raw/7": SLOPES, "slopes": h5py.SoftLink("raw/7"), "again": h5py.SoftLink("/raw")}
        )
    cli(RUN, "a.h5")
    assert not cli.err
    check()
    save(
        "a.h5",
        **{
            "a/slopes": np.ones(8),
            "a/mask": np.ones((2, 2)),
            "b/slopes": SLOPES,
            "b/mask": SENSOR.mask,
        },
    )
    cli(BARE, "a.h5 --key b/slopes")
    assert not cli.err
    check()


def test_what_cannot_be_read_is_named_and_never_absent(cli):
    for name in ("a.npz", "a.mat", "a.h5", "a.fits"):
        cli.refuses(RUN, save(name, slopes=SLOPES + 0j, dark=SLOPES), saying="but holds")
    cli.refuses(RUN, save("a.mat", slopes=np.array([SX, 1], object), dark=SLOPES), saying="cell")
    cli.refuses(RUN, save("a.mat", note="text", slopes=SLOPES), "--key note", saying="MATLAB char")
    big = {"slopes": SLOPES, "junk": np.random.default_rng(0).random(2**18)}
    cli.refuses(BARE, save("b.npz", s=SLOPES), "--mask", save("a.mat", wfs=big), saying="too large")
    with zipfile.ZipFile(save("a.npz", slopes=SLOPES), "a") as archive:
        archive.writestr("more.csv", "1,2")
    cli(RUN, "a.npz")
    assert "'more.csv', which is not a .npy" in cli.err
    tables = [
        fits.table_to_hdu(Table(own)) for own in ({"sx": SX, "sy": SY}, {"extra": [1.0, 2.0]})
    ]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto("b.fits")
    cli(RUN, "b.fits")
    assert "'2/extra'" in cli.err
    check()
    Path("cut.fits").write_bytes(Path("b.fits").read_bytes()[:-5000])
    cli(RUN, "cut.fits")
    assert "follows the last extension', which is damaged" in cli.err


def test_times_that_are_text_are_not_absent():
    Path("t.csv").write_text("frame,t\n" + "".join(f"{k},{k}.5 ms\n" for k in range(6)))
    with pytest.raises(ValueError, match=r"'0\.5 ms' is not a number"):
        read_times("t.csv", None, 6)


def test_a_sparse_mask_and_bad_cells_of_a_lenslet_table(cli):
    cli(BARE, save("a.mat", slopes=SLOPES, mask=sparse.csc_array(SENSOR.mask)))
    check()
    for form, saying in {
        "{} mm,{},{},{}\n": "line 2, value 1",
        "{},{},{},\n": "'sy' is empty",
    }.items():
        Path("a.csv").write_text(
            "x_mm,y_mm,sx,sy\n" + "".join(map(form.format, COLUMNS, ROWS, SX, SY))
        )
        cli.refuses(BARE, "a.csv", saying=saying)


def test_what_the_disk_cannot_hold_is_refused_before_it_is_unpacked(cli, monkeypatch):
    frames = np.zeros((3000, len(SLOPES)))
    np.savez_compressed("a.npz", slopes=frames)
    fits.writeto("a.fits.gz", frames)
    Path("a.h5.gz").write_bytes(gzip.compress(Path(save("a.h5", slopes=frames)).read_bytes()))
    room = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: room)
    for name in ("a.npz", "a.fits.gz", "a.h5", "a.h5.gz"):
        cli.refuses(RUN, name, saying="no room to unpack 0.0025 GB")


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.fits"])
def test_no_damage_gives_a_traceback(cli, name):
    whole, random = np.fromfile(save(name, sx=SX, sy=SY), np.uint8), np.random.default_rng(0)
    statuses = set()
    for place in random.choice(np.flatnonzero(whole[:4000] != 32), 40):
        np.where(np.arange(len(whole)) == place, whole ^ 0x15, whole).tofile(f"bad{name}")
        statuses.add(cli.status([RUN, f"bad{name}", "--iterations 1"]))
    assert statuses - {0} == {1}


def test_a_matlab_object_does_not_hide_the_arrays_beside_it(cli):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    handle = [
        (6, struct.pack("<II", 13, 0)),
        (5, struct.pack("<ii", 1, 1)),
        (1, b""),
        (6, bytes(4)),
    ]
    string = [(6, struct.pack("<II", 17, 0)), (1, b"label"), (1, b"MCOS"), (1, b"string")]
    string.append((14, b"".join(element(*part) for part in handle)))
    savemat("a.mat", {"slopes": np.ones(8), "mask": np.ones((2, 2))})
    with open("a.mat", "ab") as file:
        file.write(element(14, b"".join(element(*part) for part in string)))
    cli("reconstruct a.mat --backend numpy -o out.npy")
    assert np.allclose(np.diff(np.load("out.npy")), 1, atol=0.01)
    cli.refuses("reconstruct a.mat --key label -o out.npy", saying="'label' is a MATLAB object")


@pytest.mark.parametrize("note", ['"one\n\n""two"", 3\nfour"', '5" lens', '"open'])
def test_a_note_of_several_lines_is_one_cell(cli, note):
    rows = [f"{x},{y},1.0,1.0,fine" for y in range(2) for x in range(2)]
    Path("a.csv").write_text("\n".join(["x_m,y_m,sx,sy,note", *rows]).replace("fine", note, 1))
    assert "missing" not in cli("reconstruct a.csv --backend numpy -o out.npy")
    assert np.allclose(np.diff(np.load("out.npy")), 1, atol=0.01)


def test_a_column_that_was_taken_for_labels_is_named_if_the_shape_is_then_wrong(cli):
    Path("a.txt").write_text(("(0.1)" + "\t0.2" * 7 + "\n") * 3)
    np.save("square.npy", np.ones((2, 2)))
    cli.refuses("reconstruct a.txt --mask square.npy -o out.npy", saying="line 1, value 1: '(0.1)'")


@pytest.mark.parametrize("command", ["simulate", "serve"])
def test_an_empty_toml_file_does_not_silently_mean_the_defaults(cli, command):
    Path("a.toml").write_text(" \r\n", "utf-16")
    cli.refuses(command, "a.toml", saying="a.toml: it is empty")
    Path("a.toml").write_text("# frames = 3")
    with pytest.warns(UserWarning, match="empty but for comments"):
        assert read_toml("a.toml") == {}
