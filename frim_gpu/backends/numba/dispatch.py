"""The five steps of the solver that depend on the prior or on the sensors.

Each takes a team, and then a tuple of tables. It compiles to the function of its own name in the
module that defines that tuple's class.
"""

import sys
from collections.abc import Callable
from typing import Any

from numba.extending import overload

from frim_gpu.backends.numba.simd import OPTIONS


def _step(name: str) -> Callable[..., Any]:
    def step(*arguments: Any) -> Any:
        raise NotImplementedError("compiled only")

    @overload(step, jit_options=OPTIONS, strict=False)
    def select(*arguments: Any) -> Any:
        return getattr(sys.modules[arguments[1].instance_class.__module__], name)

    return step


apply_k, apply_kt = _step("apply_k"), _step("apply_kt")
weigh_slopes = _step("weigh_slopes")
sense = _step("sense")
write_phase = _step("write_phase")
