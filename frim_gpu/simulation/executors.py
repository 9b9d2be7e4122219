"""Where the runs of a sweep go: local processes, or a Dask cluster."""

import logging
import multiprocessing
import pkgutil
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from threadpoolctl import threadpool_limits

from frim_gpu import __version__
from frim_gpu.support import checks

TIMEOUT = 20.0
"""The seconds to wait for a cluster's scheduler, or for its first or next worker."""


@contextmanager
def local_executor(workers: int | None = None) -> Iterator[Executor]:
    """Yield a pool of processes with one BLAS thread each. On a failure, their runs are dropped."""
    count = None if workers is None else checks.integer("workers", workers, high=4096)
    before = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _one_thread) as pool:
        try:
            yield pool
        except BaseException:
            for child in set(multiprocessing.active_children()) - before:
                child.terminate()
            raise


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Yield an executor on the Dask cluster whose scheduler is at `address`."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("a cluster needs Dask: install frim-gpu's 'dask' extra") from error
    with ExitStack() as stack:
        # Dask logs a traceback for each lost connection, and we say it in one line.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.CRITICAL)
        try:
            client = Client(address, timeout=TIMEOUT, set_as_default=False)
        except OSError as error:
            raise ConnectionError(f"no Dask scheduler answers at {address}") from error
        stack.callback(_close, client)
        _check_workers(client, address)
        done = threading.Event()
        faults = list[str]()
        stack.callback(done.set)
        threading.Thread(target=_watch, args=(client, done, faults), daemon=True).start()
        try:
            yield client.get_executor(pure=False)
        except Exception as error:
            if fault := next(iter(faults), None) or (client.status != "running" and "scheduler"):
                raise ConnectionError(
                    f"the Dask cluster at {address} lost its {fault}; the journal has the "
                    "finished runs"
                ) from error
            raise


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=TIMEOUT)
    except TimeoutError as error:
        raise ConnectionError(f"the Dask cluster at {address} has no workers") from error
    versions = client.run(pkgutil.resolve_name, "frim_gpu:__version__", on_error="return")
    for worker, version in versions.items():
        if version != __version__:
            theirs = f"frim-gpu {version}" if isinstance(version, str) else "no frim-gpu"
            raise ValueError(f"the Dask worker {worker} has {theirs}, and this is {__version__}")


def _watch(client: Any, done: threading.Event, faults: list[str]) -> None:
    """Close the client once it has gone without workers for too long: Dask would wait for ever."""
    while not done.wait(TIMEOUT / 10):
        try:
            client.wait_for_workers(1, timeout=TIMEOUT)
        except Exception as error:  # Dask's errors share no base class.
            waited = isinstance(error, TimeoutError) and client.status == "running"
            faults.append("workers" if waited else "scheduler")
            _close(client)
            return


def _close(client: Any) -> None:
    with suppress(OSError):
        client.close(timeout=TIMEOUT)


def _one_thread() -> None:
    threadpool_limits(1)
