"""Putting the page together. The template escapes all that it is given."""

import base64
import hashlib
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
import yaml
from markupsafe import Markup
from PIL import Image

from eprflow.checks import verdicts
from eprflow.checks.verdicts import Judged
from eprflow.config.stages import Checks, Style
from eprflow.estimates import Estimate, with_error
from eprflow.page import viewer
from eprflow.storage.stores import open_store
from eprflow.version import __version__

ASSETS = Path(__file__).with_name("assets")
SCRIPTS = ("unpacking.js", "camera.js", "drawing.js", "gestures.js", "viewer.js")
WIDEST, QUALITY = 1440, 75  # pixels, and WebP's scale
EFFORT = 2  # of WebP's encoder, from 0 to 6


class Picture(NamedTuple):
    path: str
    experiment: str | None
    caption: str


class Viewed(NamedTuple):
    """A case that the viewer offers."""

    experiment: str
    case: str
    fields: str
    clip: str  # this store need not exist


def _embedded(picture: Picture) -> dict[str, Any]:
    with Image.open(picture.path) as original:
        image, inches = original.convert("RGB"), original.width / original.info["dpi"][0]
    image.thumbnail((WIDEST, 2 * WIDEST), Image.Resampling.LANCZOS)
    image.save(encoded := io.BytesIO(), "WEBP", quality=QUALITY, method=EFFORT)
    source = f"data:image/webp;base64,{base64.b64encode(encoded.getvalue()).decode()}"
    name = Path(picture.path).stem
    return picture._asdict() | {"name": name, "source": source, "size": image.size, "inches": inches}


def _leading(results: Sequence[verdicts.Answer], pictures: Sequence[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return, by experiment, the plot of the rate against the lag that stands beside its answer."""
    by_name = {(picture["experiment"], picture["name"]): picture for picture in pictures}
    names = [answer.featured.experiment for answer in results if answer.is_cross_fitted and answer.number]
    return {name: by_name[key] for name in names if (key := (name, f"{name}_bound")) in by_name}


def _description(rows: pd.DataFrame, settings: Mapping[str, Any]) -> str:
    """Return the name of a case's data file, if it has one, and its size."""
    first = rows.iloc[0]
    data = settings.get("experiments", {}).get(first["experiment"], {}).get("data")
    source = [f"From {Path(data['path']).name}"] if data else []
    may_come_and_go = (rows["quantity"] == "evidence_increments").any()
    count = first["n_particles"] if first["n_particles"] > 1 else 0  # the ring stores its two particles as one
    parts = {"N ≤ {:,.0f}" if may_come_and_go else "N = {:,.0f}": count}
    parts |= {"φ = {:.3g}": first["phi"], "v0 = {:.3g}": first["v0"]}
    return ", ".join(source + [form.format(value) for form, value in parts.items() if value > 0])


def _cell(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    return f"{estimate.value:.6g}" if estimate.stderr == 0 and math.isfinite(estimate.value) else with_error(estimate)


def _numbers(case: Judged) -> list[list[str]]:
    """Return a table with a row for each quantity and a column for each resolution."""
    names = sorted({name for rows in case.levels.values() for name in rows})
    head = ["quantity", *(f"σ_x = {level:g}" if level else "sharp positions" for level in case.levels)]
    return [head, *([name, *(_cell(rows.get(name)) for rows in case.levels.values())] for name in names)]


def _viewer(viewed: Sequence[Viewed], cases: Sequence[Judged], style: Style) -> dict[str, Any]:
    by_name, offered = {(case.experiment, case.case): case for case in cases}, []
    for experiment, case, fields, played in viewed:
        judged, clip = by_name[experiment, case], open_store(played) if Path(played).exists() else None
        caveats, clips = [check.meaning for check in judged.findings], viewer.clips_of(open_store(fields), clip, style)
        offered.append({"name": f"{experiment}/{case}", "verdict": judged.verdict, "caveats": caveats, "clips": clips})
    return viewer.viewer_data(offered, style)


def _with_code(text: str) -> Markup:
    """Set the parts between backticks, which are keys of the config, as code."""
    parts = text.split("`")
    return Markup().join(Markup("<code>{}</code>").format(part) if n % 2 else part for n, part in enumerate(parts))


def _typeset(text: str, stressed: str = "") -> Markup:
    """Return the text with subscripts, with no line breaks within a value, and with `stressed` in bold."""
    escaped = Markup.escape(text)
    if stressed:
        escaped = escaped.replace(f" {stressed} ", Markup(" <strong>{}</strong> ").format(stressed), 1)
    for sign in map(Markup.escape, "±=<"):
        escaped = escaped.replace(" " + sign + " ", "\N{NO-BREAK SPACE}" + sign + "\N{NO-BREAK SPACE}")
    for symbol in ("σ_x", "k_B", "D_r"):
        escaped = escaped.replace(symbol, Markup("{}<sub>{}</sub>").format(*symbol.split("_")))
    return escaped


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(ASSETS), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"code": _with_code, "maths": _typeset, "capitalised": verdicts.capitalised}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template("index.html")


def page(
    summary: pd.DataFrame,
    featured: Mapping[str, str],
    pictures: Sequence[Picture],
    viewed: Sequence[Viewed],
    settings: Mapping[str, Any],
) -> str:
    """Return the page, as HTML that needs no other file.

    Parameters
    ----------
    summary
        The rows of summary.csv.
    featured
        For each experiment, the name of the case whose answer is shown.
    pictures
        The figures to embed.
    viewed
        The cases that the viewer offers.
    settings
        The whole config, which also gives the checks' tolerances and the colour maps.
    """
    cases = verdicts.judged(summary, Checks(**settings["checks"]))
    script = "\n".join((ASSETS / name).read_text(encoding="utf-8") for name in SCRIPTS)
    results, embedded = verdicts.answers(cases, featured), [_embedded(picture) for picture in pictures]
    leading = _leading(results, embedded)
    return _template().render(
        answers=results,
        leading=leading,
        cases=cases,
        descriptions={names: _description(rows, settings) for names, rows in summary.groupby(["experiment", "case"])},
        numbers=_numbers,
        pictures=[picture for picture in embedded if picture not in leading.values()],
        viewer=_viewer(viewed, cases, Style(**settings["figures"])),
        settings=yaml.safe_dump(dict(settings), default_flow_style=None, allow_unicode=True, width=100),
        version=__version__,
        style=Markup((ASSETS / "page.css").read_text(encoding="utf-8")),
        script=Markup(script),
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
