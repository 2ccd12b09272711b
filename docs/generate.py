"""`python docs/generate.py` writes the API reference from the docstrings, and the commands' flags from their parsers.

It also writes a tutorial as a notebook. All three are kept in the repository, so that the manual is whole unbuilt too.
"""

import argparse
import ast
import functools
import importlib
import inspect
import itertools
import json
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geojax as gj
from geojax.cli.main import COMMANDS, EXIT_CODES, parser_of

_NOTICE = "<!-- Written by docs/generate.py. Change the source, and run `make docs`. -->"
# The chapters of the API, each with the packages whose names it holds.
_CHAPTERS = {
    "Networks and files": ("network", "formats", "demo"),
    "Observation types": ("observations", "geodesy"),
    "Estimators": ("estimators",),
    "Adjustment": ("results",),
    "Monte Carlo": ("simulation",),
    "Design": ("planning",),
    "Derived quantities and gradients": ("sensitivity",),
    "Deformation": ("deformation",),
    "Transformation and collocation": ("transformation", "collocation"),
    "Order statistics": ("quality",),
    "Units": ("units",),
    "Errors": ("errors",),
}
_NOTEBOOK_START = """import os

from IPython.display import Image

if not os.path.isdir("examples"):  # Jupyter starts in the notebook's own folder
    os.chdir("../..")"""
_LISTS = ("Args:", "Attributes:", "Raises:")


def api_page() -> str:
    """Every public name, with its call and its docstring."""
    stub = ast.parse(Path(gj.__file__).with_suffix(".pyi").read_text("utf-8"))
    homes = {
        alias.name: str(line.module) for line in stub.body if isinstance(line, ast.ImportFrom) for alias in line.names
    }
    chapter_of = {package: title for title, packages in _CHAPTERS.items() for package in packages}
    chapters: dict[str, list[str]] = {title: [] for title in _CHAPTERS}
    for name, home in homes.items():
        chapters[chapter_of[home.partition(".")[0]]] += _entry(name, importlib.import_module(f"geojax.{home}"))
    blocks = ["# Python API", _NOTICE, "All that `import geojax as gj` offers. Values are in metres and radians."]
    for title, entries in chapters.items():
        blocks += [f"## {title}", *entries]
    # The units' lines make one block.
    return "\n\n".join(blocks).replace("\n```\n\n```py", "") + "\n"


def _entry(name: str, module: Any) -> Iterator[str]:
    found = getattr(module, name)
    if isinstance(found, float | gj.Quantity) or hasattr(found, "__metadata__"):
        yield from _constant(name, module)
        return
    yield f"### {name}"
    if (call := _call(f"gj.{name}", found)) and not _is_result(found):
        yield _code(call)
    yield from _prose(inspect.getdoc(found) or "")
    if inspect.isclass(found):
        yield from _members(name, found)


def _is_result(found: Any) -> bool:
    """Whether users get it from a job, and never make one."""
    return inspect.isclass(found) and (hasattr(found, "to_dict") or found in (gj.Estimates, gj.AdjustmentFunction))


def _constant(name: str, module: Any) -> Iterator[str]:
    """An assignment has no docstring at run time, so the source gives the text below it, or else the line itself."""
    source = inspect.getsource(module)
    for line, below in itertools.pairwise(ast.parse(source).body):
        if isinstance(line, ast.Assign | ast.AnnAssign) and re.match(rf"{name}\b", ast.unparse(line)):
            if isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant):
                yield f"### {name}"
                yield from _prose(inspect.cleandoc(str(below.value.value)))
            else:
                yield _code(source.splitlines()[line.lineno - 1])


def _members(name: str, kind: type) -> Iterator[str]:
    members: dict[str, Any] = {}
    for base in kind.__mro__:
        # What a public base class has is described there.
        if base is kind or (base.__module__.startswith("geojax") and base.__name__ not in gj.__all__):
            members |= {key: member for key, member in vars(base).items() if key not in members}
    for key, member in members.items():
        if key.startswith("_") and key != "__call__":
            continue
        if isinstance(member, property | functools.cached_property):
            title, text = f"{name}.{key}", member.__doc__
        elif callable(method := getattr(kind, key, None)):
            title, text = _call(f"{name}.{key}".removesuffix(".__call__"), method), method.__doc__
        else:
            continue
        if text:
            yield f"**`{title}`**"
            yield from _prose(inspect.cleandoc(text))


def _call(name: str, function: Any) -> str | None:
    """The signature with its defaults, and without annotations."""
    if inspect.isclass(function) and (issubclass(function, Exception) or "__class_getitem__" in vars(function)):
        return None
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return name + str(inspect.Signature(bare))


def _code(text: str) -> str:
    lines = [part for line in text.splitlines() for part in textwrap.wrap(line, 100, subsequent_indent="    ") or [""]]
    return "\n".join(["```py", *lines, "```"])


def _prose(docstring: str) -> Iterator[str]:
    """Google's sections as Markdown: lists of names, and code."""
    for paragraph in re.split(r"\n\n(?=\S)", docstring):
        head, _, rest = paragraph.partition("\n")
        body = textwrap.dedent(rest)
        if head in _LISTS:
            items = [" ".join(item.split()) for item in re.split(r"\n(?=\S)", body)]
            lead = [] if head == "Args:" else [f"*{head}*"]
            yield from [*lead, "\n".join(re.sub(r"^([^:]{1,80}):", r"- `\1`:", item) for item in items)]
        elif head == "Returns:":
            yield f"*Returns:* {' '.join(body.split())}"
        elif head == "Example:":
            yield _code(body)
        else:
            text, _, code = paragraph.partition("\n\n")
            yield from [text, _code(textwrap.dedent(code))] if code else [text]


def commands_page() -> str:
    """Every command with its flags. A group that an earlier command has too is only linked."""
    blocks = ["# Commands", _NOTICE]
    blocks.append("`geojax COMMAND --help` prints the same. `python -m geojax.fit` is `geojax fit`.")
    blocks.append(EXIT_CODES.capitalize() + ".")
    first_with: dict[str, str] = {}
    for name in COMMANDS:
        parser = parser_of(name, name)
        blocks += [f"## {name}", str(parser.description)]
        for group in parser._action_groups:
            rows = [_flag_row(action) for action in group._group_actions if action.dest != "help"]
            if not rows:
                continue
            table = "\n".join([f"| {group.title} | |", "|---|---|", *rows])
            first = first_with.setdefault(table, name)
            blocks.append(
                table if first == name else f"The flags for *{group.title}* are those of [{first}](#{first})."
            )
    return "\n\n".join(blocks) + "\n"


def _flag_row(action: argparse.Action) -> str:
    value = action.metavar or (",".join(map(str, action.choices)).join("{}") if action.choices else action.dest.upper())
    value = " ".join(value) if isinstance(value, tuple) else value
    value = {0: "", "*": f"{value} ...", "+": f"{value} ...", "?": f"[{value}]"}.get(action.nargs, value)
    text = (action.help or "") % vars(action)
    return f"| `{' '.join([', '.join(action.option_strings), value]).strip()}` | {text.replace('|', '&#124;')} |"


def notebook() -> str:
    """The Monte Carlo tutorial with no outputs. In place of a stored picture, a cell shows the one just saved."""
    page = (Path(__file__).parent / "tutorials/monte-carlo-study.md").read_text("utf-8")
    page = re.sub(r"```output\n.*?```\n", "", page, flags=re.DOTALL)
    page = re.sub(r"!\[.*\]\(pictures/(.*)\)", r'```python\nImage("\1", width=700)\n```', page)
    page = page.replace("\n## ", f"\n```python\n{_NOTEBOOK_START}\n```\n## ", 1)
    kinds = [{"cell_type": "markdown"}, {"cell_type": "code", "execution_count": None, "outputs": []}]
    parts = zip(itertools.cycle(kinds), re.split(r"```python\n(.*?)```", page, flags=re.DOTALL))
    cells = [kind | {"metadata": {}, "source": text.strip().splitlines(True)} for kind, text in parts if text.strip()]
    metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    return json.dumps({"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 4}, indent=1) + "\n"


PAGES = {
    "reference/api.md": api_page,
    "reference/commands.md": commands_page,
    "tutorials/monte-carlo-study.ipynb": notebook,
}

if __name__ == "__main__":
    for path, page in PAGES.items():
        (Path(__file__).parent / path).write_text(page(), "utf-8")
