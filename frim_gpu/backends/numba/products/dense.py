"""A small product of two dense matrices, on the calling thread."""

from frim_gpu.backends.numba import simd
from frim_gpu.backends.numba.simd import LANES, load_first, store_first
from frim_gpu.support.checks import Array


@simd.cached
def add_product(a: Array, b: Array, out: Array, upper: bool) -> None:
    """Add aᵀ b to out, four rows at a time. If `upper`, only its upper triangle is right."""
    (depth, rows) = a.shape
    columns = b.shape[1]
    for i in range(0, rows, 4):
        i1 = min(i + 1, rows - 1)
        i2 = min(i + 2, rows - 1)
        i3 = min(i + 3, rows - 1)
        for j in range(i if upper else 0, columns, LANES):
            s0 = s1 = s2 = s3 = simd.zero(b)
            for k in range(depth):
                left = a[k]
                right = load_first(b[k], j, columns - j)
                s0 = s0 + left[i] * right
                s1 = s1 + left[i1] * right
                s2 = s2 + left[i2] * right
                s3 = s3 + left[i3] * right
            for row, sums in enumerate((s0, s1, s2, s3)):
                if i + row < rows:
                    target = out[i + row]
                    store_first(target, j, columns - j, load_first(target, j, columns - j) + sums)
