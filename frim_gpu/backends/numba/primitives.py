"""What threads need and Numba lacks: atomics, sleeping without the GIL, and calls by address."""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LONG = ir.IntType(64)

# A task takes the address of its arguments, and a range. It returns two numbers.
_TASK = types.UniTuple(types.float64, 2)(types.int64, types.int64, types.int64)


def _external(function: Any, name: str, signature: Any) -> Any:
    """Declare a C function by a name of our own, so that code which calls it can be cached."""
    binding.add_symbol(f"frim_gpu_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    return types.ExternalFunction(f"frim_gpu_{name}", signature)


if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
    _sleep = ctypes.windll.kernel32.Sleep
else:
    _yield = ctypes.CDLL(None).sched_yield
    _sleep = ctypes.CDLL(None).usleep
yield_core = _external(_yield, "yield_core", types.void())
nap = _external(_sleep, "nap", types.void(types.uint32))

# Python's own locks work on every platform, need no GIL, and any thread may release them.
_api, _lock = ctypes.pythonapi, types.intp
new_lock = _external(_api.PyThread_allocate_lock, "new_lock", _lock())
free_lock = _external(_api.PyThread_free_lock, "free_lock", types.void(_lock))
acquire = _external(_api.PyThread_acquire_lock, "acquire", types.intc(_lock, types.intc))
release = _external(_api.PyThread_release_lock, "release", types.void(_lock))


def _word(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    words = context.make_array(sig.args[0])(context, builder, args[0])
    return builder.gep(words.data, [args[1]])


@intrinsic
def read(_: Any, words: Any, index: Any) -> Any:
    """Return the int64 `words[index]`, and see all that its writer did before."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load_atomic(_word(context, builder, sig, args), "seq_cst", 8)

    return types.int64(words, types.intp), emit


@intrinsic
def publish(_: Any, words: Any, index: Any, value: Any) -> Any:
    """Set `words[index]`, after all that this thread has written so far."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store_atomic(args[2], _word(context, builder, sig, args), "release", 8)

    return types.void(words, types.intp, types.int64), emit


def _modify(operation: str) -> Callable[..., int]:
    """Return a function that changes `words[index]` in one step, and returns what it was."""

    def modify(_: Any, words: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            word = _word(context, builder, sig, args)
            return builder.atomic_rmw(operation, word, args[2], "seq_cst")

        return types.int64(words, types.intp, types.int64), emit

    return intrinsic(modify)


add, swap = _modify("add"), _modify("xchg")


def as_task(runner: Any, body: Any) -> Callable[..., tuple[float, float]]:
    """Return `f(team, length, grain, *args)`, which calls `runner(team, length, grain, task, at)`.

    Until that returns, any thread may call `run_task(task, at, start, stop)`. It then runs
    `body(start, stop, *args)`, whose results it pads to two numbers with zeros.
    """

    def call(typing: Any, team: Any, length: Any, grain: Any, *values: Any) -> Any:
        arguments = types.StarArgTuple.from_types([types.unliteral(kind) for kind in values])
        outer = types.Dispatcher(runner).get_call_type(typing, (team, *[types.int64] * 4), {})
        inner = types.Dispatcher(body).get_call_type(typing, (*[types.int64] * 2, *arguments), {})

        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            packed = cgutils.alloca_once_value(builder, args[3])
            task = _define_task(context, builder.module, body, inner, packed.type)
            addresses = [builder.ptrtoint(pointer, _LONG) for pointer in (task, packed)]
            run = context.get_function(types.Dispatcher(runner), outer)
            return run(builder, [*args[:3], *addresses])

        return outer.return_type(team, types.int64, types.int64, arguments), emit

    return intrinsic(call)


def _define_task(context: Any, module: Any, body: Any, sig: Any, packed: Any) -> Any:
    task = ir.Function(module, _task_type(context), module.get_unique_name("task"))
    task.linkage = "internal"
    builder = ir.IRBuilder(task.append_basic_block())
    address, start, stop = context.call_conv.get_arguments(task)
    arguments = cgutils.unpack_tuple(builder, builder.load(builder.inttoptr(address, packed)))
    result = context.get_function(types.Dispatcher(body), sig)(builder, [start, stop, *arguments])
    results = []
    if isinstance(sig.return_type, types.BaseTuple):
        results = list(zip(cgutils.unpack_tuple(builder, result), sig.return_type, strict=True))
    elif sig.return_type != types.none:
        results = [(result, sig.return_type)]
    numbers = [context.cast(builder, value, kind, types.float64) for value, kind in results]
    numbers += [ir.DoubleType()(0)] * (2 - len(numbers))
    context.call_conv.return_value(builder, cgutils.pack_array(builder, numbers))
    return task


@intrinsic
def run_task(_: Any, task: Any, arguments: Any, start: Any, stop: Any) -> Any:
    """Call a task, given its address and that of its arguments."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        entry = builder.inttoptr(args[0], _task_type(context).as_pointer())
        status = cgutils.alloca_once(builder, entry.type.pointee.args[1].pointee)
        result = cgutils.alloca_once(builder, context.get_value_type(sig.return_type))
        code = builder.call(entry, [result, status, *args[1:]])
        outcome = context.call_conv._get_return_status(builder, code, builder.load(status))
        with cgutils.if_unlikely(builder, outcome.is_error):  # Under NUMBA_BOUNDSCHECK.
            context.call_conv.return_status_propagate(builder, outcome)
        return builder.load(result)

    return _TASK.return_type(types.int64, *_TASK.args), emit


def _task_type(context: Any) -> Any:
    return context.call_conv.get_function_type(_TASK.return_type, _TASK.args)
