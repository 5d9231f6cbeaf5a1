import ast
import subprocess
import sys
from pathlib import Path

import jaxsamp as js
from docs import build_api

PACKAGE = Path(js.__file__).parent
LAYERS = [
    "core",
    "proposals",
    "bounds diagnostics jumps",
    "constraints",
    "mcmc",
    "exact",
    "importance",
    "run",
    "tempering",
    "plots",
    "workflow",
]


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


def test_public_names_and_signatures_are_pinned():
    """Lines of public_api.txt may gain keyword arguments, and may never lose anything."""
    names = {name: value for prefix in build_api.MODULES for name, value in build_api.public(prefix).items()}
    pinned = (Path(__file__).parent / "public_api.txt").read_text().splitlines()
    assert [name + build_api.signature(value) for name, value in names.items()] == pinned


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".") for alias in node.names)


def test_imports_run_one_way_and_use_only_public_jax():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in PACKAGE.glob("*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        for name in imports(path):
            assert not name.startswith("jax._src"), path
            if name.split(".")[0] == "jaxsamp":
                other = name.split(".")[1]
                assert other == own or rank[other] < rank[own], f"{path} imports {name}"


def test_importing_changes_no_setting_and_starts_no_backend():
    code = "import jax; before = dict(jax.config.values); import jaxsamp; "
    code += "assert before.items() <= jax.config.values.items(); jax.config.update('jax_num_cpu_devices', 3)"
    result = python("-c", code)
    assert not result.returncode, result.stderr


def test_the_demo_runs_without_the_extras(tmp_path):
    code = "import runpy, sys; sys.modules |= dict.fromkeys(['arviz', 'matplotlib', 'numpyro', 'blackjax']); "
    result = python("-c", code + "runpy.run_module('jaxsamp', run_name='__main__')", cwd=tmp_path)
    assert not result.returncode and "SamplingWarning" not in result.stderr, result.stderr
    assert result.stdout.count("\nConverged.") == 3
    assert "log Z -26.3" in result.stdout or "log Z -26.4" in result.stdout
    assert "tuned rate 0.50" in result.stdout or "tuned rate 0.49" in result.stdout
