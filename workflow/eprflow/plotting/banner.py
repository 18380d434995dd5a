"""A band across the top of a figure, so that a warning stays with the figure when it is copied."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.transforms import Affine2D

from eprflow.plotting.style import plain

RED, SLATE = "#b2182b", "#4d5866"
LINE_HEIGHT, MARGIN = 0.15, 0.07  # inches
CHARACTERS_PER_INCH = 13.5


class Alerts(NamedTuple):
    failures: Sequence[str]  # any failure makes the band red
    cautions: Sequence[str] = ()

    @property
    def lines(self) -> list[str]:
        return [*self.failures, *self.cautions]


def banner(figure: Figure, alerts: Alerts | None) -> None:
    """Write any alerts above the figure, which grows taller so that nothing is covered."""
    if not (alerts and alerts.lines):
        return
    width, height = figure.get_size_inches()
    lines = [line for alert in alerts.lines for line in textwrap.wrap(alert, int(CHARACTERS_PER_INCH * width))]
    total = height + len(lines) * LINE_HEIGHT + 2 * MARGIN
    below = height / total
    figure.set_size_inches(width, total)
    engine: Any = figure.get_layout_engine()
    engine.set(rect=(0, 0, 1, below))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    # The layout leaves room for a title and a legend, but puts them at the very top.
    lowered = Affine2D().translate(0, below - 1) + figure.transFigure
    for text in figure.texts:
        text.set_transform(lowered)
    for legend in figure.legends:
        legend.set_bbox_to_anchor((0, 0, 1, below))
    colour = RED if alerts.failures else SLATE
    band = Rectangle((0, below), 1, 1 - below, transform=figure.transFigure, color=colour, in_layout=False)
    figure.add_artist(band)
    options: Any = {"color": "white", "weight": "bold", "ha": "center", "va": "center", "in_layout": False}
    figure.text(0.5, (1 + below) / 2, plain("\n".join(lines)), **options)
