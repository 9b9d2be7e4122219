"""A 16-lane vector type for Numba, which LLVM maps onto whatever registers the CPU has.

Rows here are short, so the alias checks and scalar remainders of auto-vectorised loops would
cost as much as the loops themselves. Explicit vectors need neither. A scalar that meets a
vector takes its precision. Indices are checked only under NUMBA_BOUNDSCHECK=1.
"""

import operator
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from frim_gpu.support.checks import Array

LANES = 16
HALF = LANES // 2

Vector = Any

# Without Numba's runtime, a kernel counts no references and cannot allocate.
OPTIONS = {"_nrt": False, "error_model": "numpy"}
kernel = partial(njit, **OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inline = partial(kernel, forceinline=True)

_INT, _LONG = ir.IntType(32), ir.IntType(64)

# The modules outside this folder from which kernels take code or constants. A test checks the list.
_BORROWED = (
    "backends/pupils.py",
    "backends/schedule.py",
    "backends/windows.py",
    "law/guard.py",
    "law/operators.py",
    "law/plain.py",
    "law/resonators.py",
    "law/state.py",
    "system/problem.py",
    "system/tracking.py",
)


def sources() -> list[Path]:
    """Return every file whose code or constants are compiled into the kernels."""
    here = Path(__file__).parent
    return [*sorted(here.rglob("*.py")), *(here.parents[1] / name for name in _BORROWED)]


def cached(function: Callable[..., Any]) -> Any:
    """Compile an entry point that releases the GIL, and keep it on disk.

    Numba's cache looks only at the function's own file, so all the kernels' go into its name.
    """
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources()))):08x}"
    try:
        return njit(function, **OPTIONS, nogil=True, cache=True)
    except RuntimeError:  # There is nowhere to write.
        return njit(function, **OPTIONS, nogil=True)


def round_up(length: int) -> int:
    """Return the length of the fewest whole vectors that hold `length` values."""
    return -(-length // LANES) * LANES


def zeros(length: int, dtype: np.dtype) -> Array:
    """Return zeros that start on a cache line."""
    spare = np.zeros(length + 64, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + length]


class VectorType(types.Type):
    """Numba's type for `LANES` floats."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def lanes(indices: Sequence[int]) -> ir.Constant:
    """Return the lanes that a shuffle picks."""
    return ir.Constant(ir.VectorType(_INT, len(indices)), list(indices))


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, lanes([0] * LANES))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def address(context: Any, builder: Any, sig: Any, args: Any, count: Any = None) -> Any:
    """Return a pointer to the vector at `args[0][args[1]]`, of which `count` lanes are used."""
    array = context.make_array(sig.args[0])(context, builder, args[0])
    index = context.cast(builder, args[1], sig.args[1], types.intp)
    if context.enable_boundscheck:
        whole = index.type(LANES)
        used = whole if count is None else builder.sext(count, index.type)
        used = builder.select(builder.icmp_signed("<", used, whole), used, whole)
        with builder.if_then(builder.icmp_signed(">", used, index.type(0))):
            for lane in (index, builder.add(index, builder.sub(used, index.type(1)))):
                cgutils.do_boundscheck(context, builder, lane, array.nitems)
    element = context.get_data_type(sig.args[0].dtype)
    pointer = builder.gep(array.data, [index])
    return builder.bitcast(pointer, ir.VectorType(element, LANES).as_pointer())


def _masked(
    context: Any, builder: Any, sig: Any, args: Any, first: Any = None
) -> tuple[str, Any, Any, Any]:
    """Return the name suffix, pointer, alignment and mask of an access to `args[2]` lanes."""
    count = context.cast(builder, args[2], sig.args[2], types.int32)
    mask = builder.icmp_signed("<", lanes(range(LANES)), _broadcast(builder, count))
    if first is not None:
        after = builder.icmp_signed(">=", lanes(range(LANES)), _broadcast(builder, first))
        mask = builder.and_(mask, after)
    suffix = f"v{LANES}f{sig.args[0].dtype.bitwidth}.p0"
    return suffix, address(context, builder, sig, args, count), _INT(4), mask


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return `array[index : index + LANES]`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(address(context, builder, sig, args), align=4)

    return VectorType(array.dtype)(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set `array[index : index + LANES]`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, sig, args), align=4)

    return types.void(array, index, vector), emit


@intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Return `array[index : index + count]`, and zero in the other lanes."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        suffix, *access = _masked(context, builder, sig, args)
        vector = context.get_value_type(sig.return_type)
        return _call(builder, f"llvm.masked.load.{suffix}", vector, *access, vector(None))

    return VectorType(array.dtype)(array, index, count), emit


@intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """Set `array[index : index + count]`.

    Without AVX-512 a masked store can cost twenty plain ones, so only a partial half takes one.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        suffix, pointer, align, mask = _masked(context, builder, sig, args)
        if "+avx512f" in context.codegen().magic_tuple()[2]:
            _call(
                builder, f"llvm.masked.store.{suffix}", ir.VoidType(), args[3], pointer, align, mask
            )
            return
        count = context.cast(builder, args[2], sig.args[2], types.int32)
        size = HALF
        name = f"llvm.masked.store.{suffix.replace(str(LANES), str(size), 1)}"
        for k in range(2):
            piece_lanes = lanes(range(k * size, (k + 1) * size))
            half = builder.shuffle_vector(args[3], args[3], piece_lanes)
            place = builder.gep(builder.bitcast(pointer, half.type.as_pointer()), [_INT(k)])
            with builder.if_else(builder.icmp_signed(">=", count, _INT((k + 1) * size))) as (
                whole,
                part,
            ):
                with whole:
                    builder.store(half, place, align=4)
                with part, builder.if_then(builder.icmp_signed(">", count, _INT(k * size))):
                    _call(
                        builder,
                        name,
                        ir.VoidType(),
                        half,
                        place,
                        align,
                        builder.shuffle_vector(mask, mask, piece_lanes),
                    )

    return types.void(array, index, count, vector), emit


@intrinsic
def store_lanes(_: Any, array: Any, index: Any, count: Any, first: Any, vector: Any) -> Any:
    """Do the same, but leave the lanes before `first` alone."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        suffix, *access = _masked(context, builder, sig, args, args[3])
        _call(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), args[4], *access)

    return types.void(array, index, count, types.int32, vector), emit


def _halves(context: Any, builder: Any, sig: Any, args: Any) -> list[Any]:
    """Return pointers to the half vectors at `args[1]` and `args[2]`."""
    kind = ir.VectorType(context.get_data_type(sig.args[0].dtype), HALF).as_pointer()
    starts = (address(context, builder, sig, (args[0], i), _INT(HALF)) for i in args[1:3])
    return [builder.bitcast(start, kind) for start in starts]


@intrinsic
def load_halves(_: Any, array: Any, low: Any, high: Any) -> Any:
    """Return `array[low : low + HALF]`, and then the same from `high`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        halves = (builder.load(half, align=4) for half in _halves(context, builder, sig, args))
        return builder.shuffle_vector(*halves, lanes(range(LANES)))

    return VectorType(array.dtype)(array, types.intp, types.intp), emit


@intrinsic
def store_halves(_: Any, array: Any, low: Any, high: Any, vector: Any) -> Any:
    """Set the same two parts."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        for k, half in enumerate(_halves(context, builder, sig, args)):
            chosen = lanes(range(HALF * k, HALF * (k + 1)))
            builder.store(builder.shuffle_vector(args[3], args[3], chosen), half, align=4)

    return types.void(array, types.intp, types.intp, vector), emit


@intrinsic
def widen(_: Any, array: Any, index: Any, like: Any) -> Any:
    """Return `array[index : index + LANES]`, from int16 to the precision of `like`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        whole = builder.load(address(context, builder, sig, args), align=2)
        return builder.sitofp(whole, context.get_value_type(sig.return_type))

    return VectorType(like.dtype)(array, index, like), emit


@intrinsic
def gather(_: Any, indices: Any, index: Any, array: Any) -> Any:
    """Return `array[indices[index : index + LANES]]`, for int32 indices. Integers become float32.

    It uses scalar loads, two indices at a time: on many CPUs the gather instruction is slower.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        pairs = builder.bitcast(address(context, builder, sig, args), _LONG.as_pointer())
        source = context.make_array(array)(context, builder, args[2])
        vector = ir.VectorType(context.get_data_type(array.dtype), LANES)(None)
        for lane in range(LANES):
            pair = builder.load(builder.gep(pairs, [_INT(lane // 2)]), align=4)
            offset = builder.and_(builder.lshr(pair, _LONG(lane % 2 * 32)), _LONG(2**32 - 1))
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, offset, source.nitems)
            value = builder.load(builder.gep(source.data, [offset]))
            vector = builder.insert_element(vector, value, _INT(lane))
        if is_real:
            return vector
        convert = builder.sitofp if array.dtype.signed else builder.uitofp
        return convert(vector, context.get_value_type(sig.return_type))

    is_real = isinstance(array.dtype, types.Float)
    return VectorType(array.dtype if is_real else types.float32)(indices, index, array), emit


@intrinsic(prefer_literal=True)
def prefetch(_: Any, array: Any, index: Any, to_write: Any) -> Any:
    """Start to bring `array[index]` into the cache. An index past the end does no harm."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        pointer = builder.bitcast(address(context, builder, sig, args, _INT(0)), cgutils.voidptr_t)
        flags = _INT(int(to_write.literal_value)), _INT(3), _INT(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *flags)

    return types.void(array, index, to_write), emit


@intrinsic
def zero(_: Any, array: Any) -> Any:
    """Return a vector of zeros in the precision of `array`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return context.get_value_type(sig.return_type)(None)

    return VectorType(array.dtype)(array), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """Return one of a vector's values."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return vector.dtype(vector, types.intp), emit


@kernel
def fill(array: Array, value: float) -> None:
    """Set every entry of a flat array."""
    for i in range(len(array)):
        array[i] = value


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Callable[[Vector], float]:
    """Return a function that combines a vector's lanes, in a fixed order."""

    def reduce(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            sums = args[0]
            for step in (8, 4, 2, 1):
                partner = lanes([lane ^ step for lane in range(LANES)])
                sums = combine(builder, sums, builder.shuffle_vector(sums, sums, partner))
            return builder.extract_element(sums, _INT(0))

        return vector.dtype(vector), emit

    return intrinsic(reduce)


def _smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


total, largest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    """Return the larger of two vectors in each lane."""
    return first(first, second), lambda context, builder, sig, args: _larger(builder, *args)


@intrinsic
def minimum(_: Any, first: Any, second: Any) -> Any:
    """Return the smaller of two vectors in each lane."""
    return first(first, second), lambda context, builder, sig, args: _smaller(builder, *args)


@intrinsic
def clip(_: Any, vector: Any, bound: Any) -> Any:
    """Return each lane of `vector`, held within ± that of `bound`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _larger(builder, _smaller(builder, *args), builder.fneg(args[1]))

    return vector(vector, bound), emit


@intrinsic
def where_within(_: Any, test: Any, limit: Any, vector: Any) -> Any:
    """Return `vector` where `abs(test) <= limit`, which NaN fails, and zero elsewhere."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        bound = _broadcast(builder, context.cast(builder, args[1], limit, test.dtype))
        size = _call(builder, f"llvm.fabs.v{LANES}f{test.dtype.bitwidth}", bound.type, args[0])
        return builder.select(builder.fcmp_ordered("<=", size, bound), args[2], bound.type(None))

    return vector(test, limit, vector), emit


@intrinsic
def where_at_least(_: Any, test: Any, bound: Any, vector: Any) -> Any:
    """Return `vector` in the lanes where `test >= bound`, and zero elsewhere."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">=", *args[:2]), args[2], args[2].type(None))

    return vector(test, bound, vector), emit


def _shuffle(indices: Sequence[int]) -> Callable[..., Vector]:
    """Return a function that picks these lanes from two vectors laid end to end."""

    def pick(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            return builder.shuffle_vector(*args, lanes(indices))

        return first(first, second), emit

    return intrinsic(pick)


_ZIPPED = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
zip_low = _shuffle(_ZIPPED[:LANES])
zip_high = _shuffle(_ZIPPED[LANES:])
evens = _shuffle(range(0, 2 * LANES, 2))
odds = _shuffle(range(1, 2 * LANES, 2))
shift = _shuffle(range(LANES - 1, 2 * LANES - 1))  # The second, led by the first's last lane.
unshift = _shuffle(range(1, LANES + 1))  # The first from its lane 1 on, and the second's lane 0.


def folder(width: int) -> Callable[[Vector, Vector], Vector]:
    """Return a function that adds each pair of blocks of this width, in each of two vectors.

    The sums of the two alternate, so that few values cross from one register to another.
    """
    first = [k + k // width % 2 * (LANES - width) for k in range(LANES)]
    low = _shuffle(first)
    high = _shuffle([k + width for k in first])
    return inline(lambda a, b: low(a, b) + high(a, b))


def _arithmetic(function: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return next((side for side in (left, right) if isinstance(side, VectorType)), None)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        operands = [
            value
            if isinstance(kind, VectorType)
            else _broadcast(builder, context.cast(builder, value, kind, sig.return_type.dtype))
            for kind, value in zip(sig.args, args, strict=True)
        ]
        return getattr(builder, instruction)(*operands, flags=["contract"])

    type_callable(function)(lambda _: typer)
    for pair in [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]:
        lower_builtin(function, *pair)(emit)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.iadd, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")


@kernel
def blend(out: Array, a: float, x: Array, b: float, y: Array) -> None:
    """Set out = a x + b y."""
    whole = len(out) // LANES * LANES
    for i in range(0, whole, LANES):
        store(out, i, a * load(x, i) + b * load(y, i))
    rest = len(out) - whole
    store_first(out, whole, rest, a * load_first(x, whole, rest) + b * load_first(y, whole, rest))


@inline
def dot(x: Array, y: Array) -> float:
    """Return xᵀ y."""
    whole = len(x) // LANES * LANES
    even = load_first(x, whole, len(x) - whole) * load_first(y, whole, len(x) - whole)
    odd = zero(x)
    for i in range(0, whole, LANES):  # Two sums, so that neither waits for the other.
        even, odd = odd, even + load(x, i) * load(y, i)
    return total(even + odd)
