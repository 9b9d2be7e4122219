"""The centres of lenslets that lie on no square grid."""

from contextlib import ExitStack

from frim_gpu.formats.accounting import KNOWN, account
from frim_gpu.formats.arrays import limited_to, open_contents, pick
from frim_gpu.formats.lenslets import position_columns
from frim_gpu.formats.names import Role
from frim_gpu.formats.opening import naming, open_file
from frim_gpu.formats.stated_units import factor
from frim_gpu.lenslet_array import MAX_LENSLETS, LensletArray, check_centres, spacing_of
from frim_gpu.support.files import PathLike


def read_lenslet_array(path: PathLike, pitch: float | None, shape: str) -> LensletArray:
    """Read a row of x and y for each lenslet, in metres unless the file states a unit.

    By default the pitch is their spacing.
    """
    with ExitStack() as stack:
        vet = limited_to(16 * MAX_LENSLETS)
        contents = open_contents(path, open_file(path, stack), stack, vet)
        with naming(path):
            table = contents.table
            axes = position_columns(table) if table else []
            stored = (
                table.columns(axes) if table and axes else pick(contents, "centres", Role.POSITION)
            )
            vet(stored.shape)
            if not (scale := factor(stored.unit, "m") if stored.unit else 1.0):
                raise ValueError(f"the centres must be lengths, and are in {stored.unit}")
            centres = scale * check_centres(stored.read())
            sensor = LensletArray(centres, pitch or spacing_of(centres) or 1.0, shape)
    account(path, contents, KNOWN, cards=False)
    return sensor
