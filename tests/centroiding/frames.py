"""Frames with the blemishes of real ones, drawn at random, and how well they are measured."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy.spatial import KDTree

import frim_gpu as fg
from frim_gpu.centroiding.camera import CameraTable
from frim_gpu.conventions import Convention
from frim_gpu.telemetry.dataset import Source
from frim_gpu.telemetry.images import ImageSource

BLEMISHES = "warm", "sky", "bayer", "colour", "jpeg", "border", "overscan", "filled", "vignetted"
ORDERS = [(1, 0), (1, 1), (2, 0), (2, 1), (3, 0), (2, 2)]  # The powers of z and of z*.


def lattice(shape, radius, turn=0.0):
    """The lenslets within a radius, as x + iy in pitches."""
    line = np.arange(-int(1.2 * radius) - 2, int(1.2 * radius) + 3)
    second = 1j if shape == "square" else np.exp(1j * np.pi / 3)
    z = np.ravel(line + 0.5 + second * (line[:, None] + 0.5)) * np.exp(1j * np.radians(turn))
    return z[abs(z) < radius]


def light(places, shape, peak=2000.0, sigma=1.8):
    """Gaussian spots, at places from the middle of an image."""
    rows, columns = (
        np.exp(-((np.arange(n)[:, None] - (n - 1) / 2 - z) ** 2) / (2 * sigma**2))
        for n, z in zip(shape, (places.imag, places.real), strict=True)
    )
    return (rows * peak) @ columns.T


def expose(image, random, bias=100.0):
    return (random.poisson(image) + random.normal(bias, 3, image.shape)).round().astype("u2")


@dataclass
class Wavefront:
    """Tilt, focus, astigmatism, coma, trefoil and spherical, over a pupil of some radius."""

    sizes: np.ndarray
    radius: float

    def phase(self, z):
        z = z / self.radius
        terms = zip(self.sizes, ORDERS, strict=True)
        return self.radius * sum(size * z**p * z.conj() ** q for size, (p, q) in terms).real

    def shifts(self, z, step=1e-4):
        along = (self.phase(z + way) - self.phase(z - way) for way in (step, 1j * step))
        return (next(along) + 1j * next(along)) / (2 * step)


class Scene:
    """A star's frame and a lamp's, with spots that have moved by up to two lenslets."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.has = {name for name in BLEMISHES if random.random() < 0.25}
        self.shape = ("square", "hexagon")[seed % 2]
        self.pitch = random.uniform(14, 28)
        radius = random.uniform(6, 9)
        whole = lattice(self.shape, 2.5 * radius, random.uniform(-12, 12))
        if "filled" in self.has:
            self.size = tuple(int(radius * self.pitch * random.uniform(1.6, 2)) for _ in range(2))
            self.star = self.lamp = whole[abs(whole) < 2 * radius]
            radius = np.hypot(*self.size) / 2 / self.pitch
        else:
            self.size = (int((2 * radius + 6) * self.pitch),) * 2
            self.lamp = whole[abs(whole) < radius + random.choice([0, 2])]
            self.star = whole[(abs(whole) < radius) & (abs(whole) > random.choice([0, 2]))]
        if "vignetted" in self.has:
            self.star = self.star[(self.star * np.exp(6j * random.random())).real < 0.3 * radius]
        sizes = random.normal(size=(len(ORDERS), 2)) @ [1, 1j] * [1, 1, 0.5, 0.12, 0.08, 0.04]
        self.wavefront = Wavefront(sizes, radius)
        self.star = self.star[abs(self.star) < 1.1 * radius]
        self.move = random.uniform(0.3, 2)
        sizes *= self.move / abs(self.wavefront.shifts(self.star)).max()
        self.spots = self.pitch * (self.star + self.wavefront.shifts(self.star))

    def __str__(self):
        return (
            f"{self.shape} at {self.pitch:.0f} pixels, moved by {self.move:.1f}, {sorted(self.has)}"
        )

    def save(self, folder):
        """Write both images, and return their paths."""
        random = self.random
        sigma = max(self.pitch * random.uniform(0.05, 0.15), 2.0 if "bayer" in self.has else 0.9)
        peaks = random.uniform(300, 3000) * random.lognormal(0, 0.2, len(self.star))
        star = light(self.spots, self.size, peaks, sigma)
        lamp = light(self.pitch * self.lamp, self.size, 3000, max(0.7 * sigma, min(sigma, 2)))
        if "sky" in self.has:
            y, x = np.indices(self.size) / max(self.size)
            star += peaks.mean() * (
                0.5 * x + 0.3 * y + 0.4 * np.exp(-((x - 0.4) ** 2 + y**2) / 0.1)
            )
        if "warm" in self.has:
            y, x = (random.integers(0, n - 1, star.size // 400) for n in self.size)
            level = random.exponential(2 * peaks.mean(), len(y))
            star[y, x] += level
            star[y + 1, x] += 0.5 * level
            star[y, x + 1] += 0.15 * level
        images = self._camera(star), self._camera(lamp)
        return [self._write(folder / name, image) for name, image in zip("ab", images, strict=True)]

    def _camera(self, image):
        image = image.clip(0, 5e4)
        if "bayer" in self.has:
            rows, columns = np.indices(self.size) % 2
            image *= np.array([[1, 0.15], [0.15, 0.03]])[rows, columns]
        elif "colour" in self.has:
            image = image[..., None] * [0.1, 0.3, 1]
        image = expose(image + 20, self.random)
        if "border" in self.has:
            image[:5] = image[-5:] = image[:, :5] = image[:, -5:] = 4000
        return image

    def _write(self, path, image):
        if "overscan" in self.has and "border" not in self.has and path.name == "a":
            strip = expose(0.0 * image[:, :20], self.random)
            image = np.hstack([strip, image][:: self.random.choice([1, -1])])
        if "jpeg" in self.has and "bayer" not in self.has:
            path = path.with_suffix(".jpg")
            Image.fromarray((image / 16).clip(0, 255).astype("u1")).save(path, quality=90)
        else:
            np.save(path := path.with_suffix(".npy"), image)
        return path

    def error(self, folder):
        """Return the RMS error of the phase over the phase's own, or else why it was refused.

        Tilt counts only where the pupil's outline tells it.
        """
        star, lamp = self.save(folder)
        images = ImageSource(CameraTable(reference=str(lamp)))
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            try:
                dataset = Source(star, Convention(), images=images).open(stack)
            except ValueError as error:
                return str(error)
            slopes = dataset.read(0, 1)[0]
        sensor = dataset.sensor
        axis = dataset.images._axis
        middle = complex(*(np.array(self.size[::-1]) - 1) / 2)
        ends = dataset.images._places + [1, 1j] @ slopes.reshape(2, -1) * axis - middle
        tree = KDTree(np.column_stack([self.spots.real, self.spots.imag]))
        lenslets = self.star[tree.query(np.column_stack([ends.real, ends.imag]))[1]]
        offset = np.mean(lenslets - sensor.centres @ [1, 1j] * axis)

        inside = sensor.points[KDTree(sensor.centres).query(sensor.points)[0] < 0.72]
        rec = fg.Reconstructor(sensor, fg.Kolmogorov(0.05), 0.05, backend="numpy", dtype="float64")
        phase = rec.reconstruct(slopes)[sensor.nodes] / self.pitch
        phase = phase[KDTree(sensor.centres).query(sensor.points)[0] < 0.72]
        truth = self.wavefront.phase(inside @ [1, 1j] * axis + offset)
        is_tilt_known = len(self.star) > 0.9 * len(self.lamp) and "filled" not in self.has
        blind = np.column_stack([np.ones(len(inside)), inside])[:, : 1 if is_tilt_known else 3]
        wrong, right = (v - blind @ np.linalg.lstsq(blind, v)[0] for v in (phase - truth, truth))
        margin = np.array(self.size[::-1]) / 2 - self.pitch
        is_on_chip = [
            (abs(z.real) < margin[0]) & (abs(z.imag) < margin[1])
            for z in (self.spots, self.pitch * self.star)
        ]
        share = len(lenslets) / np.sum(is_on_chip[0] & is_on_chip[1])
        return wrong.std() / right.std() if share > 0.8 else 1 - share
