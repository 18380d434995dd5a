"""Restarts, resets, replicas and processors' files."""

import numpy as np
import pytest
from dumps import assert_holds, dump
from hypothesis import given
from hypothesis import strategies as st

from eprflow import EprflowError, read_trajectory

pytestmark = pytest.mark.filterwarnings("ignore")


def run(steps, offset=0, **options):
    return "".join(dump(step, shows=step + offset, **options) for step in steps)


def share(text, rank, ranks):
    """The part of a dump that one of several processors would write. Particles move between them."""
    parts = []
    for frame in text.split("ITEM: TIMESTEP\n")[1:]:
        lines = frame.splitlines(keepends=True)
        rows = lines[8:][rank::ranks]
        parts += ["ITEM: TIMESTEP\n", *lines[:2], f"{len(rows)}\n", *lines[3:8], *rows]
    return "".join(parts)


def test_a_reset_is_refused_until_a_run_is_chosen(tmp_path):
    (tmp_path / "d").write_text(run(range(3), 100) + run(range(3)))
    with pytest.raises(EprflowError, match=r"frame 3.*2 runs.*data\.run"):
        read_trajectory(tmp_path / "d")
    assert_holds(read_trajectory(tmp_path / "d", run="last"), range(3))
    assert_holds(read_trajectory(tmp_path / "d", run=1), range(3), shows=[100, 101, 102])
    assert_holds(read_trajectory(tmp_path / "d", run="all"), range(3), replica=1)
    for choice, cause in [(3, "holds only 2"), ("lats", "should be 'first', 'last'")]:
        with pytest.raises(EprflowError, match=cause):
            read_trajectory(tmp_path / "d", run=choice)


def test_a_run_that_is_not_chosen_may_differ_in_anything(tmp_path):
    (tmp_path / "d").write_text(run([5, 6], n=4).replace("0.0 12.0", "0.0 20.0") + run(range(3)))
    assert_holds(read_trajectory(tmp_path / "d", run="last"), range(3))


@pytest.mark.parametrize("second", ["d1", "d2"])
def test_a_restart_that_goes_another_way_replaces_what_it_repeats(second, tmp_path):
    (tmp_path / "d1").write_text(run(range(4)))
    with (tmp_path / second).open("a") as file:
        file.write(dump(2) + run([3, 4], 100))
    assert_holds(read_trajectory(tmp_path / "d*"), range(5), shows=[0, 1, 2, 103, 104])


@given(
    replicas=st.sampled_from([1, 2, 11]),
    ranks=st.sampled_from([1, 2, 7]),
    frames_per_file=st.sampled_from([1, 2, 4]),
    same_start=st.booleans(),
    name=st.sampled_from(["run{r}/dump.{k}.{t}", "dump.{t}.{k}.seed{r}", "r{r}_{t}_{k}.lammpstrj"]),
)
def test_any_division_into_files_reads_the_same(tmp_path_factory, replicas, ranks, frames_per_file, same_start, name):
    folder, steps = tmp_path_factory.mktemp("files"), [0, 5, 10, 100]
    shows = [[0 if same_start and not step else step + 1000 * r for step in steps] for r in range(replicas)]
    for r, k, first in np.ndindex(replicas, ranks, len(steps) // frames_per_file):
        part = slice(first * frames_per_file, (first + 1) * frames_per_file)
        text = "".join(dump(step, shows=shown) for step, shown in zip(steps[part], shows[r][part], strict=True))
        (path := folder / name.format(r=r, k=k, t=steps[part][0])).parent.mkdir(exist_ok=True)
        path.write_text(share(text, k, ranks))
    trajectory = read_trajectory(folder / ("*/*" if "/" in name else "*"))
    assert trajectory.sizes["replica"] == replicas
    for r in range(replicas):
        assert_holds(trajectory, steps, shows[r], replica=r)


def test_a_copy_of_a_file_is_no_replica(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text(run(range(3)))
    assert read_trajectory(tmp_path / "*").sizes["replica"] == 1


def test_a_missing_processor_is_noticed(tmp_path):
    for rank in (0, 1):
        (tmp_path / f"d{rank}").write_text(share(run(range(3)), rank, 3))
    with pytest.raises(EprflowError, match="ids differ"):
        read_trajectory(tmp_path / "d*")


@pytest.mark.parametrize(
    "other, cause",
    [(run([0], 100), "too unequal"), (run([0, 2, 4, 6], 100), "spaced otherwise"), (run(range(4), n=5), "from 6 to 5")],
    ids=range(3),
)
def test_runs_that_cannot_be_replicas_are_refused(other, cause, tmp_path):
    (tmp_path / "a").write_text(run(range(4)))
    (tmp_path / "b").write_text(other)
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(tmp_path / "*", store=tmp_path / "t.zarr")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_replicas_are_cut_to_the_shortest_with_a_note(tmp_path):
    (tmp_path / "a").write_text(run(range(4)))
    (tmp_path / "b").write_text(run(range(3), 100))
    with pytest.warns(UserWarning, match="cut to the shortest"):
        trajectory = read_trajectory(tmp_path / "*", store=tmp_path / "t.zarr")
    assert_holds(trajectory, range(3), shows=[100, 101, 102], replica=1)
