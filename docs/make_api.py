"""Rewrite api.md from the signatures and docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import koopset as ks


def signature(name: str, function: Any) -> str:
    """Without annotations and private parameters, which the docstrings make redundant."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(parameters)}"


def markdown(documented: Any) -> str:
    """A NumPy-style docstring, with its parameters as a list."""
    text = (inspect.getdoc(documented) or "").replace("``", "`")
    about, *sections = re.split(r"^(\w+)\n-{3,}\n", text, flags=re.MULTILINE)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.sub(r"^(\S.*)\n {4}", r"- `\1`: ", body, flags=re.MULTILINE)
        about += f"{title}:\n\n" + entries.replace("\n    ", "\n  ")
    return about.strip()


def members(kind: type) -> Iterator[str]:
    for name, member in inspect.getmembers(kind):
        if name.startswith("_") or hasattr(Exception, name):
            continue
        if isinstance(member, property):
            yield f"**`.{name}`**: {markdown(member)}"
        elif inspect.isroutine(member):
            yield f"**`.{signature(name, member)}`**: {markdown(member)}"


def entry(name: str, item: Any) -> Iterator[str]:
    yield f"### {name}"
    is_result = "\nAttributes\n" in inspect.getdoc(item) and item is not ks.KoopmanModel
    if not is_result and not (inspect.isclass(item) and issubclass(item, Exception)):
        yield f"`{signature(name, item)}`"
    yield markdown(item)
    if inspect.isclass(item):
        yield from members(item)


def reference() -> str:
    blocks = ["# API reference", "`python docs/make_api.py` writes this page from the docstrings."]
    for module in (ks, ks.systems, ks.control, ks.plot):
        blocks.append(f"## {module.__name__}")
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                blocks += entry(name, item)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
