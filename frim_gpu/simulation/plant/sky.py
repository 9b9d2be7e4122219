"""The phase that reaches the telescope: frozen flow, boiling, and the wind's shake."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from frim_gpu.grid import Grid
from frim_gpu.simulation.atmosphere import Atmosphere
from frim_gpu.simulation.boiling import boil
from frim_gpu.simulation.config import SENSOR_WAVELENGTH, Config
from frim_gpu.support.checks import Array
from frim_gpu.temporal import Expansion
from frim_gpu.turbulence import VonKarman


class Sky:
    """Phases in radians on all the nodes of a `pupil`'s grid, lit or not."""

    def __init__(self, config: Config, pupil: Grid) -> None:
        self._config = config
        self._pupil = pupil
        self.turbulence = VonKarman(config.atmosphere.r0, config.atmosphere.outer_scale)
        rows, columns = pupil.nodes.shape
        self._window = self.turbulence, (rows, columns), pupil.pitch
        self._frozen = Atmosphere(*self._window, config.atmosphere.layers, config.seed)

    def phases(self) -> Iterator[Array]:
        """Yield each frame's phase on axis."""
        config = self._config
        boiling = config.atmosphere.boiling
        boiled = boil(*self._window, config.atmosphere.lifetime * config.rate, config.seed)
        shake = self._wind_shake()
        for frame in range(config.frames):
            time = frame / config.rate
            phase = np.sqrt(1 - boiling) * self._frozen.phase(time)
            if boiling:
                phase += np.sqrt(boiling) * next(boiled)
            yield phase + shake(time)

    def anisoplanatism(self, frame: int, sources: list[tuple[ArrayLike, float]]) -> list[Array]:
        """Return what each source, a direction and a height, sees beyond the phase on axis."""
        if not sources:
            return []
        time = frame / self._config.rate
        share = np.sqrt(1 - self._config.atmosphere.boiling)
        on_axis = self._frozen.phase(time)
        return [share * (self._frozen.phase(time, *source) - on_axis) for source in sources]

    def _wind_shake(self) -> Callable[[float], Array | float]:
        """Return the telescope's tip and tilt as a function of time, with the spectrum of wind."""
        config = self._config
        telescope = config.telescope
        if not telescope.shake:
            return lambda _: 0.0
        corner = telescope.shake_corner
        nyquist = config.rate / 2
        # Log-spaced frequencies share no period, so the shake never repeats.
        low = min(corner, nyquist) / 1000
        wind = Expansion.logarithmic(
            lambda f: (1 + (f / corner) ** 2) ** (-7 / 6), low, 0.9 * nyquist, nyquist, (1001, 3)
        )
        random = np.random.default_rng([config.seed, 3])
        size = telescope.shake * 2 * np.pi / SENSOR_WAVELENGTH / np.sqrt(wind.powers.sum())
        amplitudes = size * np.column_stack([wind.draw(random), wind.draw(random)])
        lit = self._pupil.nodes
        area = self._pupil.areas[lit] / self._pupil.n_cells
        planes = np.moveaxis(np.indices(lit.shape), 0, -1) - area @ np.argwhere(lit)
        planes /= np.sqrt(area @ planes[lit] ** 2)
        return lambda time: planes @ (wind.basis(time) @ amplitudes)
