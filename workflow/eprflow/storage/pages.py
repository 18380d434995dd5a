"""Plain HTML pages for the report. All content is escaped."""

import html
from typing import Any

import pandas as pd
import yaml

CSS = (
    "body{font:14px sans-serif;margin:2em}table{border-collapse:collapse}"
    "td,th{border:0;border-bottom:1px solid #ddd;padding:.3em .8em;text-align:left}"
)


def _page(title: str, body: str) -> str:
    title = html.escape(title)
    return f'<!doctype html><meta charset="utf-8"><title>{title}</title><style>{CSS}</style><h1>{title}</h1>{body}'


def table(title: str, frame: pd.DataFrame) -> str:
    return _page(title, frame.to_html(index=False, na_rep="", border=0, float_format="{:.4g}".format, escape=True))


def settings(values: dict[str, Any]) -> str:
    return _page("Settings", f"<pre>{html.escape(yaml.safe_dump(values, default_flow_style=None))}</pre>")
