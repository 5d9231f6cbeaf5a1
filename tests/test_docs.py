"""The examples in the README, the manual, the docstrings and the notebooks all run."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import nbclient
import nbformat
import numpy as np
import pytest

import jaxsamp as js
from docs import build_api

pytestmark = pytest.mark.usefixtures("unoptimized")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [importlib.import_module(found.name) for found in pkgutil.walk_packages(js.__path__, "jaxsamp.")]
DOCSTRINGS = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]
read = lambda path: path.read_text(encoding="utf-8")
examples = lambda page: re.findall(r"^```python\n(.*?)^```", read(page), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_page(page, capsys):
    """Blocks marked `py` are fragments, such as those that need a second host."""
    namespace = {"__name__": __name__}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert "Not converged" not in capsys.readouterr().out


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_docstring(test):
    test.globs = {"jax": jax, "jnp": jnp, "np": np, "js": js}
    assert not doctest.DocTestRunner().run(test).failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path):
    notebook = nbclient.execute(nbformat.read(path, 4), kernel_name="python3")
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
    assert path.stat().st_size < 300_000


def test_links_lead_somewhere():
    anchor = lambda title: re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
    for page in PAGES:
        for name, section in re.findall(r"\]\((?!http)([\w./]*)#?([\w-]*)\)", read(page)):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            assert not section or section in map(anchor, re.findall(r"^#+ (.*)", read(target), re.M)), (
                page,
                section,
            )


def test_the_api_reference_and_the_status_table_are_current():
    assert read(ROOT / "docs/api.md") == build_api.build(), "Run `make docs`."
    assert all(f"| {code.value} | `{code.name}` |" in read(ROOT / "docs/errors.md") for code in js.Status)
