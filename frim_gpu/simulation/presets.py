"""The built-in systems, as changes to the defaults."""

import cmath
import math
from typing import Any

# The Mauna Kea profile of pyTomoAO's KAPA: fraction, speed, direction and height.
_PROFILE = [
    dict(zip(("fraction", "speed", "direction", "height"), layer, strict=True))
    for layer in [
        (0.456, 5.6, 190.0, 0.0),
        (0.130, 5.8, 255.0, 500.0),
        (0.044, 6.3, 270.0, 1000.0),
        (0.051, 7.6, 350.0, 2000.0),
        (0.117, 13.3, 17.0, 4000.0),
        (0.093, 19.1, 29.0, 8000.0),
        (0.111, 12.1, 66.0, 16000.0),
    ]
]

# The presets show the limits of the geometry, so their lasers are points and their stars bright.
_LASER: dict[str, Any] = {"height": 90e3, "width": 0.0}
_BRIGHT: dict[str, Any] = {"photons": 1e7}


def _ring(count: int, radius: float, **star: Any) -> list[dict[str, Any]]:
    places = (cmath.rect(radius, 2 * math.pi * k / count) for k in range(count))
    return [{"x": round(z.real, 3), "y": round(z.imag, 3), **star} for z in places]


def _asterism(count: int, radius: float) -> list[dict[str, Any]]:
    """Return a ring of sodium lasers, and a natural star on axis for tip and tilt."""
    return [*_ring(count, radius, **_LASER), {"subapertures": 2, **_BRIGHT}]


def _mirrors(*pairs: tuple[float, float]) -> list[dict[str, float]]:
    return [{"height": height, "pitch": pitch} for height, pitch in pairs]


# MAVIS's and MORFEO's lasers and mirrors are from TIPTOP, and the turns from SPECULA's MORFEO.
_TURNED = [
    star | {"rotation": turn}
    for star, turn in zip(_ring(6, 45.0, **_LASER), [6.2, 14.2, -6.2] * 2, strict=True)
]

PRESETS: dict[str, dict[str, Any]] = {
    "vlt": {},
    "elt": {
        "wavelength": 2.2e-6,
        "telescope": {"diameter": 39.0, "obscuration": 0.28, "spiders": 6, "spider_width": 0.3},
        "sensor": {"subapertures": 80, "photons": 500.0},
    },
    "kapa": {
        "wavelength": 2.2e-6,
        "field": 30.0,
        "telescope": {"diameter": 10.0, "obscuration": 0.26},
        "atmosphere": {"r0": 0.186, "outer_scale": 30.0, "layers": _PROFILE},
        "sensor": {"subapertures": 20},
        "stars": _asterism(4, 7.6),
    },
    "elt-lasers": {
        "frames": 150,
        "wavelength": 2.2e-6,
        "field": 50.0,
        "telescope": {"diameter": 39.0, "obscuration": 0.28},
        "atmosphere": {"r0": 0.155, "layers": _PROFILE},
        "sensor": {"subapertures": 74, "photons": 500.0},
        "stars": _asterism(6, 34.0),
        "control": {"controllers": ["frim", "least-squares"]},
    },
    "mavis": {
        "frames": 200,
        "wavelength": 550e-9,
        "field": 15.0,
        "atmosphere": {"r0": 0.126, "layers": _PROFILE},
        "stars": _ring(8, 17.5, **_LASER) + _ring(3, 20.0, subapertures=1, **_BRIGHT),
        "mirrors": _mirrors((0.0, 0.21), (6e3, 0.25), (13.5e3, 0.32)),
        "control": {"controllers": ["frim"]},
    },
    "morfeo": {
        "frames": 150,
        "wavelength": 2.2e-6,
        "field": 30.0,
        "telescope": {"diameter": 39.0, "obscuration": 0.28},
        "atmosphere": {"r0": 0.155, "layers": _PROFILE},
        "sensor": {"subapertures": 68, "photons": 500.0},
        "stars": _TURNED + _ring(3, 55.0, subapertures=1, **_BRIGHT),
        "mirrors": _mirrors((600.0, 0.5), (6.5e3, 1.4), (17.5e3, 1.4)),
        "control": {"controllers": ["frim"]},
    },
}
