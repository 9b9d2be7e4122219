"""Pyramids in OOPAO and HCIPy, against a tuned modal integrator on the package's own signals.

    python -m bench.pyramid errors oopao       # or hcipy; then --size, --modulation and --spider
    python -m bench.pyramid gain oopao
    python -m bench.pyramid speed

A subaperture is 0.2 m. The loop runs at 1 kHz with two frames of delay.
"""

import argparse
import contextlib
import io
import os
from functools import cached_property

import numpy as np
from scipy import linalg, signal

import frim_gpu as fg
from frim_gpu.adapters import from_hcipy, from_oopao
from frim_gpu.benchmark.timing import Contender, alternating, race
from frim_gpu.control import Mirror, PseudoOpenLoop

PITCH, RATE, DELAY = 0.2, 1000, 2
R0, OUTER_SCALE = 0.13, 25.0  # At 500 nm.
LAYERS = [(0.6, 8.0, 0.0), (0.25, 12.0, 70.0), (0.15, 22.0, 160.0)]  # Share, m/s and degrees.
OBSCURATION, TURN = 0.15, 3.0  # The latter is the mirror's, in degrees.
POKE = 5e-9  # Metres.


class Bench:
    """A package's pupil, mirror, sky and pyramid. Optical paths are in metres, within the pupil.

    A subclass sets `pupil`, `shapes`, `matrix` and `wavelength`, and has `evolve`, `expose` and
    `controller`. `expose` returns what our adapter takes, and the package's own signal.
    """

    def __init__(self, size, modulation, spider=0.0, samples=4):
        self.size = size
        self.modulation = modulation
        self.spider = spider
        self.samples = samples
        self._screens = []

    def open_pupil(self):
        """Return the pupil, with any four vanes that are `spider` subapertures wide."""
        y, x = (np.indices([self.size * self.samples] * 2) + 0.5) / self.samples - self.size / 2
        radius = 2 * np.hypot(x, y) / self.size
        turned = (x + 1j * y) * np.exp(0.5j)
        is_clear = np.minimum(abs(turned.real), abs(turned.imag)) >= self.spider / 2
        return (radius <= 1) & (radius >= OBSCURATION) & is_clear

    def screen(self, frame):
        while len(self._screens) <= frame:
            self._screens.append(self.evolve().astype(np.float32))
        return self._screens[frame]

    def residuals(self, step, photons, frames, strength=lambda frame: 1.0, ours=True):
        """Yield the path that is left in each frame, from a flat mirror."""
        sent = [np.zeros(self.shapes.shape[1], np.float32)] * DELAY
        self.random = np.random.default_rng(1)
        for frame in frames:
            path = strength(frame) * self.screen(frame) + self.shapes @ sent[-DELAY]
            yield path
            sent.append(np.array(step(self.expose(path, photons)[not ours]), np.float32))

    def error(self, step, photons, frames, judged, ours=True):
        """Return the RMS nanometres of the last frames, and those of the sectors' pistons."""
        paths = np.array(list(self.residuals(step, photons, frames, ours=ours))[-judged:])
        y, x = np.array(np.nonzero(self.pupil)) - (len(self.pupil) - 1) / 2
        sectors = np.floor(np.angle((x + 1j * y) * np.exp(0.5j)) / (np.pi / 2)) % 4
        pistons = np.array([paths[:, sectors == k].mean(axis=1) for k in range(4)])
        return 1e9 * np.sqrt(paths.var(axis=1).mean()), 1e9 * np.sqrt(pistons.var(axis=0).mean())

    def true_gain(self, path):
        """Return the mean gain of the mirror's modes about a residual, by a small push and pull."""
        commands = self.modes @ self.random.choice([-1, 1], self.modes.shape[1])
        commands *= 2 * POKE / np.std(self.shapes @ commands)
        push, pull = (self.expose(path + s * self.shapes @ commands, None)[1] for s in (1, -1))
        due = self.matrix @ commands
        return (push - pull) @ due / (2 * due @ due)

    @cached_property
    def modes(self):
        """The mirror's Karhunen-Loève modes, by double diagonalisation."""
        shapes = (self.shapes - self.shapes.mean(axis=0)).astype(float)
        power, basis = linalg.eigh(shapes.T @ shapes)
        is_seen = power > 0.01 * np.median(power)
        basis = basis[:, is_seen] / np.sqrt(power[is_seen])
        surfaces = (shapes @ basis).T.astype(np.float32)
        lags = np.indices([2 * len(self.pupil) - 1] * 2) - len(self.pupil) + 1
        kernel = -(np.hypot(*lags) ** (5 / 3))
        image = np.zeros(self.pupil.shape)
        covariance = []
        for surface in surfaces:
            image[self.pupil] = surface
            covariance.append(surfaces @ signal.fftconvolve(image, kernel, "same")[self.pupil])
        return basis @ linalg.eigh(covariance)[1][:, ::-1]

    def integrator(self, share, gain):
        """Return one that keeps this share of the modes."""
        modes = self.modes[:, : int(share * self.modes.shape[1])]
        response = self.matrix @ modes
        inverse = (modes @ linalg.solve(response.T @ response, response.T)).astype(np.float32)
        commands = np.zeros(len(modes))

        def step(signals):
            commands[:] = 0.998 * commands - gain * (inverse @ signals.astype(np.float32))
            return commands

        return step


class Oopao(Bench):
    def __init__(self, *arguments, processing="slopesMaps", **options):
        super().__init__(*arguments, **options)
        with contextlib.redirect_stdout(io.StringIO()):
            self._build(processing)

    def _build(self, processing):
        os.environ.setdefault("OOPAO_PRECISION", "32")
        from OOPAO.Atmosphere import Atmosphere
        from OOPAO.calibration.InteractionMatrix import InteractionMatrix
        from OOPAO.DeformableMirror import DeformableMirror
        from OOPAO.MisRegistration import MisRegistration
        from OOPAO.Pyramid import Pyramid
        from OOPAO.Source import Source
        from OOPAO.Telescope import Telescope

        self.pupil = self.open_pupil()
        self.tel = tel = Telescope(len(self.pupil), PITCH * self.size, samplingTime=1 / RATE)
        tel.pupil = self.pupil * 1
        self.star = star = Source("R", magnitude=8, display_properties=False)
        star * tel
        self.wavelength = star.wavelength
        shares, speeds, directions = map(list, zip(*LAYERS, strict=True))
        self.atm = Atmosphere(tel, R0, OUTER_SCALE, speeds, shares, directions, [0] * len(shares))
        self.atm.initializeAtmosphere(tel)
        turned = MisRegistration()
        turned.rotationAngle = TURN
        dm = DeformableMirror(tel, self.size, 0.3, misReg=turned, floating_precision=32)
        self.shapes = np.array(dm.modes[self.pupil.ravel()], np.float32)
        self.shapes[abs(self.shapes) < 1e-9] = 0
        self.wfs = Pyramid(self.size, tel, self.modulation, 0.3, processing, n_pix_separation=4)
        self.wfs.compute_focal_plane = False
        commands = np.eye(dm.nValidAct)
        self.matrix = InteractionMatrix(star, tel, dm, self.wfs, commands, POKE, invert=False).D
        star**tel

    def evolve(self):
        self.atm.update()
        self.star**self.atm * self.tel
        path = np.array(self.star.OPD)[self.pupil]
        self.star**self.tel
        return path

    def expose(self, path, photons):
        phase = np.zeros(self.pupil.shape)
        phase[self.pupil] = 2 * np.pi / self.wavelength * path
        wfs = self.wfs
        wfs.wfs_measure(phase_in=phase)
        if photons is not None:
            wfs.cam.frame = noisy(self, wfs.cam.frame, photons)
            wfs.signal = wfs.signalProcessing()[1]
        return wfs, np.array(wfs.signal)

    def controller(self, **options):
        return from_oopao(self.wfs, self.matrix, self.atm, **{"delay": DELAY} | options)


class Hcipy(Bench):
    """Its pupils touch, as they do by default, and its signal is the whole image."""

    wavelength = 650e-9

    def __init__(self, size, modulation, spider=0.0, samples=2):
        import hcipy

        super().__init__(size, modulation, spider, samples)
        self.pupil = self.open_pupil()
        diameter = PITCH * size
        self.grid = grid = hcipy.make_pupil_grid(len(self.pupil), diameter)
        camera = hcipy.make_pupil_grid(2 * len(self.pupil), 2 * diameter)
        self.pyramid = hcipy.PyramidWavefrontSensorOptics(
            grid, camera, wavelength_0=self.wavelength
        )
        if modulation:
            angle = modulation * self.wavelength / diameter
            steps = 4 * int(np.ceil(1.6 * modulation))
            modulated = hcipy.ModulatedPyramidWavefrontSensorOptics
            self.pyramid = modulated(self.pyramid, angle, steps, fast_modulation_method=True)
        self.flat = hcipy.Wavefront(hcipy.Field(self.pupil.ravel() * 1.0, grid), self.wavelength)
        turn = np.radians(TURN)
        basis = hcipy.make_gaussian_influence_functions(grid, size + 1, PITCH, 0.3, z_tilt=turn)
        shapes = basis.to_dense().transformation_matrix[self.pupil.ravel()]
        self.shapes = np.array(shapes[:, shapes.max(axis=0) > 0.4], np.float32)
        strength = hcipy.Cn_squared_from_fried_parameter(R0, 500e-9)
        self.layers = []
        for seed, (share, speed, degrees) in enumerate(LAYERS):
            wind = speed * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
            layer = hcipy.InfiniteAtmosphericLayer
            self.layers.append(layer(grid, share * strength, OUTER_SCALE, wind, seed=seed))
        self.reference = 0
        self.reference = self.expose(0 * self.shapes[:, 0], None)[1]
        pushes = [self.expose(POKE * shape, None)[1] / POKE for shape in self.shapes.T]
        self.matrix = np.transpose(pushes)

    def optics(self, wavefront):
        light = self.pyramid.forward(wavefront)
        image = sum(part.power for part in light) if self.modulation else light.power
        return np.reshape(image, (2 * self.size, self.samples) * 2).sum(axis=(1, 3))

    def evolve(self):
        for layer in self.layers:
            layer.evolve_until(len(self._screens) / RATE)
        phase = sum(layer.phase_for(self.wavelength) for layer in self.layers)
        return np.array(phase)[self.pupil.ravel()] * self.wavelength / (2 * np.pi)

    def expose(self, path, photons):
        wavefront = self.flat.copy()
        wavefront.electric_field[self.pupil.ravel()] = np.exp(2j * np.pi / self.wavelength * path)
        image = np.array(self.optics(wavefront))
        if photons is not None:
            image = noisy(self, image, photons)
        return image, image.ravel() / (image.sum() or 1) - self.reference

    def controller(self, **options):
        options = {"delay": DELAY, "modulation": self.modulation} | options
        return from_hcipy(self.optics, None, self.flat, self.matrix, R0, **options)


def noisy(bench, image, photons):
    """Return an image with the noise of so many photons for each subaperture."""
    total = photons * bench.pupil.sum() / bench.samples**2
    return bench.random.poisson(image * (total / image.sum())).astype(float)


def best_integrator(bench, photons, frames, judged, start):
    """Walk downhill over the share of the modes and the gain, from a `start`."""
    shares = 0.3, 0.45, 0.6, 0.75, 0.9, 1.0
    gains = 0.3, 0.4, 0.5, 0.62, 0.75, 0.9, 1.05
    tried = {}

    def error(place):
        if place not in tried:
            step = bench.integrator(shares[place[0]], gains[place[1]])
            tried[place] = bench.error(step, photons, frames, judged, ours=False)
        return tried[place]

    place = shares.index(start[0]), gains.index(start[1])
    while True:
        near = [(place[0] + i, place[1] + j) for i, j in [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0)]]
        near = [(i, j) for i, j in near if 0 <= i < len(shares) and 0 <= j < len(gains)]
        better = next((other for other in near if error(other) < error(place)), None)
        if better is None:
            return error(place), shares[place[0]], gains[place[1]]
        place = better


def errors(bench, fluxes, frames, judged):
    for photons in fluxes:
        start = (0.9, 0.75) if photons > 30 else (0.6, 0.5)
        last = range(frames - judged - 60, frames)
        (theirs, petals), share, gain = best_integrator(bench, photons, last, judged, start)
        print(
            f"{photons:g} photons: integrator {theirs:.1f} nm, petals {petals:.0f} "
            f"({share:.0%} of the modes, gain {gain})"
        )
        for predict in (False, True):
            controller = bench.controller(predict=predict)
            ours, petals = bench.error(controller.step, photons, range(frames), judged)
            loop = controller.loop
            print(
                f"  ours, {predict=}: {ours:.1f} nm ({ours / theirs - 1:+.1%}), "
                f"petals {petals:.0f}, gain {loop.gain:.2f}, optical gain {loop.optical_gain:.2f}",
                flush=True,
            )
    print(loop.registration)


def gains(bench, photons, frames):
    """Yield the optical gain as found and as it is, at r0, at half of it, and at r0 again."""
    controller = bench.controller()

    def strength(frame):
        halvings = np.interp(frame / frames, [1, 1.2, 2, 2.2], [0, 1, 1, 0])
        return 2 ** ((halvings - 0.3) * 5 / 6)

    pairs = []
    for frame, path in enumerate(
        bench.residuals(controller.step, photons, range(3 * frames), strength)
    ):
        if frame % frames >= 0.8 * frames and frame % 10 == 0:
            pairs.append((controller.loop.optical_gain, bench.true_gain(path)))
        if frame % frames == frames - 1:
            yield np.mean(pairs, axis=0)
            pairs.clear()


def speed(size, modulation):
    """Time whole frames on one core, against the dense product on as many as BLAS takes."""
    sensor = fg.ShackHartmann.annular(size, OBSCURATION, pitch=PITCH)
    random = np.random.default_rng(0)
    signals = random.normal(0, 0.02, (8, sensor.n_slopes)).astype(np.float32)
    pyramid = fg.Pyramid(sensor, modulation)
    between = np.add(pyramid.centres, [[1.3, 1.2], [3.4, 1.6], [1.0, 3.5], [3.2, 3.0]])
    shifted = fg.Pyramid(sensor, modulation, shape=(2 * size + 5,) * 2, centres=between)
    contenders = [Contender("the filter", alternating(pyramid.slopes, signals), np.nan)]
    for name, camera in [("whole pixels", pyramid), ("interpolated pixels", shifted)]:
        camera.background.report = lambda message: None  # These images are lit all over.
        images = random.poisson(100, (8, *camera.shape)).astype(np.uint16)
        contenders.append(Contender(name, alternating(camera.measure, images), np.nan))
    for iterations, predict in [(1, False), (3, False), (1, True), (3, True)]:
        solver = fg.Reconstructor(sensor, fg.VonKarman(0.18, 25.0), 0.3, iterations=iterations)
        options = {"leak": 0.1, "guard": False}  # These signals do not answer the mirror.
        mirror = Mirror.for_sensor(sensor)
        loop = PseudoOpenLoop(solver, mirror, predict=predict, optical_gain="auto", **options)
        frame = alternating(lambda frame, loop: loop.step(pyramid.slopes(frame)), signals, loop)
        contenders.append(Contender(f"{iterations=}, {predict=}", frame, np.nan))
    matrix = np.full((len(loop.commands), sensor.n_slopes), 1e-3, np.float32)
    contenders.append(Contender("dense", alternating(matrix.dot, signals), np.nan, settle=0.2))
    rows = race(contenders, 2.0)
    for row in rows:
        ratio = rows[-1]["median_us"] / row["median_us"]
        print(
            f"{row['name']}: {row['median_us']:.0f} us, {ratio:.0f} times the dense product's rate"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["errors", "gain", "speed"])
    parser.add_argument("package", nargs="?", choices=["oopao", "hcipy"], default="oopao")
    parser.add_argument("--size", type=int)
    parser.add_argument("--modulation", type=float, default=3.0)
    parser.add_argument("--spider", type=float, default=0.0, help="in subapertures")
    parser.add_argument("--photons", type=float, nargs="+", default=[250, 5])
    given = parser.parse_args()
    if given.what == "speed":
        speed(given.size or 80, given.modulation)
        return
    package = {"oopao": Oopao, "hcipy": Hcipy}[given.package]
    bench = package(given.size or 32, given.modulation, given.spider)
    if given.what == "errors":
        errors(bench, given.photons, 900, 250)
        return
    for photons in given.photons:
        for found, true in gains(bench, photons, 800):
            print(f"{photons:g} photons: found {found:.2f}, true {true:.2f}", flush=True)


if __name__ == "__main__":
    main()
