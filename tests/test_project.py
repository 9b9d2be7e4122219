"""The manual's examples run, and the package is laid out as the manual says."""

import ast
import importlib
import inspect
import os
import re
import runpy
import subprocess
import sys
import tomllib
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest

from frim_gpu import simulation
from frim_gpu.backends.numba import simd
from frim_gpu.rtc.config import ServeConfig

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FOLLOWED = [ROOT / "README.md", ROOT / "docs/tutorial.md"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem == "tomography")) for page in PAGES],
    ids=lambda page: page.name,
)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page not in FOLLOWED:
        exec("\n".join(blocks(page, "python")), {})
    for values in map(tomllib.loads, blocks(page, "toml")):
        values.pop("sweep", None)
        preset = simulation.Config.preset(values.pop("preset", "vlt"))
        ServeConfig.parse(values) if values.keys() & {"streams", "tomography"} else preset.replace(
            values
        )
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor else []
        assert not anchor or anchor in [re.sub(r"\W+", "-", h.lower()).strip("-") for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", FOLLOWED, ids=lambda page: page.name)
def test_a_newcomer_can_follow_it_in_an_empty_folder(page, tmp_path, monkeypatch, default_streams):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    session = {}
    with ExitStack() as stack:
        background = []
        for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.S):
            if language == "python":
                exec(text, session)
            elif language == "toml":
                Path(text.split()[1]).write_text(text)
            elif text.endswith(" &\n"):
                background.append(stack.enter_context(subprocess.Popen(text.split()[:-1])))
                stack.callback(background[-1].kill)
            elif not re.search("^(pip|make) ", text, re.M):  # Those are for a clone. CI runs them.
                subprocess.run(["sh", "-e", "-c", text], check=True)
        assert [process.wait(60) for process in background] == [0] * len(background)


def test_the_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = runpy.run_path(str(ROOT / "examples/demo.py"))
    assert demo["error"][demo["sensor"].nodes].std() < 1
    assert Path("demo.png").exists()


def table_rows(name):
    lines = (ROOT / "docs" / name).read_text("utf-8").splitlines()
    return [line.split("|")[1:] for line in lines if line.startswith("| ")]


def test_the_public_names_are_those_of_the_manual():
    for module, names, *_ in table_rows("api.md")[1:]:
        exported = importlib.import_module(module.strip(" `")).__all__
        assert sorted(exported) == sorted(re.findall(r"`(\w+)`", names))


def test_no_gpl_package_is_imported():
    for path in (ROOT / "frim_gpu").rglob("*.py"):
        source = path.read_text("utf-8")
        assert not re.search(
            r"^\s*(import|from) (OOPAO|soapy|pyrtc|aotools)\b", source, re.M | re.I
        )


def test_no_two_classes_share_a_name():
    sources = (path.read_text("utf-8") for path in (ROOT / "frim_gpu").rglob("*.py"))
    names = Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_imports_point_down():
    rows = [row for row in table_rows("architecture.md") if row[0].strip().isdigit()]
    floor = {name: int(row[0]) for row in rows for name in re.findall(r"`(\w+)", row[1])}
    for path in (ROOT / "frim_gpu").rglob("*.py"):
        room = path.relative_to(ROOT / "frim_gpu").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if room[0] != "_" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("frim_gpu"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert target == "__version__" or floor[target] <= floor[room], (path, target)


def test_numbas_cache_is_keyed_by_every_file_that_lends_the_kernels_a_constant():
    lenders = set()
    for path in (ROOT / "frim_gpu/backends/numba").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("frim_gpu"):
                module = importlib.import_module(node.module)
                for name in (alias.name for alias in node.names):
                    if name.isupper():
                        lenders.add(module)
                    elif inspect.ismodule(whole := getattr(module, name, None)):
                        lenders.add(whole)
    assert len(lenders) > 8
    assert {Path(module.__file__) for module in lenders} <= set(simd.sources())
