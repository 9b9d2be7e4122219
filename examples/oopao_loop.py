"""Close the loop in OOPAO, with frim-gpu and with an integrator on OOPAO's own inverse.

`python oopao_loop.py 40 800` runs 40 × 40 subapertures for long enough to try prediction too.
"""

import sys
import time

import numpy as np
from OOPAO.Atmosphere import Atmosphere
from OOPAO.calibration.CalibrationVault import CalibrationVault
from OOPAO.calibration.InteractionMatrix import InteractionMatrix
from OOPAO.DeformableMirror import DeformableMirror
from OOPAO.OPD_map import OPD_map
from OOPAO.ShackHartmann import ShackHartmann
from OOPAO.Source import Source
from OOPAO.Telescope import Telescope

from frim_gpu.adapters import from_oopao

SIZE, FRAMES = map(int, sys.argv[1:]) if __name__ == "__main__" and sys.argv[1:] else (12, 150)
JUDGED = max(100, FRAMES // 4)  # The last frames, on which the controllers are compared.

tel = Telescope(6 * SIZE, 0.2 * SIZE, samplingTime=1 / 500)
star = Source("R", magnitude=8, display_properties=False)
star * tel
atm = Atmosphere(tel, 0.15, 25, [8, 12, 22], [0.6, 0.25, 0.15], [0, 70, 160], [0, 0, 0])
atm.initializeAtmosphere(tel)
dm = DeformableMirror(tel, SIZE, mechCoupling=0.3, floating_precision=32, print_dm_properties=False)
wfs = ShackHartmann(SIZE, tel, lightRatio=0.5, shannon_sampling=True)
calibration = InteractionMatrix(star, tel, dm, wfs, np.eye(dm.nValidAct), stroke=1e-8)
screens = []
for _ in range(FRAMES):
    atm.update()
    star**atm * tel
    screens.append(OPD_map(star.OPD.copy()))
wfs.cam.photonNoise = True


def run(control, settling=50):
    """Return the RMS wavefront error in nanometres, and the microseconds of a control step."""
    wfs.cam.random_state_photon_noise = np.random.RandomState(0)
    dm.coefs = waiting = np.zeros(dm.nValidAct)
    variances, seconds = [], []
    for screen in screens[-JUDGED - settling :]:
        star**tel * screen * dm * wfs
        variances.append(np.var(star.OPD[tel.pupil > 0]))
        start = time.perf_counter()
        commands = control(waiting)
        seconds.append(time.perf_counter() - start)
        dm.coefs, waiting = waiting, commands  # A second frame of delay.
    return 1e9 * np.sqrt(np.mean(variances[-JUDGED:])), 1e6 * np.median(seconds)


def frim(**options):
    controller = from_oopao(wfs, calibration, atm, delay=2, **options)
    return lambda _: controller.step(wfs)


def integrator(gain):
    return lambda last: 0.999 * last - gain * (inverse @ wfs.signal.astype("f4"))


weak = int(np.sum(calibration.eigenValues < 0.05 * calibration.eigenValues[0]))
inverse = CalibrationVault(calibration.D, nTrunc=weak).Mtrunc.astype("f4")
theirs = min((*run(integrator(gain)), gain) for gain in (0.5, 0.65, 0.8))
ours = (*run(frim(), FRAMES), "auto")
results = {"frim-gpu": ours, "integrator": theirs}
if FRAMES >= 800:
    results["frim-gpu with prediction"] = (*run(frim(predict=True), FRAMES), "auto")
for name, (nanometres, microseconds, gain) in results.items():
    print(f"{name}: {nanometres:.1f} nm at gain {gain}, in {microseconds:.0f} us a frame")
