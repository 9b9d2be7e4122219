"""The folder of a bench's calibrations. Each has a numbered file, which is never written again."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from frim_gpu.formats.calibration import SavedCalibration, read_calibration, write_calibration
from frim_gpu.support.files import partial_file

logger = logging.getLogger(__name__)


class Store:
    """The `folder` is made when it is first needed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def newest_first(self, kind: str, context: str) -> Iterator[SavedCalibration]:
        """Yield the sound files of a kind that have this context, and say why any is not."""
        for _, path in sorted(self._files(kind), reverse=True):
            try:
                saved = read_calibration(path, context)
            except (ValueError, OSError) as error:
                logger.warning("%s is passed over: %s", path, error)
                continue
            if saved and saved.kind == kind:
                yield saved
            else:
                logger.info("%s is passed over: it is for another set-up", path)

    def check(self) -> None:
        """Refuse a folder that cannot be written to, before a measurement is lost to it."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with partial_file(self.folder):
            pass

    @contextmanager
    def saving(self, calibration: SavedCalibration) -> Iterator[Callable[[], SavedCalibration]]:
        """Write it unseen, and yield the call that gives it a name. Without that it vanishes."""
        self.check()
        with partial_file(self.folder) as partial:
            with partial.open("wb") as file:
                write_calibration(file, calibration)
                file.flush()
                os.fsync(file.fileno())
            yield lambda: replace(calibration, name=self._name(partial, calibration.kind))

    def _name(self, partial: Path, kind: str) -> str:
        while True:
            number = 1 + max((number for number, _ in self._files(kind)), default=0)
            path = self.folder / f"{kind}-{number:04}.fits"
            try:
                path.hardlink_to(partial)  # Unlike a rename, it cannot replace another's file.
            except FileExistsError:
                continue
            except OSError:  # The file system has no links.
                partial.rename(path)
            return path.name

    def _files(self, kind: str) -> Iterator[tuple[int, Path]]:
        for path in self.folder.glob(f"{kind}-*.fits"):
            if number := re.fullmatch(r"\d+", path.stem.removeprefix(f"{kind}-"), re.ASCII):
                yield int(number[0]), path
