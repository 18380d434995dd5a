"""Values in tracked data that are not data are dropped or mended, real motion is not, and time has no direction."""

import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path

import flawed_tracks as tracks
import numpy as np
import pandas as pd
import pytest
from flawed_tracks import CLEAN, brownian, diffusion, episodes, headings, mend, swimming, unit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import Generator, default_rng

from eprflow import read_trajectory
from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import orientations
from eprflow.reading.mending import mended, stored
from eprflow.reading.stacks import ABSENT, NoOrientation, Stack

SHAPE = 300, 8
FLAWS: dict[str, Callable[[Generator, np.ndarray, np.ndarray], np.ndarray]] = {
    "none": lambda rng, x, lost: x,
    "marks": lambda rng, x, lost: np.where(lost[..., None], 0, x),
    "held": lambda rng, x, lost: tracks.held(x, lost),
    "interpolated": lambda rng, x, lost: tracks.interpolated(x, lost),
    "misplaced": tracks.misplaced,
    "ids": lambda rng, x, lost: tracks.with_swapped_ids(rng, x, 4),
    "wrapped": lambda rng, x, lost: x % 40,
}


def only_note(result: tracks.Mended) -> str:
    (note,) = result.notes
    assert note.startswith("tracks.csv: ") and "`data.mend: false` keeps the values" in note
    return note


@pytest.mark.parametrize("motion", CLEAN)
def test_real_motion_is_left_alone(motion: str) -> None:
    x = CLEAN[motion](default_rng(0), SHAPE)
    result = mend(x)
    assert not result.notes and not result.stacks[0].gaps
    np.testing.assert_array_equal(result.x, x)


@pytest.mark.slow
@pytest.mark.parametrize("motion", CLEAN)
def test_false_alarms_are_rare_and_cheap(motion: str) -> None:
    for seed in range(1, 11):
        x = CLEAN[motion](default_rng(seed), SHAPE)
        assert np.count_nonzero(mend(x).dropped != np.isnan(x[..., 0])) <= 4


@pytest.mark.parametrize("share", [0.05, 0.8])
@pytest.mark.parametrize("mark", [(0, 0), (-1, -1), (9999, 9999), (320, 240.5), (-1, None), (None, 1e300)])
@pytest.mark.parametrize("motion", ["brownian", "pixels"])
def test_marks_become_gaps(motion: str, mark: tuple[float | None, ...], share: float) -> None:
    rng = default_rng(1)
    x, lost = CLEAN[motion](rng, SHAPE), episodes(rng, SHAPE, share)
    for axis, value in enumerate(mark):
        x[lost, axis] = x[lost, axis] if value is None else value
    result = mend(x)
    np.testing.assert_array_equal(result.dropped, lost)
    assert f"{lost.sum():,} of 2,400 detections lie at exactly" in only_note(result)


@pytest.mark.parametrize("mark", [0, -1, 9999])
def test_marked_angles_become_gaps(mark: float) -> None:
    rng = default_rng(23)
    angle, lost = headings(rng, SHAPE) % (2 * np.pi), episodes(rng, SHAPE, 0.05)
    result = mend(swimming(rng, angle), unit(np.where(lost, mark, angle)))
    np.testing.assert_array_equal(result.dropped, lost)
    assert f"an angle of exactly {mark}," in only_note(result)


def test_a_large_mark_does_not_make_degrees_pass_for_radians() -> None:
    with pytest.raises(EprflowError, match="exactly 9999"):
        orientations.in_degrees(np.array([[3.5, 9999]]), Data(path="a.csv"), "a.csv")


@pytest.mark.parametrize(("spacing", "rate"), [(1, 1), (1, 0.05), (45, 0.05), (90, 0.05)])
def test_a_real_angle_of_zero_is_no_mark(spacing: int, rate: float) -> None:
    rng = default_rng(24)
    angle = headings(rng, SHAPE) if rate == 1 else tracks.tumbles(rng, SHAPE, rate)
    degrees = spacing * np.round(np.degrees(angle) / spacing) % 360
    assert not mend(swimming(rng, np.radians(degrees)), degrees[..., None], angle_unit="degrees").notes


def test_two_marks_share_a_note() -> None:
    x = brownian(default_rng(2), SHAPE)
    x[10:40, 0], x[100:103, 1] = 0, 9999
    assert "33 of 2,400" in only_note(mend(x))


def test_the_origin_is_a_mark_even_within_a_trap() -> None:
    rng = default_rng(3)
    x, lost = CLEAN["trapped"](rng, SHAPE).round(4), episodes(rng, SHAPE, 0.05)
    np.testing.assert_array_equal(mend(FLAWS["marks"](rng, x, lost)).dropped, lost)


@pytest.mark.parametrize("motion", ["brownian", "printed", "single precision", "trapped", "swimmers"])
@pytest.mark.parametrize("flaw", ["held", "interpolated"])
def test_filled_rows_become_gaps(flaw: str, motion: str) -> None:
    rng = default_rng(4)
    x, lost = CLEAN[motion](rng, SHAPE), episodes(rng, SHAPE, 0.15)
    result = mend(FLAWS[flaw](rng, x, lost).round(2 if motion == "printed" else 3).astype(x.dtype))
    assert np.count_nonzero(result.dropped != lost) <= 0.02 * lost.sum()
    assert f"{result.dropped.sum()} of 2,400" in only_note(result)
    assert diffusion(result.x) == pytest.approx(diffusion(x), rel=0.03)


@pytest.mark.parametrize("flaw", ["misplaced", "ids", "wrapped"])
@pytest.mark.parametrize("motion", ["brownian", "swimmers", "gaps"])
def test_jumps_are_cut_out(motion: str, flaw: str) -> None:
    rng = default_rng(5)
    x = CLEAN[motion](rng, SHAPE)
    result = mend(FLAWS[flaw](rng, x, episodes(rng, SHAPE, 0.03)))
    assert "The tracks were broken there" in only_note(result)
    assert diffusion(result.x) == pytest.approx(diffusion(x), rel=0.1)  # a jump of under ten steps stays


def test_a_stray_detection_goes_alone_and_a_break_costs_both_ends() -> None:
    x = CLEAN["mixture"](default_rng(6), SHAPE)
    x[50, 0] += 100
    x[200:, 1] += 100
    assert np.argwhere(mend(x).dropped).tolist() == [[50, 0], [199, 1], [200, 1]]


def test_a_long_interval_allows_a_long_step() -> None:
    frames = np.r_[:100, 400:500]
    x = CLEAN["swimmers"](default_rng(7), (500, 8))[frames]
    assert not mend(x, time=0.1 * frames).notes


@pytest.mark.parametrize(
    ("flaw", "share", "cause"),
    [("marks", 0.99, "marks a lost point"), ("held", 0.7, "holds a lost"), ("interpolated", 0.7, "interpolates")],
)
def test_too_much_to_mend_is_refused(flaw: str, share: float, cause: str) -> None:
    rng = default_rng(8)
    x = FLAWS[flaw](rng, brownian(rng, SHAPE), episodes(rng, SHAPE, share))
    with pytest.raises(EprflowError, match=f"{cause}.* cannot be trusted"):
        mend(x)


def test_interpolation_between_key_frames_is_refused() -> None:
    lost = np.broadcast_to(np.arange(300)[:, None] % 4 > 0, SHAPE)
    with pytest.raises(EprflowError, match="interpolates"):
        mend(tracks.interpolated(brownian(default_rng(9), SHAPE), lost).round(3))


@pytest.mark.parametrize("noise", [0, 0.3])
def test_one_interpolated_stretch_is_found_in_a_few_smooth_tracks(noise: float) -> None:
    rng, lost = default_rng(19), np.zeros((30, 5), bool)
    lost[10:16, 2] = True
    x = tracks.interpolated(swimming(rng, headings(rng, lost.shape), noise), lost).round(2)
    dropped = mend(x).dropped
    assert dropped[lost].all() and dropped[~lost].mean() < 0.05  # some are as straight by chance


def test_a_few_long_holds_are_counted() -> None:
    lost = np.zeros((30, 5), bool)
    lost[10:19, :3] = True
    (note,) = mend(tracks.held(brownian(default_rng(20), lost.shape), lost).round(3)).notes
    assert "stop dead in 3 places" in note


def test_particles_that_never_move_are_counted_and_kept() -> None:
    x = brownian(default_rng(10), SHAPE)
    x[:, :2] = x[0, :2]
    result = mend(x)
    assert len(result.notes) == 1 and "2 of the 8 particles never move" in result.notes[0]
    assert not result.dropped.any()


def test_a_track_that_freezes_for_good_is_counted_and_kept() -> None:
    x = brownian(default_rng(10), SHAPE)
    x[200:, 0] = x[200, 0]
    result = mend(x)
    assert len(result.notes) == 1 and "1 tracks start or end by repeating" in result.notes[0]
    assert not result.dropped.any()


def test_the_edge_of_an_undeclared_box_is_no_mark() -> None:
    result = mend((brownian(default_rng(0), (3000, 10)) % 40).round(3))
    assert "wrap round a box" in only_note(result)


@pytest.mark.parametrize("rate", [1.0, 0.1], ids=["single", "runs"])
@pytest.mark.parametrize("speed", [-1, 0, 1], ids=["backwards", "passive", "forwards"])
def test_swapped_heads_follow_the_majority_and_not_the_motion(speed: int, rate: float) -> None:
    rng = default_rng(11)
    angle, swapped = headings(rng, SHAPE), episodes(rng, SHAPE, 0.1, rate)
    x = speed * swimming(rng, angle) if speed else brownian(rng, SHAPE)
    result = mend(x, unit(angle + np.pi * swapped))
    np.testing.assert_allclose(result.g, unit(angle), atol=1e-12)
    assert f"{np.diff(swapped, axis=0).sum()} of the 2,392 turns" in only_note(result)
    in_degrees = mend(x, np.degrees(angle + np.pi * swapped)[..., None], angle_unit="degrees")
    np.testing.assert_allclose(unit(np.radians(in_degrees.g[..., 0])), unit(angle), atol=1e-12)


def test_the_head_is_followed_across_a_short_gap() -> None:
    rng = default_rng(12)
    angle, x = headings(rng, SHAPE, 0.1), brownian(rng, SHAPE)
    g = unit(angle)
    g[20:60, 0] *= -1
    x[[30, 31, 50], 0] = np.nan
    result = mend(x, g)
    np.testing.assert_allclose(result.g[~result.dropped], unit(angle)[~result.dropped])


def test_swaps_between_distant_frames_are_only_counted() -> None:
    rng = default_rng(13)
    g = unit(headings(rng, SHAPE, 0.7) + np.pi * (rng.random(SHAPE) < 0.1))
    result = mend(brownian(rng, SHAPE), g)
    assert "too far apart" in only_note(result)
    np.testing.assert_array_equal(result.g, g)


@pytest.mark.parametrize("turning", ["tumbles", "reversals", "chemotaxis", "uncorrelated", "fluctuating length"])
def test_real_turns_are_left_alone(turning: str) -> None:
    rng = default_rng(14)
    angle = {
        "tumbles": tracks.tumbles(rng, SHAPE, 0.05),
        "reversals": headings(rng, SHAPE) + np.pi * (rng.random(SHAPE) < 0.02).cumsum(0),
        "chemotaxis": np.arctan(tracks.remembered(rng.normal(size=SHAPE), 0.95)),
    }.get(turning, headings(rng, SHAPE, 5))
    g = tracks.remembered(tracks.kicks(rng, SHAPE), 0.9) * [1, 0] if turning == "fluctuating length" else unit(angle)
    assert not mend(swimming(rng, angle), g).notes


def test_real_reversals_are_kept_where_single_steps_are_too_noisy_to_show_them() -> None:
    rng = default_rng(21)
    angle = headings(rng, SHAPE, 0.1) + np.pi * (rng.random(SHAPE) < 0.02).cumsum(0)
    result = mend(swimming(rng, angle, noise=6), unit(angle))
    np.testing.assert_array_equal(result.g, unit(angle))
    assert "the motion tends to reverse with them" in result.notes[0]


def test_one_sharp_swerve_is_no_swap() -> None:
    rng = default_rng(25)
    angle = headings(rng, (12, 9), 0.1)
    angle[3:, 0] += np.radians([140, 320, 440, 490, 490, 490, 490, 490, 490])
    assert not mend(brownian(rng, angle.shape), unit(angle)).notes


@pytest.mark.parametrize("turning", ["along a line", "spinning"])
def test_half_turns_of_the_dynamics_are_no_axis(turning: str) -> None:
    rng = default_rng(22)
    angle = np.pi * (rng.random(SHAPE) < 0.05).cumsum(0)
    if turning == "spinning":
        angle = headings(rng, SHAPE) + 2.4 * np.arange(SHAPE[0])[:, None]
    assert not mend(swimming(rng, angle, noise=6), unit(angle)).notes


@pytest.mark.parametrize("form", [unit, lambda angle: angle[..., None], lambda angle: np.degrees(angle)[..., None]])
@pytest.mark.parametrize(("least", "turn"), [(0, 0.2), (-np.pi / 2, 0.2), (0, 5)])
def test_an_axis_is_no_heading(least: float, turn: float, form: Callable[[np.ndarray], np.ndarray]) -> None:
    rng = default_rng(15)
    x, g = brownian(rng, SHAPE), form((headings(rng, SHAPE, turn) % np.pi + least).round(3))
    result = mend(x, g)
    assert result.g is None and "an axis without a head" in only_note(result)
    with pytest.raises(NoOrientation, match="an axis without a head"):
        mend(x, g, orientation="angle")


def test_the_angle_of_an_ellipse_in_degrees_leaves_the_positions(tmp_path: Path) -> None:
    rng = default_rng(16)
    x, (frame, particle) = brownian(rng, SHAPE), np.indices(SHAPE)
    columns = {"frame": frame, "particle": particle, "x": x[..., 0], "y": x[..., 1]}
    columns["Angle"] = np.degrees(headings(rng, SHAPE)) % 180
    pd.DataFrame({name: values.ravel() for name, values in columns.items()}).to_csv(tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning) as notes:
        assert "g" not in read_trajectory(tmp_path / "a.csv", dt=0.1)
    assert any("an axis without a head" in str(note.message) for note in notes)


def test_infinite_orientations_raise_no_warnings() -> None:
    angles = np.array([[[0.1], [np.inf]], [[0.2], [np.inf]]])
    stack = Stack("a.npy", np.arange(2), np.zeros((2, 2, 2)), orientation=angles, gaps=True)
    with warnings.catch_warnings(action="error"):
        samples = [stack.take_frames([0]), stack.take_frames([1])]
        rules = orientations.convention(samples, Data(path="a.npy"), None, (0, 1), is_projection=False)
        assert np.isnan(orientations.as_vectors(stack, rules, samples[0], is_only_frame=False)[:, 1]).all()
        mend(np.where(np.isinf(angles), np.inf, brownian(default_rng(0), (2, 2))), angles)


@pytest.mark.parametrize("flaw", ["marks", "held", "interpolated", "misplaced", "wrapped"])
def test_many_slots_are_mended_in_bands_with_the_same_result(flaw: str, monkeypatch: pytest.MonkeyPatch) -> None:
    rng = default_rng(26)
    x = FLAWS[flaw](rng, brownian(rng, SHAPE), episodes(rng, SHAPE, 0.05))
    g = unit(headings(rng, SHAPE, 0.1) + np.pi * episodes(rng, SHAPE, 0.05))
    whole = mend(x, g, length=70)
    monkeypatch.setattr(stored, "WIDEST", 3)
    in_bands = mend(x, g, length=70)
    assert whole.dropped.any() and len(whole.notes) == 2 and in_bands.notes == whole.notes
    np.testing.assert_array_equal(in_bands.x, whole.x)
    np.testing.assert_array_equal(in_bands.g, whole.g)


def test_all_stacks_have_gaps_if_one_has() -> None:
    x = brownian(default_rng(17), SHAPE)
    x[250, 3] = 0
    stacks = mend(x, length=100).stacks
    assert all(stack.gaps and stack.ids is None for stack in stacks)
    assert np.argwhere(np.concatenate([stack.tracks for stack in stacks]) == ABSENT).tolist() == [[250, 3]]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from([name for name in CLEAN if name != "3D"]),
    st.lists(st.sampled_from(list(FLAWS)), min_size=1, max_size=2),
    st.integers(0, 2**32),
    st.integers(1, 50),
)
def test_neither_the_direction_of_time_nor_the_cuts_matter(
    motion: str, flaws: list[str], seed: int, length: int
) -> None:
    rng, shape = default_rng(seed), (100, 5)
    x, g = CLEAN[motion](rng, shape), unit(headings(rng, shape) + np.pi * episodes(rng, shape, 0.2, 0.1))
    for flaw in flaws:
        x = FLAWS[flaw](rng, x, episodes(rng, shape, 0.08))

    def outcome(direction: int, length: int) -> tuple[object, ...]:
        try:
            result = mend(x[::direction], g[::direction], length)
        except EprflowError as error:
            return (str(error),)
        return result.x[::direction], None if result.g is None else result.g[::direction], result.notes

    forwards = outcome(1, len(x))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "WINDOW_SIZE", 1)
        np.testing.assert_equal(outcome(-1, length), forwards)


@pytest.mark.slow
def test_a_long_recording_is_not_held_in_memory(tmp_path: Path) -> None:
    def stacks():
        rng = default_rng(18)
        for first in range(0, 60_000, 600):
            x = 100 + tracks.kicks(rng, (600, 100))
            x[::50, ::7] = 0
            yield Stack("long.npy", first + np.arange(600), x, gaps=True)

    tracemalloc.start()
    with pytest.warns(UserWarning, match="18,000 of 6,000,000"):
        assert sum(stack.n_frames for stack in mended(stacks(), Data(path="long.npy"), tmp_path)) == 60_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6  # the positions take 96 MB
