"""What each release told its users to run still runs.

tests/releases has a folder for each, with its examples and the code in its README, as they were.
A file that is the same as in the release before is left out.
"""

import json
import runpy
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

import pyshmem
import pytest

from frim_gpu import simulation
from tests.rtc.rig import until

pytestmark = pytest.mark.slow

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
SAVED = Path(__file__).parent / "data/simulation-v1"
NEEDS = {"oopao": "OOPAO", "soapy": "soapy", "specula": "specula"}
STREAMS = {name: f"{name}-{secrets.token_hex(4)}" for name in ("frim-slopes", "frim-output")}


def having(*patterns):
    """The releases that brought a new version of some files."""
    return [r for r in RELEASES if any(any(r.glob(pattern)) for pattern in patterns)]


def name_of(value):
    return getattr(value, "name", value)


@pytest.fixture
def examples(release, tmp_path, monkeypatch):
    """Work in a folder that has the whole release's files, with streams of this test's own."""
    for earlier in RELEASES[: RELEASES.index(release) + 1]:
        for path in filter(Path.is_file, earlier.iterdir()):
            text = path.read_text("utf-8")
            for default, name in STREAMS.items():
                text = text.replace(default, name)
            (tmp_path / path.name).write_text(text, "utf-8")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    for name in STREAMS.values():
        pyshmem.unlink_quiet(name)


@pytest.mark.parametrize("release", having("serve.toml"), ids=name_of)
def test_its_file_for_serve_closes_the_simulated_loop(examples, cli):
    summary = json.loads(cli("serve serve.toml --simulate --frames 150"))
    assert summary["strehl"] > 0.8


@pytest.mark.parametrize("release", having("camera.py", "mirror.py"), ids=name_of)
def test_its_camera_and_its_mirror_talk_to_serve(examples):
    def start(*arguments):
        return subprocess.Popen([sys.executable, "-u", *arguments], stdout=subprocess.PIPE)

    serve = ["-m", "frim_gpu", "serve", "serve.toml"]
    with start("camera.py") as camera, start(*serve) as server:
        try:
            until(lambda: STREAMS["frim-output"] in pyshmem.list_streams())
            with start("mirror.py") as mirror:
                line = mirror.stdout.readline()
                mirror.kill()
        finally:
            server.terminate()
            camera.kill()
    assert b"the largest command is" in line
    assert server.returncode == 0


@pytest.mark.parametrize("release", having("system.toml"), ids=name_of)
def test_its_file_for_simulate_still_describes_the_default_system(examples):
    assert simulation.Config.load("system.toml") == simulation.Config()


@pytest.mark.parametrize("release", having("readme.*"), ids=name_of)
def test_its_readme_can_be_followed(examples, cli, default_streams):
    if "--save" not in Path("readme.sh").read_text():  # The first took the user's own files.
        shutil.copytree(SAVED, examples, dirs_exist_ok=True)
    # Left alone, these two would run for ever, and for minutes.
    bounds = {"serve --simulate": "--frames 50", "bench": "--sizes 16"}
    for line in Path("readme.sh").read_text().splitlines():
        command = line.partition("#")[0].removeprefix("frim-gpu").strip()
        cli(command, bounds.get(command, ""))
    program = runpy.run_path("readme.py")
    assert program["phase"].shape == program["sensor"].nodes.shape
    assert program["phase"].std() > 0.1


@pytest.mark.parametrize("release", having("demo.py"), ids=name_of)
def test_its_demo(examples):
    demo = runpy.run_path("demo.py")
    assert demo["error"][demo["sensor"].nodes].std() < 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("release", "package"),
    [(release, name) for name in ("hcipy", *NEEDS) for release in having(f"{name}*")],
    ids=name_of,
)
def test_its_loop_in_another_package_does_as_well_as_that_packages_own(examples, package, release):
    pytest.importorskip(NEEDS.get(package, package))
    example = runpy.run_path(str(examples / f"{package}_loop.py"))
    ours, theirs = example["ours"], example["theirs"]
    if release == RELEASES[0]:  # It printed Strehl ratios, and the later ones print errors.
        assert ours > 0.95 * theirs > 0.5
    else:
        assert (ours[0] if isinstance(ours, tuple) else ours) < 1.05 * theirs[0]
