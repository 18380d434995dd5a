"""A survey as a commented config."""

from collections.abc import Iterator
from typing import Any

import yaml

from eprflow.analysing.contents import Inferred
from eprflow.analysing.request import full_key
from eprflow.analysing.survey import Survey

HEADER = """\
# Written by `eprflow analyse`. Edit it and run the same command again, or `snakemake --cores 2` in this directory:
# only what depends on the edit is redone. The manual's page on configuration explains every key.
"""
DIGITS = 5
SECTIONS = ("data", "system")  # these come first


def _text(value: Any) -> str:
    """On one line, and quoted wherever YAML would read it otherwise."""
    value = float(f"{value:.{DIGITS}g}") if isinstance(value, _Measured) else value
    style = '"' if isinstance(value, str) and not value.isprintable() else None
    listed = yaml.safe_dump([value], default_flow_style=True, default_style=style, width=2**30, allow_unicode=True)
    return listed.strip()[1:-1]


class _Measured(float):
    """A number that is written with only as many digits as matter."""


def _lines(tree: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, node in sorted(tree.items(), key=lambda item: item[0] not in SECTIONS):
        if isinstance(node, Inferred):
            yield f"{indent}{_text(key)}: {_text(node.value)}" + (f" # {node.reason}" if node.reason else "")
        else:
            yield f"{indent}{_text(key)}:"
            yield from _lines(node, indent + "  ")


def config_text(found: Survey) -> str:
    entries = {"data.path": Inferred(found.request.path, "")}
    for key, (value, reason) in found.inferred.items():
        entries[key] = Inferred(_Measured(value) if isinstance(value, float) else value, reason)
    entries |= {key: Inferred(value, "stated") for key, value in found.request.stated.items()}
    tree: dict[str, Any] = {}
    for key, entry in entries.items():
        *sections, name = full_key(key).split(".")
        branch = tree
        for section in sections:
            if not isinstance(branch.get(section), dict):
                branch[section] = {}
            branch = branch[section]
        branch[name] = entry
    return HEADER + "\n".join(["", *_lines(tree), ""])
