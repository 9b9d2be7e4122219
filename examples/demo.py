"""Reconstruct one simulated 128 × 128 frame, time it, and draw it to demo.png."""

import timeit

import numpy as np

import frim_gpu as fg
from frim_gpu.simulation import Atmosphere
from frim_gpu.support import plots

NOISE = 0.5  # rad
ITERATIONS = 5  # Enough for an error within 5% of the converged one.

sensor = fg.ShackHartmann.annular(128, obscuration=1 / 3, pitch=0.25)
turbulence = fg.VonKarman(r0=0.25, outer_scale=50.0)
random = np.random.default_rng(1)
screen = Atmosphere(turbulence, sensor.nodes.shape, sensor.pitch, seed=1).phase(0.0)
truth = screen - screen[sensor.nodes].mean()
slopes = (sensor.slopes(truth) + random.normal(0, NOISE, sensor.n_slopes)).astype(np.float32)

rec = fg.Reconstructor(sensor, turbulence, noise=NOISE, iterations=ITERATIONS)
phase = rec.reconstruct(slopes)
latency = np.median(timeit.repeat(lambda: rec.reconstruct(slopes), number=1, repeat=100))

error = phase - truth
print(f"{sensor.n_slopes} slopes, {ITERATIONS} iterations from zero, on {rec.backend}")
print(f"phase   {truth[sensor.nodes].std():6.2f} rad rms")
print(f"error   {error[sensor.nodes].std():6.2f} rad rms")
print(f"latency {latency * 1e3:6.2f} ms (median)")

with plots.figure("demo.png", 13, 3.8) as figure:
    panels = {"Turbulence": truth, "Reconstruction": phase, "Error": error}
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        plots.show_map(axes, values, sensor.nodes, title, "rad", sensor.pitch)
print("saved demo.png")
