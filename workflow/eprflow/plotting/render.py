"""Opening a drawer's inputs, calling the drawer, and writing its figure or movie to a file."""

import importlib
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.animation import FFMpegWriter
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from eprflow.config.stages import Style
from eprflow.plotting.banner import Alerts, banner
from eprflow.plotting.style import RC
from eprflow.storage.atomic import replacing
from eprflow.storage.stores import open_store
from eprflow.storage.tables import read_table

MOVIE_DPI, FRAME_RATE = 160, 20
ENCODING = ["-crf", "15", "-pix_fmt", "yuv420p"]  # a high quality, in the format of pixels that browsers play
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


def _finish(figure: Figure, alerts: Alerts | None, dpi: int) -> None:
    """Add any alerts, and fix the layout. With a layout engine, each `savefig` would draw the figure twice."""
    banner(figure, alerts)
    figure.set_dpi(dpi)
    FigureCanvasAgg(figure)  # this canvas keeps its renderer, which caches the sizes of the texts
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
    """Draw one figure, and save it.

    Parameters
    ----------
    drawer
        The module and the function within this package, such as "trap.sweep".
    inputs
        For each of the drawer's arguments, the paths of the stores, tables or models that it gets opened.
    options
        The drawer's other arguments.
    style
        The colour maps, and the dots per inch.
    paths
        The PNG and PDF files to write.
    alerts
        Warnings to show above the figure. A PNG file also holds them as text.
    """
    with mpl.rc_context(RC):
        figure = _call(drawer, inputs, options, style)
        _finish(figure, alerts, style.dpi)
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
    drawer: str,
    inputs: Mapping[str, Sequence[str]],
    style: Style,
    path: str,
    alerts: Alerts | None = None,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Encode an MP4 file from a drawer that yields its figure for each frame. The rest is as in `render_figure`."""
    import imageio_ffmpeg  # only movies need it

    with mpl.rc_context(RC | {"animation.ffmpeg_path": imageio_ffmpeg.get_ffmpeg_exe()}), replacing(path) as temporary:
        frames = _call(drawer, inputs, options or {}, style)
        figure, writer = next(frames), FFMpegWriter(FRAME_RATE, "h264", extra_args=ENCODING)
        _finish(figure, alerts, MOVIE_DPI)
        with writer.saving(figure, temporary.resolve(), MOVIE_DPI):
            for _ in itertools.chain([figure], frames):
                writer.grab_frame()
