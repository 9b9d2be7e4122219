"""Run soapy.yaml, which names frim-gpu, and then the same system with Soapy's own integrator."""

from pathlib import Path

import numpy as np
import soapy


def residual(integrator_gain=None):
    """Return the RMS wavefront error in nanometres."""
    np.random.seed(0)  # noqa: NPY002, since Soapy draws its noise from NumPy's global generator.
    sim = soapy.Sim(str(Path(__file__).with_name("soapy.yaml")))
    if integrator_gain:
        recon, sim.config.dms[0].gain = sim.config.recon, integrator_gain
        recon.type, recon.loadModule, recon.svdConditioning = "MVM", None, 0.05
    sim.aoinit()
    sim.makeIMat()
    errors = [sim.loopFrame() or sim.sciCams[0].calc_wavefronterror() for _ in range(150)]
    return float(np.sqrt(np.mean(np.square(errors[50:]))))


ours = residual()
theirs = min((residual(gain), gain) for gain in (0.5, 0.6, 0.7))
print("\nfrim-gpu: {:.1f} nm\nintegrator: {:.1f} nm at gain {}".format(ours, *theirs))
