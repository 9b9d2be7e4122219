"""NumPy's .npy files."""

from typing import IO

import numpy as np

from frim_gpu.formats.disk import DiskArray


def open_npy(file: IO[bytes]) -> DiskArray:
    """Open the array of a file that is at its start."""
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return DiskArray(file, file.tell(), dtype, shape, fortran)
