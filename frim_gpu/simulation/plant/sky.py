"""The phase that reaches the telescope: frozen flow, boiling, the wind's shake and vibrations."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from frim_gpu.grid import Grid
from frim_gpu.simulation.atmosphere import Atmosphere, Source
from frim_gpu.simulation.boiling import boil
from frim_gpu.simulation.config import RADIANS_A_METRE, Config
from frim_gpu.support.checks import Array
from frim_gpu.temporal import Expansion
from frim_gpu.turbulence import VonKarman


class Sky:
    """Phases in radians on all the nodes of a `pupil`'s grid, lit or not."""

    def __init__(self, config: Config, pupil: Grid) -> None:
        self._config = config
        self._pupil = pupil
        self.turbulence = VonKarman(config.r0, config.atmosphere.outer_scale)
        rows, columns = pupil.nodes.shape
        self._window = self.turbulence, (rows, columns), pupil.pitch
        self._frozen = Atmosphere(*self._window, config.atmosphere.layers, config.seed)

    def phases(self) -> Iterator[Array]:
        """Yield each frame's phase on axis."""
        config = self._config
        boiling = config.atmosphere.boiling
        boiled = boil(*self._window, config.atmosphere.lifetime * config.rate, config.seed)
        shake = self._wind_shake()
        vibration = self._vibration()
        for frame in range(config.frames):
            time = frame / config.rate
            phase = self._frozen.phase(time)
            if boiling:
                phase = np.sqrt(1 - boiling) * phase + np.sqrt(boiling) * next(boiled)
            if config.telescope.shake or config.telescope.vibrations:
                phase += shake(time) + vibration(time)
            yield phase

    def anisoplanatism(self, frame: int, sources: list[Source]) -> Iterator[Array]:
        """Yield what each source sees beyond the phase on axis."""
        share = math.sqrt(1 - self._config.atmosphere.boiling)
        views = self._frozen.beyond_axis(frame / self._config.rate, sources) if sources else ()
        return (np.multiply(view, share, dtype=np.float32) for view in views)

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
        size = telescope.shake * RADIANS_A_METRE / np.sqrt(wind.powers.sum())
        amplitudes = size * np.column_stack([wind.draw(random), wind.draw(random)])
        planes = np.stack([self._mode("tilt"), self._mode("tip")], axis=-1)
        return lambda time: planes @ (wind.basis(time) @ amplitudes)

    def _vibration(self) -> Callable[[float], Array | float]:
        """Return the sum of the telescope's lines as a function of time."""
        if not (lines := self._config.telescope.vibrations):
            return lambda _: 0.0
        radians = RADIANS_A_METRE * np.sqrt(2)
        shapes = np.stack([radians * line.rms * self._mode(line.mode) for line in lines], axis=-1)
        starts = np.random.default_rng([self._config.seed, 9]).random(len(lines))
        frequencies, drifts = np.transpose([(line.frequency, line.drift) for line in lines])

        def at(time: float) -> Array:
            cycles = starts + time * (frequencies + drifts * time / 2)
            return np.asarray(shapes @ np.sin(2 * np.pi * cycles))

        return at

    def _mode(self, name: str) -> Array:
        """Return tip, tilt or focus, with no mean and an RMS of 1 over the pupil."""
        lit = self._pupil.nodes
        area = self._pupil.areas[lit] / self._pupil.n_cells
        y, x = np.indices(lit.shape) - (area @ np.argwhere(lit))[:, None, None]
        shape = {"tip": x, "tilt": y, "focus": x * x + y * y}[name]
        shape = shape - area @ shape[lit]
        return np.asarray(shape / np.sqrt(area @ shape[lit] ** 2))
