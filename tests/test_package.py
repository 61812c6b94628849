"""The package as a whole: its layers, its public names, its extras and its demo."""

import ast
import importlib
import importlib.util
import sys
from pathlib import Path

import pytest

import mgadmm_jax as mg
from mgadmm_jax.__main__ import main

ROOT = Path(mg.__file__).parent
LAYERS = """base interpreter operators prox smooth problem linsys admm results newton
    working_sets driver many models extend verification estimators cvxpy_backend plot
    command_line"""


def test_imports_point_up_the_layers():
    order = LAYERS.split()
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        if parts[0].startswith("_"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert order.index(target) <= order.index(parts[0]), f"{path} imports {target}"


@pytest.mark.parametrize(
    "name",
    [
        "",
        ".extend",
        ".models",
        ".operators",
        ".prox",
        ".smooth",
        ".estimators",
        ".plot",
        ".cvxpy_backend",
    ],
)
def test_every_public_name_has_a_docstring_and_is_in_the_api_page(name):
    module, page = (
        importlib.import_module("mgadmm_jax" + name),
        (ROOT.parent / "docs/api.md").read_text(),
    )
    for public in module.__all__:
        assert getattr(module, public).__doc__
        assert f"`{public}" in page or f".{public}`" in page, public


@pytest.mark.parametrize(
    ("module", "package", "extra"),
    [
        ("plot", "matplotlib", "plot"),
        ("cvxpy_backend", "cvxpy", "cvxpy"),
        ("estimators", "sklearn", "sklearn"),
    ],
)
def test_a_missing_extra_names_the_install_command(monkeypatch, module, package, extra):
    for loaded in [
        name for name in sys.modules if name.startswith((package, f"mgadmm_jax.{module}"))
    ]:
        monkeypatch.delitem(sys.modules, loaded)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        importlib.import_module(f"mgadmm_jax.{module}")


def test_the_demo_solves_every_model_and_names_the_device(capsys):
    assert main() == 0
    output = capsys.readouterr().out
    assert output.count("SOLVED") == 13
    assert " on " in output.splitlines()[0]
