"""What the figures of beads, of time series and of a basis show and say."""

import numpy as np
import pandas as pd
import pytest
from known_fields import of_beads, of_series, rotations
from matplotlib.quiver import Quiver
from matplotlib.text import Text
from pages import summary_of_a_basis
from PIL import Image

from eprflow.aggregation.maps import make_maps
from eprflow.config.stages import Maps, Style
from eprflow.plotting import bounds, channels, checks, flows, particles
from eprflow.plotting.banner import Alerts
from eprflow.plotting.render import render_figure
from eprflow.storage.stores import write_store


def maps_of(fields):
    return [make_maps(fields, Maps(grid=36))]


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def without_epr(fields):
    """A fit that finds nothing may still leave a current, which is noise."""
    return fields.assign(epr_total=0 * fields["epr_total"], epr_system=fields["epr_total"])


def test_arrows_circle_the_beads_in_the_users_coordinates_and_a_still_bead_has_none():
    figure = flows.beads(Style(), maps_of(of_beads(1, 0.01, -2)))
    close_ups = {axis.get_title(): axis.findobj(Quiver) for axis in figure.axes}
    assert close_ups["mean 0"] == []
    for title, centre, sense in (("mean 2", 110, 1), ("mean 8", 150, -1)):
        (arrows,) = close_ups[title]
        assert (sense * ((arrows.X - centre) * arrows.V - (arrows.Y - 210) * arrows.U) > 0).all()


@pytest.mark.parametrize(
    "draw, fields",
    [
        (flows.beads, of_beads(1, 2)),
        (flows.series, of_series(*rotations(still=1))),
        (flows.series, of_series(*rotations(1))),
        (channels.shares, of_series(*rotations(1))),
        (lambda *given: particles.averaged(*given, 0.0), of_beads(*[1] * 6)),
    ],
)
def test_a_field_of_zero_is_said_in_words_and_gets_no_arrows(draw, fields):
    figure = draw(Style(), maps_of(without_epr(fields)))
    assert "No entropy production was found" in words(figure) and not figure.findobj(Quiver)


def test_the_strongest_of_many_channels_and_pairs_come_first():
    figure = channels.shares(Style(), maps_of(of_series(*rotations(1, 3, still=16))))
    (pairs,) = (axis for axis in figure.axes if "strongest pairs" in axis.get_title())
    assert [label.get_text() for label in pairs.get_yticklabels()[:2]] == ["c2 & c3", "c0 & c1"]
    np.testing.assert_allclose([bar.get_width() for bar in pairs.patches[:3]], [90, 10, 0], atol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
def test_any_names_are_drawn_as_text_that_tells_the_channels_apart(tmp_path):
    names = [r"$\frac{$", "温度", "left side, first camera, in µm", "left side, other camera, in µm", "a\nb"]
    (maps,) = maps_of(of_series(*rotations(1, 2), channels=names))
    assert channels.channel_names(maps) == [r"\$\frac{\$", "channel 2", "channel 3", "channel 4", "a b"]
    write_store(maps, store := tmp_path / "maps.zarr")
    render_figure("channels.shares", {"maps": [store]}, {}, Style(dpi=50), [f"{tmp_path}/f.png"], Alerts(["$_$"]))
    with Image.open(tmp_path / "f.png") as image:
        assert image.info["Warning"] == "$_$"


def test_the_rate_is_plotted_against_the_lag_in_units_of_time():
    summary = summary_of_a_basis("a", epr_estimate=(1.3, 0.1), whole_system=(1, 0))
    (axis,) = bounds.bound(Style(), summary).axes
    bound, estimate = (np.float64(points.lines[0].get_xydata()) for points in axis.containers)
    np.testing.assert_allclose(bound, [[0.1, 1.25], [0.2, 1.24], [0.3, 1.23], [0.4, 1.22]])
    assert estimate.tolist() == [[0, 1.3]] and "whole system" in axis.get_ylabel()


def test_common_motion_gets_a_bar_that_says_whether_it_counts():
    summary = summary_of_a_basis("a", epr_common_motion=(3, 0.1), common_motion_subtracted=(1, 0))
    assert "common motion (left out)" in words(bounds.bound(Style(), summary))


def test_the_terms_of_a_basis_add_up_beside_the_losses_of_its_network():
    terms = pd.DataFrame({"term": ["drift", "linear", "network"], "gain": [0, 2, 0.5]})
    losses = pd.DataFrame({"step": [1, 2], "loss": [0, -0.5], "held_out_loss": [0, -0.4]})
    bars, curve = checks.training(Style(), {"a": terms, "its network": losses}).axes
    assert [(bar.get_x(), bar.get_width()) for bar in bars.patches] == [(0, 2), (2, 0.5)]
    assert curve.lines[0].get_ydata().tolist() == [0, -0.5]
    assert "No term of the basis found a current" in words(checks.training(Style(), {"a": terms[:1]}))
