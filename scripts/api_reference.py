"""Writes docs/api.md from the docstrings of the public names."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import dolfinx_signlod
from dolfinx_signlod import analysis, problems

TARGET = Path(__file__).parents[1] / "docs" / "api.md"


def signature(function: Any) -> str:
    """Return the arguments of a function as they are written, without their types."""
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    for argument in [*arguments.args, *arguments.kwonlyargs]:
        argument.annotation = None
    return "(" + re.sub(r"^(self|cls)(, )?", "", ast.unparse(arguments)) + ")"


def markdown(item: Any) -> str:
    """Turn a Google docstring into Markdown."""
    text = re.sub(r"^(\w+):\n", r"*\1*\n\n", inspect.getdoc(item) or "", flags=re.M)
    text = re.sub(r"^    (\w+)(?: \(.*?\))?: ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^(?:    (    )?)(?=\S)", lambda m: "  " if m[1] else "", text, flags=re.M)


def describe(name: str, item: Any) -> Iterator[str]:
    """Yield the sections for a function or a class."""
    if inspect.isfunction(item):
        yield f"### `{name}{signature(item)}`\n\n{markdown(item)}"
        return
    made_by_users = "Args:" in item.__doc__
    yield f"### `{name}{signature(item.__init__) if made_by_users else ''}`\n\n{markdown(item)}"
    for member_name, member in vars(item).items():
        if member_name.startswith("_"):
            continue
        if isinstance(member, property | cached_property):
            yield f"#### `{name}.{member_name}`\n\n{markdown(member)}"
        elif inspect.isroutine(member := getattr(item, member_name)):
            yield f"#### `{name}.{member_name}{signature(member)}`\n\n{markdown(member)}"


def reference() -> str:
    """Return the whole page."""
    sections = ["# API reference\n\nWritten from the docstrings by `scripts/api_reference.py`."]
    for module in (dolfinx_signlod, analysis, problems):
        sections.append(f"## `{module.__name__}`\n\n{markdown(module)}")
        for name in sorted(module.__all__, key=lambda name: name not in ("LODSpace", "Solution")):
            sections += describe(name, getattr(module, name))
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    TARGET.write_text(reference())
