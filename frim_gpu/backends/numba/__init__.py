"""The Numba back end: the whole solve in one compiled call, on explicit SIMD vectors."""

import numba

if numba.config.DISABLE_JIT:  # The vectors exist only in compiled code.
    raise ImportError("it is switched off by NUMBA_DISABLE_JIT")
