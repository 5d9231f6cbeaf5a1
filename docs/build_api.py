"""Write docs/api.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path

import jaxsamp as js

SUBMODULES = ("jumps", "proposals", "bounds", "diagnostics", "constraints", "extend")
MODULES = {"js": js} | {f"js.{name}": getattr(js, name) for name in SUBMODULES}


def public(prefix):
    """Each public function and class of a module, by its full name."""
    values = {f"{prefix}.{name}": getattr(MODULES[prefix], name) for name in MODULES[prefix].__all__}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


class _Default:
    """A default that prints the same in every process."""

    def __init__(self, value):
        is_plain = isinstance(value, int | float | str | tuple | None)
        self.text = repr(value) if is_plain else f"{type(value).__name__}()"

    def __repr__(self):
        return self.text


def signature(value):
    """The parameters, without their annotations."""
    if inspect.isclass(value) and issubclass(value, BaseException | int):
        return ""
    bare = lambda p: p.replace(
        annotation=p.empty, default=p.empty if p.default is p.empty else _Default(p.default)
    )
    return str(inspect.Signature([bare(p) for p in inspect.signature(value).parameters.values()]))


def as_markdown(paragraph):
    if paragraph.startswith(">>>"):
        return f"```pycon\n{paragraph}\n```"
    title, _, body = paragraph.partition("\n")
    if title not in ("Args:", "Attributes:", "Returns:", "Raises:"):
        return paragraph
    items = re.sub(r"^    ([\w*, ]+):", r"- `\1`:", body, flags=re.M)
    return f"**{title}**\n\n" + re.sub(
        r"^    ( {4})?", lambda match: "  " if match[1] else "", items, flags=re.M
    )


def build():
    parts = [
        "# API reference",
        "Built from the docstrings by `make docs`. Examples assume `import jaxsamp as js`.",
    ]
    for prefix in MODULES:
        parts.append(f"## `{prefix}`")
        for name, value in public(prefix).items():
            parts += [f"### `{name}`", f"```py\n{name}{signature(value)}\n```"]
            parts += map(as_markdown, inspect.cleandoc(value.__doc__).split("\n\n"))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent / "api.md").write_text(build(), encoding="utf-8")
