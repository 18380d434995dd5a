"""From a drawer's name and the paths of its inputs to files."""

import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting.banner import Alerts, banner
from eprflow.plotting.style import RC
from eprflow.storage.atomic import replacing
from eprflow.storage.stores import open_store
from eprflow.storage.tables import read_table

PDF_DPI = 300  # at most, for rasterised layers: it keeps every PDF to a few megabytes


def _losses(model: Path) -> dict[str, Path]:
    """Return a model's table of losses by its title, and that of the network which refined the model, if any."""
    refined = model / "network" / "losses.csv"
    return {model.name: model / "losses.csv"} | ({f"{model.name}: the network": refined} if refined.exists() else {})


def _open(role: str, paths: Sequence[str]) -> Any:
    if role == "summaries":
        return read_table(paths)
    if role == "models":
        return {name: read_table([table]) for path in paths for name, table in _losses(Path(path)).items()}
    return [open_store(path) for path in paths]


def _call(drawer: str, inputs: Mapping[str, Sequence[str]], options: Mapping[str, Any], style: Style) -> Any:
    module, function = drawer.split(".")
    draw = getattr(importlib.import_module(f"eprflow.plotting.{module}"), function)
    return draw(style=style, **{role: _open(role, paths) for role, paths in inputs.items()}, **options)


def _fix_layout(figure: Figure, dpi: int) -> None:
    """Lay the figure out once for all formats. While it has any layout engine, each `savefig` draws it twice."""
    figure.set_dpi(dpi)
    FigureCanvasAgg(figure)  # it keeps its renderer, and with that the sizes of the texts
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def render_figure(
    drawer: str,
    inputs: Mapping[str, Sequence[str]],
    options: Mapping[str, Any],
    style: Style,
    paths: Sequence[str],
    alerts: Alerts | None = None,
) -> None:
    """`alerts` are shown above the figure, and a PNG file also holds them as text."""
    with mpl.rc_context(RC):
        figure = _call(drawer, inputs, options, style)
        banner(figure, alerts)
        _fix_layout(figure, style.dpi)
        described = {"Warning": " ".join(alerts.lines)} if alerts and alerts.lines else None
        for path in paths:
            pdf = path.endswith(".pdf")
            with replacing(path) as temporary:
                figure.savefig(
                    temporary,
                    dpi=min(1.5 * style.dpi, PDF_DPI) if pdf else style.dpi,
                    metadata={"CreationDate": None} if pdf else described,
                )


def render_movie(
    drawer: str, inputs: Mapping[str, Sequence[str]], style: Style, path: str, alerts: Alerts | None = None
) -> None:
    """The drawer yields its figure anew for each frame."""
    import imageio_ffmpeg  # figures do without it

    with mpl.rc_context(RC), replacing(path) as temporary:
        encoder = None
        for figure in _call(drawer, inputs, {}, style):
            if encoder is None:
                banner(figure, alerts)
            figure.set_dpi(160)
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())
            pixels = np.ascontiguousarray(pixels[: len(pixels) // 2 * 2, : pixels.shape[1] // 2 * 2, :3])
            if encoder is None:
                size = pixels.shape[1], pixels.shape[0]
                encoder = imageio_ffmpeg.write_frames(
                    str(temporary.resolve()), size, fps=20, quality=7, macro_block_size=2
                )
                encoder.send(None)
                figure.set_layout_engine("none")
            encoder.send(pixels)
        assert encoder is not None
        encoder.close()
