"""Every code block of the manual runs, in an empty folder or with the files that it names."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import frim_gpu as fg
from frim_gpu.control import Mirror, mirror_model
from frim_gpu.simulation.presets import PRESETS
from frim_gpu.tomography import GuideStar, Tomography
from tests.pyramid.optics import Optics

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
FOLLOWED = "README", "tutorial", "frames"  # In a real shell, and exactly as they are written.
QUICK = "api", "control", "conventions"
SMALL = "frames = 70\ntelescope.diameter = 2.0\nsensor.subapertures = 10\n"


def blocks(name):
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[name].read_text("utf-8"), re.S | re.M)


def commands_in(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True) for line in lines]


def check_installation(words):
    """CI runs these itself, so here it is enough that what they name exists."""
    if words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[0] == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert set(re.findall(r"\w+", words[2])) <= project["optional-dependencies"].keys()
    else:
        assert words[:3] == ["python3", "-m", "venv"]


def simulated_files(cli):
    Path("my.toml").write_text(SMALL)
    cli("simulate my.toml --save . --images")
    return fits.getdata("mask.fits") > 0, fits.getdata("slopes.fits")


def given_for_commands(cli):
    mask, slopes = simulated_files(cli)
    x, y = np.split(slopes, 2, axis=1)
    fits.writeto("slopes.fits", np.stack([x, y], axis=2).reshape(len(x), -1), overwrite=True)
    np.save("slopes.npy", slopes)
    np.save("mask.npy", mask)
    np.savetxt("times.txt", np.arange(len(slopes)) / 1e3)
    rows, columns = np.nonzero(mask)
    spots = np.column_stack([0.15 * columns, 0.15 * rows, x[0], y[0]])
    np.savetxt("spots.csv", spots, "%g", ",", header="x_mm,y_mm,slope_x,slope_y", comments="")
    for name, values in {"x": x, "y": y, "mask": mask}.items():
        np.savetxt(f"{name}.csv", values, "%g", ",")


def given_for_pixels(cli):
    simulated_files(cli)
    reference = fits.getdata("reference.fits")
    image = fits.getdata("images.fits")[0]
    for name, values in {"lamp": reference, "star": image, "dark": 0 * reference + 100}.items():
        fits.writeto(f"{name}.fits", values)
    return {"reference": reference, "image": image, "radians_per_pixel": 3.1}


def given_for_serve(_):
    Path("my.toml").write_text((ROOT / "examples/serve.toml").read_text("utf-8"))
    sensor = fg.ShackHartmann.annular(16, 0.14, pitch=0.5)
    stars = [
        GuideStar(sensor, (15, 0), height=90e3, rotation=6.0),
        GuideStar(sensor, (-15, 0), height=90e3),
        GuideStar(fg.ShackHartmann([[1]], 8.0), pupil=sensor.mask),
    ]
    model = Tomography(stars, fg.VonKarman(0.15), [0, 9e3], [7, 3], backend="numpy").measurement
    mirrors = [Mirror.for_field(sensor, 0, 15), Mirror.for_field(sensor, 9e3, 15, pitch=0.8)]
    np.save("im.npy", -mirror_model.described(model, mirrors, None, True, None).slopes().toarray())


def given_for_packages(_):
    for package in ("OOPAO", "soapy", "specula"):
        pytest.importorskip(package)
    names = runpy.run_path(str(ROOT / "examples/oopao_loop.py"))
    names |= runpy.run_path(str(ROOT / "examples/hcipy_loop.py"))
    names["image"] = names["optics"](names["flat"]).power
    sensor = fg.ShackHartmann.annular(10, pitch=0.2)
    modes = fg.zernike_matrix(sensor, 20)
    np.savez("valid_sub_aps.npz", np.vstack([sensor.mask] * 2))
    np.savez("im.npz", sensor.matrix @ np.linalg.pinv(modes))
    return names


def given_for_simulation(_):
    Path("my.toml").write_text(SMALL)


def given_for_pyramid(_):
    optics = Optics()
    bumps = 0.1 * optics.bumps().T
    pokes = [(100 + optics.image(bump), 100 + optics.image(-bump)) for bump in bumps]
    reference = 100 + optics.image()
    return {"reference": reference, "image": pokes[70][0], "pokes": pokes, "amplitude": 0.1}


def given_for_report(cli):
    Path("my.toml").write_text("sensor.subapertures = 8\nloop.record = 'night.rec'\n")
    cli("serve my.toml --simulate --frames 1500")


GIVEN = {
    "commands": given_for_commands,
    "images": given_for_pixels,
    "packages": given_for_packages,
    "pixels": given_for_pixels,
    "pyramid": given_for_pyramid,
    "report": given_for_report,
    "serve": given_for_serve,
    "simulation": given_for_simulation,
}


def run_toml(text, cli):
    Path("page.toml").write_text(text)
    if "stream" in text:
        assert json.loads(cli("serve page.toml --simulate --frames 30"))["frames"] == 30
    else:
        assert "Strehl" in cli("simulate page.toml")


def run_yaml(text):
    """The examples, which tests/adapters runs, must say just what the page does."""
    yaml = pytest.importorskip("yaml")
    ((key, table),) = yaml.safe_load(text).items()
    name = {"Reconstructor": "soapy", "control": "specula"}[key]
    assert yaml.safe_load((ROOT / f"examples/{name}.yaml").read_text())[key] == table


def run_command(words, cli):
    if words[0] != "frim-gpu":
        check_installation(words)
    elif words[1] == "serve":  # Left alone, it would run for ever, or wait for a camera.
        cli(*words[1:], "--simulate --frames 30")
    else:
        cli(*words[1:])


@pytest.fixture
def small_presets(monkeypatch):
    """At their own sizes they take minutes."""
    for name, preset in PRESETS.items():
        sensor = preset.get("sensor", {}) | {"subapertures": 10}
        mirrors = [mirror | {"pitch": 4.0} for mirror in preset.get("mirrors", [])]
        small = preset | {"frames": 20, "sensor": sensor, "mirrors": mirrors}
        monkeypatch.setitem(PRESETS, name, small)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow])
        for name in PAGES
        if name not in (*FOLLOWED, "study") and blocks(name)  # tests/simulation runs that one.
    ],
)
def test_a_pages_blocks_run(name, cli, small_presets, request):
    if name not in QUICK:
        request.getfixturevalue("default_streams")
    session = (GIVEN[name](cli) if name in GIVEN else None) or {}
    for language, text in blocks(name):
        if language == "python":
            exec(text, session)
        elif language == "toml":
            run_toml(text, cli)
        elif language == "yaml":
            run_yaml(text)
        elif language == "sh":
            for words in commands_in(text):
                run_command(words, cli)
        elif language == "csv":
            Path("table.csv").write_text(text)
            cli("reconstruct table.csv --noise 0.1 -o phase.npy")
        else:
            assert language == "text"  # A diagram.


@pytest.mark.slow
@pytest.mark.parametrize("name", FOLLOWED)
def test_a_newcomer_can_follow_it_in_an_empty_folder(name, tmp_path, monkeypatch, default_streams):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    session = {}
    with ExitStack() as stack:
        background = []
        for language, text in blocks(name):
            if language == "python":
                exec(text, session)
            elif language == "toml":
                Path(text.split()[1]).write_text(text)
            elif language == "text":  # What it prints.
                continue
            elif text.endswith(" &\n"):
                background.append(stack.enter_context(subprocess.Popen(text.split()[:-1])))
                stack.callback(background[-1].kill)
            elif text.startswith("frim-gpu"):
                subprocess.run(["sh", "-e", "-c", text], check=True)
            else:
                for words in commands_in(text):
                    check_installation(words)
        for process in background:
            process.terminate()
            assert process.wait(60) == 0


@pytest.mark.parametrize("name", PAGES)
def test_a_pages_links_lead_somewhere(name):
    page = PAGES[name]
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"\W+", "-", h.lower()).strip("-") for h in headings]


def test_the_site_and_the_readme_list_every_page():
    for listing in ("README.md", "mkdocs.yml"):
        listed = re.findall(r"docs/(\w+)\.md", (ROOT / listing).read_text("utf-8"))
        assert PAGES.keys() - listed == {"README"}


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = runpy.run_path(str(ROOT / "examples/demo.py"))
    assert demo["error"][demo["sensor"].nodes].std() < 1
    assert Path("demo.png").exists()
