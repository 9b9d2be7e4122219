"""Many simulations on an executor, with a journal from which an interrupted sweep resumes."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, as_completed
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from frim_gpu.simulation.config import Config
from frim_gpu.simulation.executors import local_executor
from frim_gpu.simulation.loop import NOISE_MODEL, simulate
from frim_gpu.support.files import PathLike

MAX_RUNS = 100_000
"""The most runs in a sweep."""

_HEADER = {"frim_gpu_sweep": 1}
_PUPIL = "pupil_sha256"


def sweep(
    config: Config,
    grid: Mapping[str, Any],
    executor: Executor | None = None,
    journal: PathLike | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Simulate every combination of settings.

    Parameters
    ----------
    config : Config
    grid : mapping
        Lists of values, such as `{"sensor.photons": [5, 50], "seed": [0, 1]}`.
    executor : concurrent.futures.Executor, optional
        By default, a process for each core. A script then needs `if __name__ == "__main__":`.
    journal : path, optional
        A JSON Lines file that gets each result as it comes. Runs already in it are not repeated.
    progress : bool

    Returns
    -------
    list of dict
        For each combination in order, `Result.summary()` and its "parameters". A run that fails
        does not stop the others: it warns, and has an "error" and a "strehl" of None.
    """
    axes = dict(_axes(grid))
    if (count := math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise ValueError(f"a sweep of {count} runs is past the size limit of {MAX_RUNS}")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    keys = [_key(config.replace(point)) for point in points]
    done = {} if journal is None else _resume(Path(journal))
    done = _of_one_model({key: done[key] for key in keys if key in done}, set(keys))
    missing = [key for key in dict.fromkeys(keys) if key not in done]
    with ExitStack() as stack:
        executor = executor or stack.enter_context(local_executor())
        futures = {executor.submit(_run, key): key for key in missing}
        stack.callback(lambda: [future.cancel() for future in futures])
        for future in tqdm(as_completed(futures), "sweep", len(futures), disable=not progress):
            key = futures[future]
            done[key] = _outcome(future)
            if journal is not None and "error" not in done[key]:
                _append(Path(journal), {"config": json.loads(key), "result": done[key]})
    results = [{"parameters": point, **done[key]} for point, key in zip(points, keys, strict=True)]
    if failed := [result for result in results if "error" in result]:
        first = f"{failed[0]['parameters']}: {failed[0]['error']}"
        warnings.warn(f"{len(failed)} of {len(results)} runs failed, such as {first}", stacklevel=2)
    return results


def _of_one_model(done: dict[str, Any], wanted: set[str]) -> dict[str, Any]:
    """Return a journal's results, without those that cannot stand beside new ones."""
    current = {
        key: result
        for key, result in done.items()
        if result.get("noise_model") == NOISE_MODEL and result.get(_PUPIL) == _pupil_digest(key)
    }
    if len(current) == len(done):
        return done
    if len(done) == len(wanted) and not any("noise_model" in result for result in done.values()):
        warnings.warn(
            "the journal's results took every spot to be diffraction-limited, and so are too good "
            "for a faint star; another journal would get today's",
            stacklevel=3,
        )
        return done
    warnings.warn(
        f"{len(done) - len(current)} of the journal's runs had an older model of the noise, or "
        "another image of the pupil, so they are run again",
        stacklevel=3,
    )
    return current


def _pupil_digest(key: str) -> str | None:
    if (path := json.loads(key)["telescope"]["pupil"]) is None:
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _outcome(future: Future[dict[str, Any]]) -> dict[str, Any]:
    """Return a run's summary, or else its error. What breaks all the runs is raised."""
    try:
        return future.result()
    except (BrokenExecutor, CancelledError):
        raise
    except Exception as error:
        lost = type(error).__name__ == "KilledWorker"  # Dask's, whose message is a paragraph.
        message = "each worker that took it was lost" if lost else " ".join(str(error).split())
        return {"error": message or type(error).__name__, "strehl": None, "residual_nm": None}


def _run(key: str) -> dict[str, Any]:
    digest = _pupil_digest(key)
    summary = simulate(Config.parse(json.loads(key))).summary()
    return summary | {_PUPIL: digest} if digest else summary


def _key(config: Config) -> str:
    return json.dumps(config.model_dump(), sort_keys=True)


def _axes(grid: Any, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"sweep must be a table of lists, got {grid!r}")
    for name, values in grid.items():
        if isinstance(values, Mapping):
            yield from _axes(values, f"{prefix}{name}.")
        elif (
            isinstance(values, str)
            or not isinstance(values, Sequence | np.ndarray)
            or not len(values)
        ):
            raise ValueError(f"sweep.{prefix}{name} must be a list of values, got {values!r}")
        else:
            yield prefix + name, [v.item() if isinstance(v, np.generic) else v for v in values]


def _append(path: Path, record: Mapping[str, Any]) -> None:
    with path.open("a", encoding="ascii") as file:
        file.write(json.dumps(record) + "\n")
        file.flush()
        os.fsync(file.fileno())


def _resume(path: Path) -> dict[str, Any]:
    """Return the journal's results by key, and leave it ready for more."""
    if not path.exists() or not path.stat().st_size:
        _append(path, _HEADER)
    whole, newline, torn = path.read_bytes().rpartition(b"\n")
    try:
        header, *records = (json.loads(line) for line in whole.splitlines() if line.strip())
        if header != _HEADER:
            raise ValueError(f"its first line is not {json.dumps(_HEADER)}")
        # Parsing fills in any setting that is newer than the journal.
        done = {_key(Config.parse(record["config"])): record["result"] for record in records}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{path} is not a sweep journal that this version reads: {error}"
        ) from error
    if torn:  # A kill cut the last line short.
        os.truncate(path, len(whole + newline))
    return done
