"""The one builder of a loop, behind `serve`, `simulate` and the adapters."""

from collections.abc import Sequence
from typing import Any, Protocol

from frim_gpu.control.controller import PseudoOpenLoop
from frim_gpu.control.description import LoopDescription
from frim_gpu.control.estimator import Estimator
from frim_gpu.control.mirror_model import time_constants
from frim_gpu.control.supervision.noise_tuner import NoiseTuner
from frim_gpu.lenslet_array import Lenslets
from frim_gpu.priors import PRIORS
from frim_gpu.support import checks
from frim_gpu.turbulence import VonKarman


class Sensing(Protocol):
    """The sensors of a loop, and the turbulence that they look through."""

    @property
    def sensor(self) -> Lenslets:
        """The one on whose nodes the phase is."""

    @property
    def sensors(self) -> Sequence[Lenslets]:
        """The ones that give slopes."""

    @property
    def noises(self) -> Sequence[Any]:
        """Each one's in one frame, or "auto"."""

    @property
    def turbulence(self) -> VonKarman:
        """Of all the layers together."""

    def solver(self, noises: Sequence[Any], **options: Any) -> Estimator:
        """Return a solver that assumes these noises."""


def build_loop(
    description: LoopDescription,
    sensing: Sensing,
    mirror: Any = None,
    interaction: Any = None,
    *,
    matrix: Any = None,
    sizes: Sequence[int] = (),
) -> PseudoOpenLoop:
    """Return the loop for a measured `matrix`, or else as the constructor takes its mirror.

    `sizes` has the matrix's commands for each mirror, if it is of several.
    """
    if checks.flag("dense", description.dense) and matrix is None:
        raise ValueError("dense is for a mirror that is known by its interaction matrix alone")
    model_error = description.model_error
    tuner = NoiseTuner(
        sensing.sensors,
        sensing.noises,
        None if model_error is None else checks.number("model_error", model_error, 0, 1e6),
        sensing.sensor.pitch,
        sensing.turbulence.r0,
        checks.number_or_auto("gain", description.gain, 0, 2),
        description.optical_gain != 1,
    )
    prior = description.prior
    solver = sensing.solver(
        tuner.assumed(),
        prior=PRIORS[checks.choice("prior", prior, PRIORS)] if isinstance(prior, str) else prior,
        iterations=description.iterations,
        tracking=description.tracking,
        backend=description.backend,
        threads=description.threads,
    )
    options: dict[str, Any] = {
        "gain": description.gain,
        "leak": description.leak,
        "delay": description.delay,
        "stroke": description.stroke,
        "max_change": description.max_change,
        "feedback": description.feedback,
        "predict": description.predict,
        "vibration": description.vibration,
        "optical_gain": description.optical_gain,
        "offload": description.offload,
        "max_slope": description.max_slope,
        "guard": description.guard,
    }
    if matrix is None:
        loop = PseudoOpenLoop(solver, mirror, interaction=interaction, **options)
    else:
        if len(sizes) > 1:
            options["offload"] = time_constants(description.offload, sizes)
        options["dense"] = description.dense
        options["truncation"] = description.truncation
        loop = PseudoOpenLoop.from_interaction(solver, matrix, **options)
    loop.noise_tuner = tuner
    tuner.restart(solver, loop.supervisor.smoothing)
    loop.update(closed=description.closed)
    return loop
