"""Arguments that are converted once, and then passed by address.

On every call, Numba converts each array in a function's arguments. For the solver's thirty
arrays that would take as long as the whole solve of a small sensor.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from frim_gpu.backends.numba import simd
from frim_gpu.support.checks import Array

_WORDS = 1024  # The room for one value.


class Pinned:
    """A tuple of arrays and numbers. Pass its `address`, whose type is `kind`, to `unpin`."""

    def __init__(self, value: Any) -> None:
        self.value = value  # This keeps its arrays alive.
        self.kind = _Pointer(numba.typeof(value))
        self._words = np.zeros(_WORDS, np.int64)
        self.address = self._words.ctypes.data
        _convert(self._words, value)


class _Pointer(numba.types.CPointer):
    """A pointer that Python passes as an int."""


register_model(_Pointer)(models.PointerModel)


@unbox(_Pointer)
def _unbox(kind: _Pointer, address: Any, c: Any) -> Any:
    pointer = c.pyapi.long_as_voidptr(address)
    return NativeValue(c.builder.bitcast(pointer, c.context.get_value_type(kind)))


@intrinsic
def unpin(_: Any, pointer: Any) -> Any:
    """Return the value at the address of a `Pinned`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return context.unpack_value(builder, pointer.dtype, args[0])

    return pointer.dtype(pointer), emit


@intrinsic
def unpin_like(_: Any, example: Any, address: Any) -> Any:
    """Do the same for an address that is a plain number, given a value of the same type."""
    return example(example, numba.int64), partial(_read, example)


def unpinner(example: Callable[[np.dtype], Any]) -> Callable[[Array, int], Any]:
    """Return the same for values that are like `example(dtype)`, given an array of that dtype."""

    def unpin_for(_: Any, array: Any, address: Any) -> Any:
        kind = numba.typeof(example(np.dtype(array.dtype.name)))
        return kind(array, numba.int64), partial(_read, kind)

    return intrinsic(unpin_for)


def _read(kind: Any, context: Any, builder: Any, sig: Any, args: Any) -> Any:
    pointer = builder.inttoptr(args[1], context.get_data_type(kind).as_pointer())
    return context.unpack_value(builder, kind, pointer)


def entry_point(function: Any, signature: tuple[Any, ...]) -> int:
    """Return the address of a function that has been compiled for a signature, for `call`."""
    compiled = function.overloads[signature]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call(_: Any, address: Any, *values: Any) -> Any:
    """Call an `entry_point` that returns nothing. The caller is compiled once for all of them."""
    kinds = [numba.types.unliteral(kind) for kind in values]

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        convention = context.call_conv
        nothing = numba.types.none
        entry = builder.inttoptr(args[0], convention.get_function_type(nothing, kinds).as_pointer())
        arguments = cgutils.unpack_tuple(builder, args[1])
        status, _ = convention.call_function(builder, entry, nothing, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):  # Under NUMBA_BOUNDSCHECK.
            convention.return_status_propagate(builder, status)

    return numba.types.void(numba.int64, numba.types.StarArgTuple.from_types(kinds)), emit


@intrinsic
def _write(_: Any, words: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        stored = context.get_data_type(value)
        assert context.get_abi_sizeof(stored) <= 8 * _WORDS
        data = context.make_array(words)(context, builder, args[0]).data
        context.pack_value(builder, value, args[1], builder.bitcast(data, stored.as_pointer()))

    return numba.types.void(words, value), emit


@simd.cached
def _convert(words: Array, value: Any) -> None:
    _write(words, value)
