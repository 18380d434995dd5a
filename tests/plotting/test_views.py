"""Figures of 3D particles, of tilted boxes and of bonds."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from pages import cube, summary_of

from eprflow import EprflowError, plot
from eprflow.aggregation.maps import make_maps
from eprflow.aggregation.profiles import make_profiles
from eprflow.config.stages import Maps, Style
from eprflow.plotting import flows, particles, periodic, trap


def plotted(fields, name="epr_total", **view):
    return plot(fields, name, Figure().subplots(), **view)


def centres(axis):
    return np.concatenate([discs.get_offsets() for discs in axis.findobj(EllipseCollection)])


def swimmers(side=4, **attributes):
    """The cube as a simulation would give it."""
    fields = cube(side, gamma=1, v0=1, resolution=0, **attributes).drop_vars("bonds")
    del fields.attrs["evidence"]
    return fields.assign(v_g=fields["v_x"], div_v_g=fields["epr_system"])


@pytest.mark.parametrize("along, front", [("x", [4, 5]), ("y", [3, 2]), ("z", [2, 1])])
def test_the_nearest_particle_is_drawn_last(along, front):
    fields = cube(2, frames=1).drop_vars("bonds").isel(particle=[0, 1, 2])
    fields["x"].values = np.array([[[6.0, 4, 5], [3, 0, 2], [2, 1, 7]]])
    axis = plotted(fields, along=along)
    assert centres(axis)[-1].tolist() == front and axis.get_xlabel().startswith(f"projection along {along}")


def test_a_slice_shows_its_particles_and_the_part_of_a_vector_in_its_plane():
    axis = plotted(cube(origin=[0, 100, 0]), "v_x", along="y", thickness=2, position=103)
    assert len(centres(axis)) == 16 and axis.get_xlabel() == "slice 102.0 ≤ y < 104.0, with x to the right and z up"
    np.testing.assert_allclose(axis.collections[-1].V / axis.collections[-1].U, 0.8 / 0.6)
    assert not plotted(cube(), "v_x", thickness=0.5).collections
    for view, message in [
        ({"along": "xy"}, "'x', 'y' or 'z'"),
        ({"thickness": -1}, "positive"),
        ({"position": 1}, "needs"),
    ]:
        with pytest.raises(EprflowError, match=message):
            plotted(cube(), **view)


def test_a_bond_leaves_through_the_edge_of_a_tilted_box():
    fields = cube(2, frames=1).isel(particle=[0, 1, 2], axis=[0, 1]).assign_attrs(box=[10, 8], tilt=[3])
    fields = fields.drop_vars("bonds").assign_coords(bonds=(("bond", "end"), [[0, 1], [1, 2]]))
    fields["x"].values = np.array([[[2, 0.5], [6, 7.5], [np.nan, np.nan]]])
    (bonds,) = plotted(fields).findobj(LineCollection)
    np.testing.assert_allclose(bonds.get_segments(), [[[2, 0.5], [2.5, 0]], [[6, 7.5], [5.5, 8]]])


def test_a_slice_shows_its_section_of_an_obstacle():
    fields = cube(8, obstacles=[[8, 8, 8, 5]])
    assert [circle.radius for circle in plotted(fields, thickness=2, position=12).findobj(Circle)] == [4]
    assert not plotted(fields, thickness=1, position=14).findobj(Circle)


@pytest.mark.parametrize("slab, unit, density", [({}, "area", 1), ({"thickness": 4}, "volume", 1 / 8)])
def test_maps_give_the_density_of_the_lattice_in_the_right_unit(slab, unit, density):
    settings = Maps(grid=4, along="x", **slab)
    figure = particles.averaged(Style(), [make_maps(cube(), settings)], 0)
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), density)
    assert figure.axes[3].get_ylabel() == f"particles per unit {unit}" and "y to the right" in figure.get_suptitle()
    figure = periodic.averaged(Style(), [make_maps(swimmers(walls=["x"], tilt=[0, 0, 2]), settings)], [0])
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), np.pi / 6)


def test_the_snapshot_of_a_full_box_is_a_slice():
    assert "Projection along z" in particles.snapshot(Style(), [cube(2)], 0).get_suptitle()
    figure = particles.snapshot(Style(), [cube(5)], 0)
    assert "Slice 3.7 ≤ z < 6.3" in figure.get_suptitle() and len(centres(figure.axes[1])) == 25


def test_every_picture_of_3d_data_names_its_view():
    trapped, view = swimmers(), {"along": "y", "thickness": 4}
    del trapped.attrs["box"]
    figures = [
        trap.sweep(Style(), [trapped], [make_maps(trapped, Maps(grid=8, **view))], ["div_v_g"]),
        flows.beads(Style(), [make_maps(cube(2).isel(particle=[0, 1]), Maps(grid=8, **view))]),
        periodic.snapshot(Style(), [swimmers()], [0], **view),
        periodic.flow(Style(), [swimmers()], 0, **view),
        particles.trails(Style(), [cube()], **view),
        [*periodic.film(Style(), [swimmers()], **view)][-1],
    ]
    assert all("≤ y <" in figure.get_suptitle() for figure in figures)


def test_a_single_swimmer_and_the_attention_are_projected():
    one = swimmers().isel(particle=[0]).assign_attrs(n_particles=1)
    figure = flows.overview(Style(), [make_maps(one, Maps(grid=4, along="x"))], [one], summary_of("a"))
    assert (figure.axes[0].get_xlabel(), figure.axes[3].get_ylabel()) == ("y", "probability per unit area")
    rollout = xr.DataArray(1 + np.arange(64.0).reshape(8, 8), dims=("particle", "source"))
    figure = trap.attention(Style(), [swimmers(2).isel(sample=0).assign(attention=rollout)])
    assert "Projection along z" in figure.get_suptitle() and len(centres(figure.axes[0])) == 8 + 1


def test_a_box_with_one_phase_says_that_it_has_no_interface():
    fields = swimmers(side=7)
    profiles = make_profiles(fields.assign(div_v_g=fields["epr_total"]))
    figure = periodic.against_resolution(
        Style(), [profiles.assign_attrs(eps=0)], summary_of("a", div_v_g_over_gamma=(1, 0.1))
    )
    assert [text.get_text() for text in figure.axes[1].texts] == ["No interface\nwas found."]
