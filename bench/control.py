"""The control step's speed, and its error beside a least-squares integrator's.

python -m bench.control [speed] [bench] [flux] [auto] [tracking]
"""

import sys
import time
from itertools import product

import numpy as np

import frim_gpu as fg
from frim_gpu.benchmark import replay
from frim_gpu.benchmark.timing import Contender, alternating, race
from frim_gpu.benchmark.workload import Workload
from frim_gpu.control import Influence, Mirror, PseudoOpenLoop
from frim_gpu.simulation import Config
from frim_gpu.simulation.controllers import build_controller
from frim_gpu.simulation.telescope import build_plant
from tests.control.benches import variances

NANOMETRES = 500 / (2 * np.pi)
ASKEW = {"rotation": 7.0, "shift_x": 0.06, "shift_y": -0.04, "magnification": 1.04}
ASKEW |= {"gain_spread": 0.15, "calibration_noise": 0.002}


def latency_clock(controller):
    def clock(call):
        start = time.perf_counter()
        call()
        taken = time.perf_counter() - start
        controller.prepare()
        return taken

    return clock


def speed():
    """At n = 80, over a bare step of one CG iteration. A whole frame is the mean of 64 in a row."""
    work = Workload(fg.ShackHartmann.annular(80, 0.14), frames=2)
    sensor = work.sensor
    frames = replay.turning(*work.slopes)
    middle = 40 * (1 + 1j)
    z = (Mirror.for_sensor(sensor).centres @ [1, 1j] - middle) * 1.04 * np.exp(0.12j) + middle + 0.3
    askew = Mirror(np.column_stack([z.real, z.imag]), Influence(1.04))
    matrix = sensor.matrix[:, np.flatnonzero(sensor.nodes)] @ askew.matrix(sensor.points)

    def solver(tracking):
        return fg.Reconstructor(sensor, work.turbulence, 1, iterations=1, tracking=tracking)

    phase = np.zeros(sensor.nodes.shape, np.float32)
    field, loops = [Contender("bare step", alternating(solver(False).step, frames, phase), 0)], []
    for name, tracking, options in [
        ("CG", False, {}),
        ("tracking", True, {}),
        ("tracking, automatic gain", True, {"gain": "auto"}),
        ("tracking, predicting", True, {"predict": True, "gain": 1.0}),
    ]:
        options |= replay.UNGUARDED if options else replay.SETTINGS
        loops.append(PseudoOpenLoop.from_interaction(solver(tracking), matrix, **options))
        own = replay.for_a_predictor(frames) if "predict" in options else frames
        call = alternating(loops[-1].step, own)
        field.append(Contender(f"{name}: latency", call, 0, clock=latency_clock(loops[-1])))
        field.append(Contender(f"{name}: one frame", call, 0))
        field.append(
            Contender(f"{name}: whole frame", lambda c=call: [c() for _ in range(64)], 0, 64)
        )
    rows = race(field, 0.6, rounds=10)
    assert all(loop.closed and not loop.held for loop in loops)
    assert loops[-1].predicting
    for row in rows:
        ratio = row["median_us"] / rows[0]["median_us"]
        print(
            f"{row['name']:40}{row['median_us']:6.0f} us {ratio:6.2f}, p99 {row['p99_us']:.0f} us"
        )


def system(n, **changes):
    return Config().replace({"sensor.subapertures": n, "telescope.diameter": 0.2 * n, **changes})


def scan(plant, frames, name, settings, skip):
    """Return the least RMS error in nm over some settings of a controller, and those settings."""
    results = []
    truncation = None
    for control in settings:
        config = plant.config.replace({"control": control})
        if name != "least-squares" or truncation != control["truncation"]:
            controller = build_controller(name, plant, config)
            truncation = config.control.truncation
        else:  # Only the gain differs, so keep the matrix.
            controller.settings = config.control
            controller.commands = 0 * controller.commands
        left = variances(plant, frames, controller, delay=config.sensor.delay)
        results.append((NANOMETRES * np.sqrt(left[skip:].mean()), *control.values()))
    return f"{(best := min(results))[0]:.1f} nm at {best[1:]}"


def gains(*values):
    return [{"gain": gain} for gain in values]


def integrators(truncations, values):
    return [{"truncation": t, "integrator_gain": gain} for t in truncations for gain in values]


def bench():
    plant = build_plant(system(48, mirror=ASKEW, frames=400))
    frames = list(plant.exposures())
    print("A misregistered 48 x 48 bench:", build_controller("frim", plant).registration)
    print("  ours at the default gain:", scan(plant, frames, "frim", gains(0.7), 100))
    print("  ours:", scan(plant, frames, "frim", gains(0.85, 1.0, 1.2), 100))
    settings = integrators([0.03, 0.06, 0.12], [0.55, 0.65, 0.75])
    print("  least squares:", scan(plant, frames, "least-squares", settings, 100))


def flux():
    boiling = {"boiling": 1.0, "lifetime": 1.0}
    for photons, air, plain, theirs in [
        (1000.0, {}, (1.2, 1.4, 1.6), (0.6, 0.7, 0.8)),
        (100.0, {}, (1.1, 1.3, 1.5), (0.55, 0.65, 0.75)),
        (30.0, {}, (0.8, 1.0, 1.2), (0.5, 0.6, 0.7)),
        (10.0, {}, (0.55, 0.7, 0.9), (0.4, 0.5, 0.6)),
        (3.0, {}, (0.3, 0.4, 0.55), (0.2, 0.25, 0.3)),
        (30.0, boiling, (0.5, 0.7, 0.9), (0.3, 0.4, 0.5)),
    ]:
        plant = build_plant(
            system(20, rate=500.0, frames=2200, atmosphere=air, sensor={"photons": photons})
        )
        frames = list(plant.exposures())
        print(f"{photons:g} photons {air or ''}")
        for name, settings in {
            "least-squares": integrators([0.05, 0.1, 0.15], theirs),
            "frim": gains(*plain),
            "predictive": gains(0.3, 0.7),
        }.items():
            print(f"  {name}:", scan(plant, frames, name, settings, 1500), flush=True)


def auto():
    """With the gain and the delay on "auto", beside the best fixed gain at the true delay."""
    fixed = {
        "frim": gains(0.2, 0.3, 0.45, 0.7, 1.0, 1.3, 1.6),
        "predictive": gains(0.1, 0.2, 0.4, 0.7),
    }
    for photons, delay in product((1000.0, 30.0, 3.0), (1, 2, 3.5)):
        sensor = {"photons": photons, "delay": delay}
        plant = build_plant(system(16, rate=500.0, frames=2200, sensor=sensor, mirror=ASKEW))
        frames = list(plant.exposures())
        for name, settings in fixed.items():
            ours = scan(plant, frames, name, [{"gain": "auto", "delay": "auto"}], 1200)
            best = scan(plant, frames, name, settings, 1200)
            print(f"{photons:g} photons, delay {delay}, {name}: {ours}; {best}", flush=True)


def tracking():
    """A tracking step beside conjugate gradients, with the automatic gain."""
    for photons, rate in product((1000.0, 30.0, 3.0), (500.0, 1000.0)):
        plant = build_plant(system(20, rate=rate, frames=1000, sensor={"photons": photons}))
        frames = list(plant.exposures())
        errors = []
        for solver in ({"iterations": 3}, {"iterations": 1}, {"iterations": 1, "tracking": True}):
            config = plant.config.replace({"control": {"gain": "auto", **solver}})
            loop = build_controller("frim", plant, config)
            errors.append(NANOMETRES * np.sqrt(variances(plant, frames, loop)[500:].mean()))
        print(f"{photons:g} photons, {rate:g} Hz: 3 iterations, 1, tracking:", np.round(errors, 1))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, bench, flux, auto, tracking)}
    for name in sys.argv[1:] or parts:
        parts[name]()
