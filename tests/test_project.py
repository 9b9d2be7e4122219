"""The package is laid out as the manual says."""

import ast
import importlib
import inspect
import re
from collections import Counter
from pathlib import Path

import pytest

from frim_gpu.backends.numba import simd

ROOT = Path(__file__).parents[1]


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


@pytest.mark.parametrize("path", sorted(ROOT.glob("bench/**/*.py")), ids=lambda path: path.name)
def test_a_benchmark_imports_only_names_that_exist(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("frim_gpu"):
            module = __import__(node.module, fromlist=[alias.name for alias in node.names])
            assert all(hasattr(module, alias.name) for alias in node.names), node.module
