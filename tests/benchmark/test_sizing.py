"""`frim-gpu bench` with a file of `serve`. No speed is asserted."""

import json
from pathlib import Path

import numpy as np
import pyshmem
import pytest

from frim_gpu.benchmark import sizing, sizing_report
from tests.centroiding.camera import camera

CAMERA = """
sensor = { scale = 3.0, camera = { reference = "ref.npy" } }
control = { gain = "auto", delay = "auto", predict = true, closed = false }
streams.output = "frim-test-mirror-in-use"
loop.record = "night.rec"
"""
STARS = """
control.gain = 1.9
sensor = { subapertures = 6, convention = "pyrtc" }
stars = [{ stream = "a", height = 9e4 }, { stream = "b", direction = [9.0, 0.0] }]
tomography = { heights = [0.0, 4e3], fractions = [2.0, 1.0] }
mirrors = [{ stream = "low" }, { stream = "high", height = 4e3 }]
"""


@pytest.mark.slow
def test_it_runs_from_pixels_and_leaves_the_real_bench_alone(cli):
    np.save("ref.npy", camera(flux=1e4) + 100)
    Path("my.toml").write_text(CAMERA)
    with pyshmem.create("frim-test-mirror-in-use", shape=(3,), auto_unlink=True) as mirror:
        said = cli("bench my.toml --rate 200 --seconds 2 -o a.json --plot a.png")
        assert mirror.count == 0
    assert not list(Path().glob("*.rec"))
    report = json.loads(Path("a.json").read_text())
    assert said.splitlines()[-1] == sizing_report.advice(report)
    assert report["deadline_us"] == 5000
    settings = [(row["backend"], row["threads"]) for row in report["results"]]
    assert settings[:2] == [("numpy", 1), ("numba", 1)]
    for row in report["results"]:
        assert 0 < row["latency_us"]["median"] <= row["latency_us"]["p99.9"]
        assert row["parts_us"]["centroids"] > 0
        assert 0 < row["frames"] < 500
    assert Path("a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_it_says_when_nothing_keeps_up(cli):
    Path("my.toml").write_text(STARS + "loop.deadline = 1e-6")
    report = json.loads(cli("bench my.toml --rate 100 --seconds 1 --backend numpy --json"))
    assert report["use"] is None
    assert report["results"][0]["late"] == 1
    assert sizing_report.advice(report).startswith("No setting keeps up with 100 Hz")


def test_more_of_the_machine_is_advised_only_if_that_pays():
    def row(threads, median, keeps_up=True):
        latency = {"median": median}
        return {"backend": "numba", "threads": threads, "latency_us": latency, "keeps_up": keeps_up}

    assert sizing._choose([row(1, 100), row(2, 95)])["threads"] == 1
    assert sizing._choose([row(1, 100), row(2, 60), row(4, 30, False)])["threads"] == 2
    assert sizing._choose([row(1, 100, False), row(2, 120)])["threads"] == 2


def test_options_that_do_not_go_together_are_refused(cli):
    Path("my.toml").write_text("[control]")
    cli.refuses("bench --rate 1000", saying="needs a CONFIG.toml")
    cli.refuses("bench my.toml --sizes 16", saying="--sizes has no use")
    cli.refuses("bench my.toml --rate 0", saying="rate")
    cli.refuses("bench absent.toml", saying="absent.toml")
