"""The manual's examples run, and the package is laid out as the manual says."""

import ast
import importlib
import re
import runpy
import tomllib
from pathlib import Path

import pytest

from frim_gpu import simulation
from frim_gpu.rtc.config import Config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    for values in map(tomllib.loads, blocks(page, "toml")):
        values.pop("sweep", None)
        (Config if "streams" in values else simulation.Config).parse(values)
    for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists()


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


def test_imports_point_down():
    rows = [row for row in table_rows("architecture.md") if row[0].strip().isdigit()]
    floor = {name: int(row[0]) for row in rows for name in re.findall(r"`(\w+)", row[1])}
    for path in (ROOT / "frim_gpu").rglob("*.py"):
        room = path.relative_to(ROOT / "frim_gpu").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if room[0] != "_" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("frim_gpu"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert target == "__version__" or floor[target] <= floor[room], (path, target)
