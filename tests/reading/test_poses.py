"""Tables of body parts, from DeepLabCut, SLEAP, Anipose and SimBA."""

import numpy as np
import pandas as pd
import pytest
from tracker_files import ANIMALS, FRAMES, animals, body, deeplabcut, sleap_analysis, sleap_project, to_hdf

from eprflow import EprflowError, read_trajectory
from eprflow.reading.trackers import poses

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, G = animals()
PARTS = body(X, G)


def assert_holds(path, x=X, g=G, **options):
    trajectory = read_trajectory(path, **options)
    np.testing.assert_allclose(trajectory["x"][0], x, atol=1e-4)
    np.testing.assert_allclose(trajectory["g"][0], g, atol=1e-4)
    return trajectory


def saved(table, tmp_path, **options):
    table.to_csv(tmp_path / "t", **options)
    return tmp_path / "t"


def side_by_side(form, rating, parts=PARTS):
    return pd.DataFrame(
        {
            form.format(animal=animal, part=part, name=name): values
            for animal in range(next(iter(parts.values())).shape[1])
            for part, x in parts.items()
            for name, values in [*zip("xyz", x[:, animal].T, strict=False), (rating, 0.9)]
        }
    )


def sleap_table():
    frame, track = np.indices((FRAMES, ANIMALS)).reshape(2, -1)
    table = side_by_side("{part}.{name}", "score", {part: x.reshape(-1, 1, 2) for part, x in PARTS.items()})
    table["head.score"], table["thorax.score"] = 0.1, np.nan
    return table.assign(track=[f"track_{number}" for number in track], frame_idx=frame)


@pytest.mark.parametrize(
    "names",
    [
        "x y vel_x vel_y force_x force_y",
        "pos_x pos_y dir_x dir_y",
        "POSITION_X POSITION_Y ELLIPSE_X0 ELLIPSE_Y0",
        "centroid_x centroid_y bbox_x bbox_y",
        "xHead yHead tHead xTail yTail xBody yBody",
        "Location_Center_X Location_Center_Y AreaShape_Center_X AreaShape_Center_Y",
        "x y head_x head_y tail_x tail_y",
        "centroid_x centroid_y head_x head_y tail_x tail_y",
        "frame_idx id pos.x pos.y vel.x vel.y",
        "time trap_x trap_y stage_x stage_y",
        "time trap_x trap_y trap_error bead_x bead_y bead_error",
        "frame id center_x center_y center_score",
    ],
)
def test_ordinary_vectors_are_no_body_parts(names):
    assert not poses.are_poses(names.split())


@pytest.mark.parametrize(
    "form, rating",
    [
        ("{part}_{animal}_{name}", "p"),
        ("Animal_{animal}_{part}_{name}", "p"),
        ("mouse{animal}_{part}_{name}", "likelihood"),
        ("track_{animal}.{part}.{name}", "score"),
    ],
)
@pytest.mark.slow
def test_animals_side_by_side_are_not_averaged_together(form, rating, tmp_path):
    assert_holds(saved(side_by_side(form, rating), tmp_path))


def test_the_sides_of_one_animal_are_not_taken_for_animals(tmp_path):
    x, g = animals(n=1, dimension=3)
    parts = body(x, g) | {"left_ear": x + 1, "right_ear": x - 1, "left_paw": x + 2, "right_paw": x - 2}
    table = side_by_side("{part}_{name}", "error", parts).assign(fnum=np.arange(FRAMES) + 7)
    assert assert_holds(saved(table, tmp_path, index=False), x, g)["time"][0] == 7


def test_other_vectors_beside_the_body_parts_do_not_enter_the_mean(tmp_path):
    x, g = animals(n=1)
    others = dict.fromkeys(["food", "head_vel", "abdomen_vel", "head_acc", "abdomen_acc"], g)
    assert_holds(saved(side_by_side("{part}_{name}", "size", body(x, g) | others), tmp_path), x, g)


def test_animals_without_names_are_refused(tmp_path):
    with pytest.raises(EprflowError, match="several columns hold 'head"):
        read_trajectory(saved(deeplabcut(PARTS).droplevel("individuals", axis=1), tmp_path))


@pytest.mark.slow
def test_sleaps_scores_hide_nothing_and_other_columns_are_passed_on(tmp_path):
    table = sleap_table().assign(time=lambda rows: rows.frame_idx / 4)
    trajectory = assert_holds(saved(table, tmp_path, index=False))
    assert trajectory["time"][1] == 0.25 and trajectory.attrs["program"] == "SLEAP"
    videos = pd.concat([table.assign(video="a"), table.assign(video="b")])
    assert read_trajectory(saved(videos, tmp_path, index=False)).sizes["replica"] == 2


def test_the_columns_of_a_body_part_can_be_named(tmp_path):
    path = saved(sleap_table(), tmp_path, index=False)
    for positions in ("head", "head.x head.y"):
        trajectory = read_trajectory(path, positions=positions, time="frame_idx")
        np.testing.assert_allclose(trajectory["x"][0], PARTS["head"], atol=1e-4)


@pytest.mark.slow
def test_a_row_for_each_body_part(tmp_path):
    table = sleap_table().set_index(["frame_idx", "track"])
    table.columns = pd.MultiIndex.from_tuples([name.split(".") for name in table], names=["node", None])
    assert_holds(saved(table.stack("node"), tmp_path))


def test_untracked_instances_are_read_only_if_there_is_one_animal(tmp_path):
    table = sleap_table().assign(track="")
    assert_holds(saved(table[::ANIMALS], tmp_path, index=False), X[:, :1], G[:, :1])
    with pytest.raises(EprflowError, match="ids are missing"):
        read_trajectory(saved(table, tmp_path, index=False))


@pytest.mark.parametrize("mark", [0, -1])
def test_a_lost_body_part_is_a_gap_before_the_mean_is_taken(mark, tmp_path):
    parts, x, g = body(X, G), X.copy(), G.copy()
    parts["thorax"][4, 1], x[4, 1], g[4, 1] = mark, np.nan, np.nan
    with pytest.warns(UserWarning, match="1 body parts lie at exactly"), pytest.warns(match="1 of 36 detections"):
        assert_holds(saved(deeplabcut(parts), tmp_path), x, g)


def test_a_part_that_stands_still_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="hardly move.*corner"):
        read_trajectory(saved(deeplabcut(PARTS | {"corner": np.full_like(X, 9)}), tmp_path))


def test_deeplabcuts_frames_may_be_named_by_their_images(tmp_path):
    table = deeplabcut(PARTS).rename(index=lambda frame: f"run2/img{frame + 5:03d}.png")
    assert assert_holds(saved(table[::-1], tmp_path))["time"][0] == 5


@pytest.mark.slow
def test_deeplabcuts_header_may_have_merged_cells(tmp_path):
    deeplabcut(PARTS).to_excel(tmp_path / "t.xlsx")
    assert_holds(tmp_path / "t.xlsx")


@pytest.mark.parametrize("format", ["fixed", "table"])
def test_deeplabcuts_hdf5(format, tmp_path):
    table = deeplabcut(PARTS)
    for name in ("x", "y", "likelihood"):
        table["net", "single", "corner", name] = 1.0
    assert assert_holds(to_hdf(tmp_path / "t", {"df_with_missing": table}, format)).attrs["program"] == "DeepLabCut"
    x, g = animals(n=1, dimension=3)
    alone = deeplabcut(body(x, g)).droplevel("individuals", axis=1).drop(columns="likelihood", level="coords")
    assert_holds(to_hdf(tmp_path / "t", {"df_with_missing": alone}, format), x, g)


@pytest.mark.parametrize(
    "order, states_order",
    [("track xy node frame", False), ("frame node xy track", False), ("frame track node xy", True)],
)
def test_sleaps_analysis_file_in_any_order_of_axes(order, states_order, tmp_path):
    assert_holds(sleap_analysis(tmp_path / "t", PARTS, order.split(), ["a", "a", "b"], states_order))


@pytest.mark.slow
def test_an_analysis_file_without_tracks_holds_one_animal(tmp_path):
    order = ["track", "xy", "node", "frame"]
    assert_holds(sleap_analysis(tmp_path / "t", body(X[:, :1], G[:, :1]), order, []), X[:, :1], G[:, :1])
    with pytest.raises(EprflowError, match="never tracked"):
        read_trajectory(sleap_analysis(tmp_path / "t", PARTS, order, []))


def test_in_a_sleap_project_corrections_replace_predictions_and_videos_are_replicas(tmp_path):
    points, x, g = np.stack(list(PARTS.values()), 2), X.copy(), G.copy()
    points[6, 2, 0], x[6, 2], g[6, 2] = np.nan, np.nan, np.nan
    instances = [
        (video, frame, track, (frame, track) == (3, 1), points[frame, track] + video)
        for video, frame, track in np.ndindex(2, FRAMES, ANIMALS)
    ]
    instances.append((0, 3, 1, False, points[3, 1] + 9))
    trajectory = assert_holds(sleap_project(tmp_path / "t", list(PARTS), instances, fps=25), x, g)
    np.testing.assert_allclose(trajectory["x"][1], x + 1, atol=1e-4)
    np.testing.assert_allclose(np.diff(trajectory["time"]), 0.04)
    untracked = [(video, frame, -1, *rest) for video, frame, _, *rest in instances]
    with pytest.raises(EprflowError, match="no tracks"):
        read_trajectory(sleap_project(tmp_path / "t", list(PARTS), untracked))


@pytest.mark.parametrize("names", ["p1 p2 p3", "larva1_tail larva2_tail larva3_tail", "D E F", "female juvenile male"])
def test_particles_side_by_side_are_not_averaged(names, tmp_path):
    x = 50 * np.arange(1, 4)[:, None] + np.random.default_rng(0).normal(size=(40, 3, 2)).cumsum(0)
    table = side_by_side("{part}_{name}", "conf", {name: x[:, [n]] for n, name in enumerate(names.split())})
    np.testing.assert_allclose(read_trajectory(saved(table, tmp_path))["x"][0], x, atol=1e-4)


def test_parts_of_unknown_names_are_averaged_if_they_keep_together(tmp_path):
    x = 50 + np.random.default_rng(0).normal(size=(40, 1, 2)).cumsum(0)
    table = side_by_side("{part}_{name}", "conf", {"red": x - 1, "green": x + 1})
    np.testing.assert_allclose(read_trajectory(saved(table, tmp_path))["x"][0], x, atol=1e-4)


def test_deeplabcuts_table_without_its_first_column_still_holds_body_parts(tmp_path):
    assert_holds(saved(deeplabcut(PARTS), tmp_path, index=False))
