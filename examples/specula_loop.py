"""Calibrate specula.yaml, and run it with frim-gpu and with SPECULA's own integrator."""

import tempfile
from pathlib import Path

import numpy as np
import specula
import yaml

specula.init(-1, precision=1, log_level="ERROR")
from specula.data_objects.ifunc import IFunc  # noqa: E402, since these need `init` first.
from specula.data_objects.recmat import Recmat  # noqa: E402
from specula.simul import Simul  # noqa: E402

ACTUATORS, STEP = 13**2, 0.002
folder = tempfile.TemporaryDirectory()


def run(**changes):
    """Run the system with some blocks added, changed or removed, and return its objects."""
    changes["main_override"] = {"root_dir": folder.name, **changes.get("main_override", {})}
    (extra := Path(folder.name, "changes.yaml")).write_text(yaml.dump(changes, sort_keys=False))
    simulation = Simul(str(Path(__file__).with_name("specula.yaml")), str(extra), log_level="ERROR")
    simulation.run()
    return simulation.objs


def calibrate(frames, layers, **changes):
    quiet = {"photon_noise": False}
    light = {"inputs": {"common_layer_list": ["pupilstop", *layers]}}
    changes["remove"] = ["atmo", "control", "psf", *changes.get("remove", [])]
    length, star = {"total_time": frames * STEP}, {"magnitude": 0}
    return run(
        **changes,
        detector_override=quiet,
        prop_override=light,
        main_override=length,
        star_override=star,
    )


def residual(**changes):
    """Return the RMS wavefront error in nanometres, from the Strehl ratio."""
    strehl = float(np.squeeze(run(**changes)["psf"].int_sr.value))
    return float(np.sqrt(-np.log(strehl)) * 1650 / (2 * np.pi))


# A mirror with Gaussian influence functions, and an actuator on each corner of a subaperture.
y, x = (np.indices((72, 72)) + 0.5) / 6
pupil = np.hypot(x - 6, y - 6) < 6.2
bumps = [0.3 ** ((x[pupil] - j) ** 2 + (y[pupil] - i) ** 2) for i, j in np.ndindex(13, 13)]
Path(folder.name, "ifunc").mkdir()
IFunc(np.array(bumps), mask=1.0 * pupil).save(str(Path(folder.name, "ifunc", "mirror.fits")))

finder = {"class": "ShSubapCalibrator", "subap_on_diameter": 12, "energy_th": 0.5}
finder |= {"output_tag": "subapertures", "inputs": {"in_i": "sh.out_i"}}
calibrate(1, [], finder=finder, remove=["slopec", "dm"])

pokes = {"class": "PushPullGenerator", "nmodes": ACTUATORS, "vect_amplitude": [20.0] * ACTUATORS}
recorder = {"class": "ImCalibrator", "nmodes": ACTUATORS, "im_tag": "matrix"}
recorder["inputs"] = {"in_slopes": "slopec.out_slopes", "in_commands": "pokes.output"}
pushed = {"sign": 1, "inputs": {"in_command": "pokes.output"}}
objects = calibrate(
    2 * ACTUATORS, ["dm.out_layer"], pokes=pokes, recorder=recorder, dm_override=pushed
)
Path(folder.name, "rec").mkdir()
inverse = np.linalg.pinv(objects["recorder"].intmat.intmat, rtol=0.1)
Recmat(inverse).save(str(Path(folder.name, "rec", "inverse.fits")))


def integrator(gain):
    rec = {
        "class": "Modalrec",
        "recmat_object": "inverse",
        "inputs": {"in_slopes": "slopec.out_slopes"},
    }
    control = {"class": "Integrator", "int_gain": [gain], "n_modes": [ACTUATORS], "delay": 1}
    control["inputs"] = {"delta_comm": "rec.out_modes"}
    driven = {"inputs": {"in_command": "control.out_comm"}}
    return residual(remove=["control"], rec=rec, control=control, dm_override=driven)


ours = residual()
theirs = min((integrator(gain), gain) for gain in (0.6, 0.7, 0.8))
print("frim-gpu: {:.1f} nm\nintegrator: {:.1f} nm at gain {}".format(ours, *theirs))
