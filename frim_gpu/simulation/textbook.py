"""The usual formulas for the terms of an error budget, as Hardy's book has most of them."""

import math

import numpy as np

from frim_gpu.simulation.plant.plant import Plant
from frim_gpu.units import ARCSECOND

_FITTING, _ALIASING = 0.23, 0.07  # Rigaut, Véran and Lai (SPIE 3353, 1998).


def textbook_variances(plant: Plant, gain: float) -> dict[str, float]:
    """Return the terms that have one, in rad², for an integrator of some gain."""
    config = plant.config
    layers = config.atmosphere.layers
    pitch = min(m.actuators.influence.pitch for m in plant.mirrors if m.actuators)
    gain = min(max(gain, 1e-3), 1.0)

    def blurred(distances: list[float]) -> float:
        """Return the structure function of layers that are each moved by so much."""
        powers = (np.array(distances) / config.r0) ** (5 / 3)
        return 6.88 * float(np.average(powers, weights=[layer.fraction for layer in layers]))

    seconds = (config.sensor.delay + 1 / gain - 1) / config.rate
    terms = {
        "fitting": _FITTING * (pitch / config.r0) ** (5 / 3),
        "lag": blurred([layer.speed * seconds for layer in layers]),
    }
    sensor, *others = plant.sensors
    if others:
        return terms
    noise = np.median(sensor.spots.noise)
    propagator = 0.239 + 0.101 * math.log(len(sensor.spots.noise))
    terms["aliasing"] = _ALIASING * (sensor.star.sensor.pitch / config.r0) ** (5 / 3)
    terms["noise"] = float(propagator * noise**2 * gain / (2 - gain))
    if not (sensor.is_on_axis or sensor.is_laser):
        angle = ARCSECOND * math.hypot(*np.asarray(sensor.star.direction))
        terms["anisoplanatism"] = blurred([layer.height * angle for layer in layers])
    return terms
