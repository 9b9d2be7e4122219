"""The kernels and the stand-in against the installed CuPy. No GPU is needed."""

import inspect
import re
from types import SimpleNamespace

import pytest

import frim_gpu as fg
from frim_gpu.backends.cuda.device import kernel_source
from frim_gpu.backends.cuda.driver import find_driver
from frim_gpu.backends.cuda.plan import MAX_THREADS
from tests import nvrtc
from tests.conftest import why_no_gpu
from tests.emulator import standin

real = pytest.importorskip("cupy")
realx = pytest.importorskip("cupyx")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", nvrtc.SAMPLED)
def test_it_compiles_within_the_limits_of_its_launch(architecture):
    assert f"MAX_THREADS = {MAX_THREADS};" in kernel_source()
    for registers, spilled, shared in nvrtc.resources(architecture).values():
        assert registers * MAX_THREADS <= 65536
        assert shared == 0  # The launch may ask for all of it as dynamic shared memory.
        assert spilled == 0


def parameters(function):
    """Cython hides signatures, but writes them at the top of the docstring."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        declared = re.search(r"\((.*)\)", function.__doc__)[1].replace("()", "")
        names = [part.split("=")[0].split()[-1] for part in declared.split(",") if part.strip()]
        return [name for name in names if name not in ("self", "*")]


def pairs(ours, theirs):
    for name, member in vars(ours).items():
        if isinstance(member, SimpleNamespace):
            yield from pairs(member, getattr(theirs, name))
        elif callable(member) and not name.startswith("_"):
            if name not in ("ndarray", "Stream", "RawKernel"):  # Never constructed by name.
                yield member, getattr(theirs, name)
            if inspect.isclass(member):
                yield from pairs(member, getattr(theirs, name))


def test_the_standins_signatures_are_cupys():
    checked = [*pairs(standin.cupy, real), *pairs(standin.cupyx, realx)]
    assert len(checked) >= 18
    for ours, theirs in checked:
        wanted, offered = parameters(ours), parameters(theirs)
        for place, name in enumerate(wanted):
            kind = inspect.signature(ours).parameters[name].kind
            if kind == inspect.Parameter.KEYWORD_ONLY:
                assert name in offered, ours
            elif kind != inspect.Parameter.VAR_POSITIONAL:
                assert offered[place] == name, ours
    assert {"kernel", "max_dynamic_shared_size_bytes"} <= set(dir(real.RawKernel))
    assert hasattr(real.cuda.Function, "ptr")


@pytest.mark.slow
def test_with_no_device_auto_falls_back_and_cuda_raises(cli):
    if find_driver():
        pytest.skip("there is a GPU")
    arguments = fg.ShackHartmann.annular(4), fg.Kolmogorov(1.0)
    assert fg.Reconstructor(*arguments).skipped_backends == {"cuda": why_no_gpu()}
    with pytest.raises(fg.BackendUnavailableError, match="CUDA device"):
        fg.Reconstructor(*arguments, backend="cuda")
    assert f"cuda: unavailable: {why_no_gpu()}" in cli("doctor")
