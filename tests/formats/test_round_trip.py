"""A known frame, written in many forms, reads back as itself."""

import gzip
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io

import frim_gpu as fg
from frim_gpu.telemetry.dataset import Source

NAMES = [
    ("x", "y"),
    ("sx", "sy"),
    ("slope_x", "slope_y"),
    ("dX", "dY"),
    ("xSlope", "ySlope"),
    ("Gradient X (rad)", "Gradient Y (rad)"),
]
MANY = settings(max_examples=80)


@st.composite
def cases(draw, frames=(1, 3, 7)):
    """A mask, and (T, 2, M) slopes with a few missing."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    mask = fg.ShackHartmann.annular(draw(st.integers(5, 9)), draw(st.sampled_from([0, 0.4]))).mask
    slopes = random.normal(0, 3, (draw(st.sampled_from(frames)), 2, mask.sum())).round(3)
    slopes[-1, 0, 3] = np.nan
    return mask, slopes


def read_back(save, mask, pack=False, suffix=""):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        path = Path(folder, f"slopes{suffix}")
        save(path)
        if pack:
            path.write_bytes(gzip.compress(path.read_bytes()))
        stack.enter_context(warnings.catch_warnings(action="error"))
        dataset = Source(path, fg.Convention(), mask=mask).open(stack)
        return dataset.read(0, dataset.frames.count), dataset.sensor.mask, dataset.frames.times()


def check(found, mask, slopes):
    assert np.array_equal(found[1], mask)
    assert np.array_equal(found[0], slopes.reshape(len(slopes), -1), equal_nan=True)


def save_npz(path, arrays):
    with open(path, "wb") as file:
        np.savez_compressed(file, **arrays)


def save_fits(path, arrays):
    images = [fits.ImageHDU(1.0 * array, name=name) for name, array in arrays.items()]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path)


def save_matlab(path, arrays):
    with open(path, "wb") as file:
        io.savemat(file, arrays, do_compression=True)


def save_struct(path, arrays):
    save_matlab(path, {"wfs": arrays})


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(f"run/wfs/{name}", data=array, compression="gzip")


def save_matlab_73(path, arrays):
    """As MATLAB writes it: a block of text first, and every array's axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(1.0 * array).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@MANY
@given(
    cases(),
    st.sampled_from([save_npz, save_fits, save_matlab, save_struct, save_hdf5, save_matlab_73]),
    st.sampled_from(["vector", "pairs", "maps", "logged"]),
    st.sampled_from([None, *NAMES[:5]]),
    st.booleans(),
    st.booleans(),
    st.randoms(),
)
def test_named_arrays(case, save, form, names, own_mask, pack, random):
    mask, slopes = case
    stored = slopes
    if form == "maps":
        stored = np.full((len(slopes), 2, *mask.shape), np.nan)
        stored[..., mask] = slopes
    if names:
        arrays = dict(zip(names, stored.swapaxes(0, 1), strict=True))
    else:
        shape = {"vector": (len(slopes), -1), "logged": (len(slopes), 1, -1)}.get(form)
        arrays = {"slopes": stored.reshape(shape) if shape else stored}
    arrays["time_ms"], arrays["flux"] = 2.0 * np.arange(len(slopes)), np.ones(slopes[:, 0].size * 2)
    if own_mask:
        arrays["valid"] = mask
    arrays = dict(random.sample(list(arrays.items()), len(arrays)))
    given_mask = None if own_mask or form == "maps" else mask
    found = read_back(lambda path: save(path, arrays), given_mask, pack)
    check(found, mask, slopes)
    assert len(slopes) == 1 or np.allclose(found[2], np.arange(len(slopes)) / 500)


@st.composite
def text_styles(draw):
    delimiter = draw(st.sampled_from([",", ";", "\t", "|", "  "]))
    comma = delimiter in ";\t" and draw(st.booleans())
    lost = draw(
        st.sampled_from(
            ["nan", "NaN", "-nan(ind)", "#N/A", "-1.#IND00", *[""] * (delimiter != "  ")]
        )
    )
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    title, end = (
        draw(st.sampled_from(["", "Caméra 2\n\n", "# a note\n"])),
        draw(st.sampled_from(["\n", "\r\n"])),
    )
    units, trailing = draw(st.booleans()), delimiter.strip(" ") * draw(st.booleans())

    def cell(value):
        return lost if np.isnan(value) else str(value).replace(".", "," if comma else ".")

    def save(path, columns):
        rows = [list(columns), *[["(1)"] * len(columns)] * units]
        rows += [list(map(cell, row)) for row in zip(*columns.values(), strict=True)]
        text = title + "".join(delimiter.join(row) + trailing + "\n" for row in rows)
        path.write_bytes(text.replace("\n", end).encode(encoding))

    return save


def save_fits_table(path, columns):
    with warnings.catch_warnings(action="ignore"):
        Table(columns).write(path, format="fits")


def save_records(path, columns):
    with open(path, "wb") as file:
        np.save(file, Table(columns).as_array())


def save_hdf5_table(path, columns):
    with h5py.File(path, "w") as file:
        file["table"] = Table(columns).as_array()


TABLES = st.one_of(text_styles(), st.sampled_from([save_fits_table, save_records, save_hdf5_table]))


def shuffled(columns, random):
    return dict(random.sample(list(columns.items()), len(columns)))


@MANY
@given(
    cases(frames=(3, 7)),
    TABLES,
    st.sampled_from(["{axis}{k}", "slope_{axis}_{k}", "s{n}"]),
    st.randoms(),
)
def test_a_row_for_each_frame(case, save, pattern, random):
    mask, slopes = case
    count, _, m = slopes.shape
    columns = {
        pattern.format(axis=axis, k=k, n=a * m + k): slopes[:, a, k]
        for a, axis in enumerate("xy")
        for k in range(m)
    }
    labels = {
        "frame": 5 + np.arange(count),
        "time_ms": 2.0 * np.arange(count),
        "flux": np.ones(count),
    }
    found = read_back(lambda path: save(path, shuffled(columns | labels, random)), mask)
    check(found, mask, slopes)
    assert np.allclose(found[2], np.arange(count) / 500)


@MANY
@given(
    cases(),
    TABLES,
    st.sampled_from(NAMES[1:]),
    st.sampled_from([("x", "y"), ("x_mm", "y_mm"), ("col", "row"), ("posX", "posY")]),
    st.booleans(),
    st.randoms(),
)
def test_a_row_for_each_lenslet(case, save, names, places, own_mask, random):
    mask, slopes = case
    count, _, m = slopes.shape
    slopes[0, 0, 3] = 1.5 if count == 1 and own_mask else slopes[0, 0, 3]
    order = random.sample(range(m), m)
    positions = (0.15 * np.argwhere(mask)[order, ::-1] - 0.4).round(3)
    columns = dict(zip(names, slopes[..., order].swapaxes(0, 1).reshape(2, -1), strict=True))
    columns |= dict(zip(places, np.tile(positions.T, count), strict=True))
    columns |= {"frame": np.repeat(np.arange(count), m), "intensity": np.ones(count * m)}
    found = read_back(
        lambda path: save(path, shuffled(columns, random)), None if own_mask else mask
    )
    check(found, mask, slopes)


@given(cases(frames=(1,)), text_styles(), st.sampled_from(NAMES), st.randoms())
def test_two_columns_in_either_order(case, save, names, random):
    mask, slopes = case
    columns = shuffled(dict(zip(names, slopes[0], strict=True)), random)
    check(read_back(lambda path: save(path, columns), mask), mask, slopes)
