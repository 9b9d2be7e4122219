"""Compiles the kernels through CuPy's own NVRTC path. That needs no GPU, but private names."""

import io
import re
from itertools import product

from frim_gpu.backends.cuda.device import LEVELS, OPTIONS, REALS, Instance, kernel_source
from tests.sampling import sampled

ARCHITECTURES = (75, 80, 90, 120)
SAMPLED = sampled(ARCHITECTURES, [120])


def compile_kernels(source, names, architecture):
    """Return each name's mangled form, and the assembler's log."""
    import cupy

    core = cupy._core.core
    options = core.assemble_cupy_compiler_options(OPTIONS)
    if hasattr(core, "add_runtime_include_dirs"):  # Before CuPy 14.3, the options had them.
        options = core.add_cupy_include_dirs(core.add_runtime_include_dirs(options))
    options += ("-ftz=true", "--device-as-default-execution-space", "--ptxas-options=-v")
    program = cupy.cuda.compiler._NVRTCProgram(source, name_expressions=names, method="cubin")
    log = io.StringIO()
    cubin, mangled = program.compile((*options, f"-arch=sm_{architecture}"), log)
    assert cubin
    return mangled, log


def resources(architecture, models=tuple(LEVELS)):
    """Map the name of each instance to its registers, bytes spilled and static shared bytes."""
    names = [
        Instance(dtype, level, model, kernel).name
        for dtype, model, kernel in product(REALS, models, ("solve", "control"))
        for level in LEVELS[model]
    ]
    names += [f"prepare<{real}>" for real in REALS.values()]
    mangled, log = compile_kernels(kernel_source("control"), names, architecture)

    def read(name):
        text = log.getvalue().split(f"Compiling entry function '{mangled[name]}'")[1]
        text = text.split("Compiling entry function")[0]
        registers, spills, shared = (
            [int(number) for number in re.findall(pattern, text)]
            for pattern in (r"Used (\d+) reg", r"(\d+) bytes spill stores", r"(\d+) bytes smem")
        )
        return max(registers), max(spills), sum(shared)

    return {name: read(name) for name in names}
