"""What `eprflow inspect` tells an experimenter and a simulator."""

import re

import numpy as np
import pandas as pd
import pytest
from beads import LAG, D, as_store, as_table, filmed
from observing import surveyed
from tracks import langevin_gas

from eprflow import EprflowError
from eprflow.analysing.describing import describe
from eprflow.analysing.track_lengths import track_lengths


def words(found, **attributes):
    if attributes:
        stated = found.contents.trajectory.attrs
        for key in ("time_unit", "time_unit_is_frame", "time_unit_is_timestep"):
            stated.pop(key, None)
        stated |= attributes
    return " ".join(describe(found).split())


def number_after(text, start):
    return float(re.search(re.escape(start) + r" ([\d.]*\d)", text)[1])


def test_an_experimenter_reads_of_tracks_units_and_noise(tmp_path):
    table = as_table(filmed(n=20, frames=200, noise=0.3)[0])
    is_missed = (table["particle"] == 1) & table["frame"].between(10, 48)
    has_left = (table["particle"] == 0) & (table["frame"] >= 100)
    found = surveyed(table[~is_missed & ~has_left], tmp_path, "data.skip=0", dt=str(LAG))
    text = words(found, program="TrackMate", length_unit="µm", time_unit="s")
    assert "tracks 20; the shortest has 100 frames, the median 200 and the longest 200; 1% of their frames" in text
    assert all(part in text for part in ("program TrackMate", "0.1 s apart", "lengths are in µm", "µm²/s"))
    assert text.count("D =") == 1 and number_after(text, "D =") == pytest.approx(D, rel=0.2)
    assert number_after(text, "outweighs motion blur: it is at least") == pytest.approx(0.3, rel=0.1)
    assert not any(part in text for part in ("LAMMPS", "HOOMD", "force", "per frame", "timestep", "common drift"))
    assert "rates are per frame" in words(found, time_unit_is_frame=True)
    assert "rates are per timestep" in words(found, time_unit_is_timestep=True)


def test_blur_and_a_moving_stage_are_named(tmp_path):
    text = words(surveyed(as_table(filmed(exposure=1.0, drift=2.0)[0]), tmp_path, dt=str(LAG)))
    assert number_after(text, "the exposure is at least") == pytest.approx(1, abs=0.25)
    assert number_after(text, "common drift: the particles drift together at the speed") == pytest.approx(2, rel=0.1)


def test_smooth_motion_in_a_box_has_no_diffusion_and_no_programs_commands(tmp_path):
    text = words(surveyed({key: part for key, part in langevin_gas(n=20).items() if key != "p"}, tmp_path))
    assert "there is no D, because the motion is smooth" in text and "D =" not in text
    assert "record all forces" in text and "LAMMPS" not in text and "HOOMD" not in text


def test_a_single_bead_is_described_in_two_dimensions_and_in_one(tmp_path):
    bead = as_table(filmed(n=1, frames=2000, trap=1.0)[0])
    text = words(surveyed(bead, tmp_path, dt=str(LAG)))
    assert "it has 2,000 frames; there are no gaps" in text
    assert number_after(text, "D =") == pytest.approx(D, rel=0.2)
    line = pd.DataFrame({"t": LAG * bead["frame"], "x": bead["x"]})
    assert number_after(words(surveyed(line, tmp_path, form="series")), "D =") == pytest.approx(D, rel=0.3)


def test_the_same_id_in_another_movie_is_another_track():
    movies = as_store(filmed(n=1, frames=10)[0], has_gaps=True).isel(replica=[0, 0])
    movies["x"][1, 6:] = movies["x"][1, 2] = np.nan
    tracks = track_lengths(movies.assign(track=(movies["x"].dims[:3], np.full((2, 10, 1), 7))))
    assert (tracks.frames.tolist(), tracks.gap_share) == ([10, 6], 1 / 16)


@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_velocities_that_never_change_are_no_evidence(speed, tmp_path):
    gas = langevin_gas(n=10, frames=20)
    try:
        found = surveyed(gas | {"p": speed * gas["p"][[0] * 20]}, tmp_path, "system.mass=1")
    except EprflowError as error:
        assert "velocit" in str(error)
    else:
        assert found.choice.estimator is None and "velocit" in words(found)
