"""The Numba back end: the whole solve in one compiled call, on explicit SIMD vectors."""
