"""Which channels of a time series, and which pairs of them, carry its EPR."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from eprflow.config.stages import Style
from eprflow.plotting.panels import colour_bar
from eprflow.plotting.style import COLOURS, GREY, WIDTH, Stores, canvas, footnote, plain, remark, two_rows, zero_line

MOST_BARS = 16
NEGLIGIBLE = 0.02  # a share below which a channel alone, or the rest, gets no bar
CANCELLING = 0.1  # a negative share beyond this needs a word of explanation
LONGEST_NAME = 16  # characters
BAR_HEIGHT, MATRIX_HEIGHT = 0.15, 2.7  # inches
SHARE = "share of the EPR, in %"


def _shortened(name: str, most: int) -> str:
    """Put a name on one line. A long name loses its middle, since names often differ at their end."""
    name = " ".join(str(name).split())
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def channel_names(store: xr.Dataset, most: int = LONGEST_NAME) -> list[str]:
    """Return the channels' names as plain text of at most `most` characters.

    A channel goes by its number if the font lacks one of its letters, or if another channel has the same short name.
    """
    font, names = get_font(findfont(FontProperties())), [_shortened(name, most) for name in store.attrs["channels"]]
    legible = {name for name in names if names.count(name) == 1 and all(font.get_char_index(ord(c)) for c in name)}
    return [plain(name) if name in legible else f"channel {number}" for number, name in enumerate(names, 1)]


def _bars(axis: Axes, labels: Sequence[str], shares: np.ndarray, rest: float, title: str) -> None:
    """Draw a bar for each share. `rest` is the share that belongs to no channel, or to no pair."""
    axis.barh(range(len(shares)), 100 * shares, 0.7, color=COLOURS[0])
    if abs(rest) > NEGLIGIBLE:
        axis.barh(len(shares), 100 * rest, 0.7, color=GREY)
        labels = [*labels, "not assigned"]
    axis.set_yticks(range(len(labels)), labels)
    axis.axvline(0, color=GREY, linewidth=0.5)
    axis.set(xlabel=SHARE, title=title, ylim=(len(labels) - 0.3, -0.7))


def _channels(axis: Axes, store: xr.Dataset) -> None:
    shares, names = store["channel_share"].values, channel_names(store)
    is_all = len(shares) <= MOST_BARS
    chosen = np.arange(len(shares)) if is_all else np.argsort(-np.abs(shares))[:MOST_BARS]
    title = "Channels" if is_all else f"The {MOST_BARS} strongest of {len(shares)} channels"
    _bars(axis, [names[n] for n in chosen], shares[chosen], 1 - shares.sum(), title)


def _pairs(axis: Axes, store: xr.Dataset) -> None:
    matrix, names = store["pair_share"].values, channel_names(store)
    first, second = np.triu_indices(len(matrix))
    shares = matrix[first, second]
    offered = np.flatnonzero((first != second) | (np.abs(shares) > NEGLIGIBLE))
    chosen = offered[np.argsort(-np.abs(shares[offered]))][:MOST_BARS]
    pairs = zip(first[chosen], second[chosen], strict=True)
    labels = [f"{names[i]} alone" if i == j else f"{names[i]} & {names[j]}" for i, j in pairs]
    title = "Pairs" if len(chosen) == len(offered) else f"The {MOST_BARS} strongest pairs"
    _bars(axis, labels, shares[chosen], 1 - shares.sum(), title)


def _in_order(profile: Axes, matrix: Axes, store: xr.Dataset, style: Style) -> None:
    """Draw every channel and every pair against the channels' numbers, which shows chains and clusters."""
    count, pairs = store.sizes["channel"], 100 * store["pair_share"].values
    profile.stairs(100 * store["channel_share"].values, np.arange(count + 1) + 0.5, fill=True, color=COLOURS[0])
    zero_line(profile)
    profile.set(xlabel="channel, in the order of the data", ylabel=SHARE, title="All channels", xlim=(0.5, count + 0.5))
    top = np.abs(pairs).max() or 1.0
    edges = (0.5, count + 0.5, count + 0.5, 0.5)
    colours = matrix.imshow(pairs, style.diverging, Normalize(-top, top), extent=edges, interpolation="nearest")
    matrix.set(xlabel="channel", ylabel="channel", title="All pairs")
    colour_bar([matrix], colours, SHARE, shrink=1, aspect=22)
    profile.locator_params(axis="x", integer=True)
    matrix.locator_params(integer=True, nbins=5)


def shares(style: Style, maps: Stores) -> Figure:
    """Draw bars for the channels and the pairs. If there are too many channels, two more panels show them all."""
    store = maps[0].load()
    count = store.sizes["channel"]
    if not store.attrs["mean_epr"] > 0:
        figure, axes = canvas(1, 1, 0.6)
        axes[0, 0].set_axis_off()
        remark(axes[0, 0], "No entropy production was found, so no channel has a share of it.")
        return figure
    height = 0.85 + BAR_HEIGHT * min(count * (count + 1) // 2, MOST_BARS)
    if count <= MOST_BARS:
        figure, (axes,) = canvas(1, min(count, 2), height, WIDTH if count > 1 else WIDTH / 2)
    else:
        figure, above, below = two_rows(height, MATRIX_HEIGHT)
        axes, (profile, matrix) = above.subplots(1, 2), below.subplots(1, 2)
        _in_order(profile, matrix, store, style)
    for axis, draw in zip(axes, (_channels, _pairs), strict=False):
        draw(axis, store)
    if min(store[name].min() for name in ("channel_share", "pair_share")) < -CANCELLING:
        note = "Shares of opposite sign cancel. They arise where channels have noise in common, as mixtures do."
        footnote(figure, note)
    return figure
