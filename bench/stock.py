"""Each simulator's own stock system, with its controller as shipped and with ours by default.

python -m bench.stock [hcipy] [oopao] [soapy] [soapy_open] [soapy_laser] [soapy_mcao] [specula]
python -m bench.stock prediction

The figures are those of each package's Shack-Hartmann tutorial or example file. HCIPy's and
SPECULA's systems are at half their size. Each function returns two RMS wavefront errors in nm:
theirs, and then ours.
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np

FRAMES, SETTLING = 300, 100


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors[SETTLING:]))))


def hcipy_system():
    """Return `run(control)`, the tutorial's integrator, and the arguments of `from_hcipy`."""
    import hcipy

    diameter, lenslets, beam, wavelength = 4.0, 20, 2.5e-3, 700e-9
    grid = hcipy.make_pupil_grid(128, diameter * 16 / 15)
    outline = hcipy.make_obstructed_circular_aperture(diameter, 0.15, 4, 0.025)
    aperture = hcipy.evaluate_supersampled(outline, grid, 4)
    flat = hcipy.Wavefront(aperture, wavelength)
    small = grid.scaled(beam / diameter)
    sensor = hcipy.SquareShackHartmannWavefrontSensorOptics(small, 50, lenslets, beam)
    optics = hcipy.OpticalSystem([hcipy.Magnifier(beam / diameter), sensor])
    flux = np.bincount(np.asarray(sensor.mla_index, int) + 1, optics(flat).power)[1:]
    lit = np.zeros(sensor.mla_grid.size, bool)
    lit[: len(flux)] = flux > flux.max() / 2
    estimator = hcipy.ShackHartmannWavefrontSensorEstimator(sensor.mla_grid, sensor.mla_index, lit)
    modes = hcipy.make_disk_harmonic_basis(grid, 125, diameter, "neumann")
    mirror = hcipy.DeformableMirror(hcipy.ModeBasis([m / np.ptp(m) for m in modes], grid))

    def slopes_of(image):
        return estimator.estimate([image + 1e-10]).ravel()

    def response(actuators):
        mirror.actuators = actuators
        return slopes_of(optics(mirror(flat)).power)

    pokes = 0.01 * wavelength * np.eye(len(modes))
    matrix = np.array([response(poke) - response(-poke) for poke in pokes]).T / (2 * pokes.max())
    reference, inverse = response(0 * pokes[0]), hcipy.inverse_tikhonov(matrix, 1e-3)
    r0 = hcipy.seeing_to_fried_parameter(0.6)
    strength = hcipy.Cn_squared_from_fried_parameter(r0, 500e-9)
    air = hcipy.InfiniteAtmosphericLayer(grid, strength, 40.0, 0.314 * r0 / 5e-3, seed=1)
    screens = [air.evolve_until(t / 1000) or air.phase_for(wavelength) for t in range(FRAMES)]

    def run(control):
        random, errors = np.random.default_rng(0), []
        mirror.flatten()
        for screen in screens:
            errors.append(np.std((screen + mirror.phase_for(wavelength))[aperture > 0.5]))
            light = hcipy.Wavefront(aperture * np.exp(1j * screen), wavelength)
            image = optics(mirror(light)).power
            image[:] = random.poisson(image * 3.9e5 / 4 / image.sum())
            mirror.actuators = control(image)
        return rms(errors) * wavelength * 1e9 / (2 * np.pi)

    def integrator(image):
        return 0.99 * mirror.actuators - 0.3 * inverse @ (slopes_of(image) - reference)

    return run, integrator, (optics, estimator, flat, matrix, r0, 40.0)


def hcipy(**options):
    from frim_gpu.adapters import from_hcipy

    run, integrator, (*parts, outer_scale) = hcipy_system()
    return run(integrator), run(from_hcipy(*parts, outer_scale=outer_scale, **options).step)


def oopao_system():
    """Return `run(control)`, the tutorial's integrator, the arguments of `from_oopao`, and M2C."""
    from OOPAO.Atmosphere import Atmosphere
    from OOPAO.calibration.compute_KL_modal_basis import compute_KL_basis
    from OOPAO.calibration.InteractionMatrix import InteractionMatrix
    from OOPAO.DeformableMirror import DeformableMirror
    from OOPAO.OPD_map import OPD_map
    from OOPAO.ShackHartmann import ShackHartmann
    from OOPAO.Source import Source
    from OOPAO.Telescope import Telescope

    tel = Telescope(120, 8, samplingTime=1e-3, centralObstruction=0.1)
    star = Source("I", magnitude=8)
    star * tel
    winds, shares = [10, 12, 11, 15, 20], [0.45, 0.1, 0.1, 0.25, 0.1]
    atm = Atmosphere(tel, 0.15, 25, winds, shares, [0, 72, 144, 216, 288], [0] * 5)
    atm.initializeAtmosphere(tel)
    dm = DeformableMirror(tel, 20, mechCoupling=0.35, pitch=tel.D / 21)
    wfs = ShackHartmann(20, tel, lightRatio=0.5, shannon_sampling=True)
    wfs.set_weighted_centroiding_map(star, is_lgs=False, is_gaussian=True, fwhm_factor=[2, 2])
    m2c = compute_KL_basis(tel, atm, dm, lim=0)[:, :300]
    star**tel * wfs
    wfs.is_geometric = True
    calibration = InteractionMatrix(star, tel, dm, wfs, m2c, stroke=1e-9, single_pass=True)
    wfs.is_geometric = False
    screens = []
    for _ in range(FRAMES):
        atm.update()
        star**atm * tel
        screens.append(OPD_map(star.OPD.copy()))

    def run(control):
        dm.coefs = waiting = np.zeros(dm.nValidAct)
        errors = []
        for screen in screens:
            star**tel * screen * dm * wfs
            errors.append(np.std(star.OPD[tel.pupil > 0]))
            dm.coefs, waiting = waiting, control(wfs, waiting)
        return 1e9 * rms(errors)

    def integrator(wfs, last):
        return last - 0.4 * m2c @ (calibration.M @ wfs.signal)

    return run, integrator, (wfs, calibration, atm), m2c


def oopao(**options):
    from frim_gpu.adapters import from_oopao

    run, integrator, parts, m2c = oopao_system()
    controller = from_oopao(*parts, M2C=m2c, delay=2, **options)
    return run(integrator), run(lambda wfs, _: controller.step(wfs))


SOAPY_OURS = {"type": "Frim", "loadModule": "frim_gpu.adapters.soapy", "gain": "auto"}


def soapy_error(system, dm_gain=None, **reconstructor):
    """Return the RMS over its science directions. Soapy's integrator takes each DM's gain."""
    import soapy
    import yaml

    quick, system = {"fftwFlag": "FFTW_ESTIMATE"}, dict(system)
    camera = {"GSPosition": [0, 0], "GSMag": 8, "nxSubaps": 8, "pxlsPerSubap": 10, "subapFOV": 2.5}
    defaults = {
        "WFS": camera | quick | {"wavelength": 600e-9},
        "DM": {"closed": True},
        "Science": quick | {"FOV": 1.0, "wavelength": 1.65e-6, "pxls": 16},
    }
    for (name, default), count in zip(defaults.items(), ("nGS", "nDM", "nSci"), strict=True):
        forced = {"gain": dm_gain} if dm_gain and name == "DM" else {}
        system[name] = {k: default | own | forced for k, own in enumerate(system[name])}
        system[count] = len(system[name])
    system |= {"nIters": FRAMES, "loopTime": 0.0025, "verbosity": 0}
    system["Atmosphere"] = system["Atmosphere"] | {
        "wholeScrnSize": 1024,
        "r0": 0.16,
        "randomSeed": 1,
    }
    system["Reconstructor"] = {"type": "MVM", "svdConditioning": 0.03, "gain": 0.6} | reconstructor
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "system.yaml")).write_text(yaml.dump(system))
        sim = soapy.Sim(str(path))
    sim.aoinit()
    sim.makeIMat()
    cameras = sim.sciCams.values()
    errors = [sim.loopFrame() or [c.calc_wavefronterror() for c in cameras] for _ in range(FRAMES)]
    return rms(np.sqrt(np.mean(np.square(errors), axis=1)))


def soapy_8x8(closed=True):
    air = {"scrnNo": 4, "scrnHeights": [0, 5e3, 10e3, 15e3], "scrnStrengths": [0.5, 0.3, 0.1, 0.1]}
    air |= {"windDirs": [0, 45, 90, 135], "windSpeeds": [10, 10, 15, 20], "L0": [20] * 4}
    piezo = {"type": "FastPiezo", "nxActuators": 9, "iMatValue": 500, "closed": closed}
    return {
        "pupilSize": 100,
        "Atmosphere": air,
        "Telescope": {"telDiam": 8.0, "obsDiam": 1.1},
        "WFS": [{}],
        "DM": [{"type": "TT", "iMatValue": 0.25, "closed": closed}, piezo],
        "Science": [{"position": [0, 0]}],
    }


def soapy(closed=True):
    return soapy_error(soapy_8x8(closed)), soapy_error(soapy_8x8(closed), **SOAPY_OURS)


def soapy_open():
    return soapy(closed=False)


def soapy_laser(gains=(1.4, 1.7, 2.0)):
    system = soapy_8x8() | {"pupilSize": 128}
    del system["Atmosphere"]["L0"]
    system["DM"][1]["type"] = "Piezo"
    system["WFS"] = [{"nxSubaps": 2, "subapFOV": 2.0}, {"GSHeight": 90e3, "removeTT": True}]
    return [soapy_error(system, gain) for gain in gains], soapy_error(system, **SOAPY_OURS)


def soapy_mcao(gains=(1.1, 1.7, 2.1)):
    air = {"scrnNo": 2, "scrnHeights": [0, 10e3], "scrnStrengths": [0.5, 0.5], "L0": [100, 100]}
    piezo = {"type": "FastPiezo", "nxActuators": 9, "iMatValue": 500}
    system = {
        "pupilSize": 64,
        "Atmosphere": air | {"windDirs": [0, 90], "windSpeeds": [10, 10], "infinite": True},
        "Telescope": {"telDiam": 4.2, "obsDiam": 1.0},
        "WFS": [{"GSPosition": place} for place in ([0, 25], [-21.5, -12.5], [21.5, -12.5])],
        "DM": [piezo, piezo | {"altitude": 10e3, "diameter": 10}],
        "Science": [{"position": place} for place in ([0, 0], [20, 0], [0, 20])],
    }
    return [soapy_error(system, gain) for gain in gains], soapy_error(system, **SOAPY_OURS)


def specula_system():
    """Return `run(**blocks)`, which gives the error with a controller, and the integrator's."""
    import specula
    import yaml

    specula.init(-1, precision=1, log_level="ERROR")
    from specula.data_objects.recmat import Recmat
    from specula.simul import Simul

    folder, modes, main = tempfile.TemporaryDirectory(), 54, {"simul_params_ref": "main"}

    def block(kind, **settings):
        return {"class": kind, **settings}

    def simulate(frames, layers, magnitude=8, **blocks):
        size = {"pixel_pupil": 80, "pixel_pitch": 0.05, "time_step": 1e-3}
        lenslets = {"subap_wanted_fov": 1.2, "sensor_pxscale": 0.15, "subap_npx": 6}
        lenslets |= {"subap_on_diameter": 10, "wavelengthInNm": 750}
        ccd = {"size": [60, 60], "dt": 1e-3, "bandw": 300, "quantum_eff": 0.32}
        ccd |= {"photon_noise": "atmo" in blocks, "readout_noise": "atmo" in blocks}
        light = {"common_layer_list": ["pupilstop", *layers]}
        light |= {"atmo_layer_list": ["atmo.layer_list"]} if "atmo" in blocks else {}
        system = {
            "main": block("SimulParams", root_dir=folder.name, total_time=frames / 1e3, **size),
            "star": block("Source", polar_coordinates=[0, 0], wavelengthInNm=750),
            "pupilstop": block("Pupilstop", **main),
            "prop": block("AtmoPropagation", source_dict_ref=["star"], inputs=light, **main),
            "spot": block("LaserLaunchTelescope", spot_size=0.5),
            "sh": block("SH", laser_launch_tel_ref="spot", **lenslets),
            "ccd": block("CCD", readout_level=1.0, inputs={"in_i": "sh.out_i"}, **ccd, **main),
            **blocks,
        }
        system["main"]["add_modules"] = ["frim_gpu.adapters.specula"]
        system["star"]["magnitude"] = magnitude
        system["sh"]["inputs"] = {"in_ef": "prop.out_star_ef"}
        (path := Path(folder.name, "system.yaml")).write_text(yaml.dump(system, sort_keys=False))
        simulation = Simul(str(path), log_level="ERROR")
        simulation.run()
        return simulation.objs

    def mirror(commands, sign):
        zernikes = {"type_str": "zernike", "nmodes": modes, "npixels": 80, "obsratio": 0.1}
        return block("DM", height=0, sign=sign, inputs={"in_command": commands}, **zernikes, **main)

    finder = block("ShSubapCalibrator", subap_on_diameter=10, energy_th=0.5, output_tag="lit")
    simulate(1, [], finder=finder | {"inputs": {"in_i": "sh.out_i"}})
    slopec = block("ShSlopec", subapdata_object="lit", inputs={"in_pixels": "ccd.out_pixels"})
    pokes = block("PushPullGenerator", nmodes=modes, vect_amplitude=[50.0] * modes)
    recorder = block("ImCalibrator", nmodes=modes, im_tag="matrix")
    recorder["inputs"] = {"in_slopes": "slopec.out_slopes", "in_commands": "pokes.output"}
    parts = {"slopec": slopec, "pokes": pokes, "recorder": recorder}
    objects = simulate(2 * modes, ["dm.out_layer"], 0, dm=mirror("pokes.output", 1), **parts)
    Path(folder.name, "rec").mkdir()
    inverse = np.linalg.pinv(objects["recorder"].intmat.intmat)
    Recmat(inverse).save(str(Path(folder.name, "rec", "inverse.fits")))

    def run(**blocks):
        weather = {"seeing": 0.8, "wind_speed": [20.0], "wind_direction": [0.0]}
        blocks |= {name: block("WaveGenerator", constant=v) for name, v in weather.items()}
        air = {"L0": 40, "heights": [119.0], "Cn2": [1.0], "pixel_phasescreens": 1024}
        atmo = block("AtmoEvolution", inputs={n: f"{n}.output" for n in weather}, **air, **main)
        psf = block("PSF", wavelengthInNm=1650, nd=2, start_time=SETTLING / 1e3, **main)
        psf["inputs"] = {"in_ef": "prop.out_star_ef"}
        parts = {"atmo": atmo, "slopec": slopec, "dm": mirror("control.out_comm", -1), "psf": psf}
        strehl = simulate(FRAMES, ["dm.out_layer:-1"], **parts, **blocks)["psf"].int_sr.value
        return float(np.sqrt(-np.log(np.squeeze(strehl))) * 1650 / (2 * np.pi))

    rec = block("Modalrec", recmat_object="inverse", inputs={"in_slopes": "slopec.out_slopes"})
    control = block("Integrator", delay=2, int_gain=[0.5] * modes)
    return run, {"rec": rec, "control": control | {"inputs": {"delta_comm": "rec.out_modes"}}}


def specula(**options):
    run, integrator = specula_system()
    ours = {"class": "FrimControl", "seeing": 0.8, "L0": 40, "delay": 2, "intmat_object": "matrix"}
    ours |= {"simul_params_ref": "main", "sh_ref": "sh", "slopec_ref": "slopec"}
    ours |= {"inputs": {"in_slopes": "slopec.out_slopes"}}
    return run(**integrator), run(control=ours | options)


def prediction():
    """The two stock systems that are quick enough for the frames that a predictor needs."""
    global FRAMES, SETTLING
    FRAMES, SETTLING = 1200, 600
    for system in (oopao, specula):
        with contextlib.redirect_stdout(io.StringIO()):
            (theirs, plain), (_, predicting) = system(), system(predict=True)
        name = system.__name__
        print(f"{name}: theirs {theirs:.1f} nm, ours {plain:.1f}, predicting {predicting:.1f}")


if __name__ == "__main__" and sys.argv[1:] == ["prediction"]:
    prediction()
elif __name__ == "__main__":
    for name in sys.argv[1:] or [
        "hcipy",
        "oopao",
        "soapy",
        "soapy_open",
        "soapy_laser",
        "soapy_mcao",
        "specula",
    ]:
        with contextlib.redirect_stdout(io.StringIO()):
            theirs, ours = globals()[name]()
        theirs = np.min(theirs)  # Some give one for each gain.
        print(f"{name:12} theirs {theirs:.1f} nm, ours {ours:.1f} nm: {ours / theirs - 1:+.1%}")
