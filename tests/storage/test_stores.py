import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from eprflow import EprflowError, open_store
from eprflow.config.stages import Split
from eprflow.storage import pages, trajectories
from eprflow.storage.atomic import replacing
from eprflow.storage.stores import StoreWriter, write_store
from eprflow.storage.tables import read_table
from eprflow.storage.workspace import Workspace


@pytest.fixture
def store(tmp_path):
    write_store(xr.Dataset({"zeros": ("a", np.zeros(5, int)), "empty": ("a", np.full(5, np.nan))}), tmp_path / "s.zarr")
    assert open_store(tmp_path / "s.zarr")["zeros"].values.tolist() == [0] * 5
    return tmp_path / "s.zarr"


@pytest.mark.parametrize("damage", [lambda chunk: chunk.unlink(), lambda chunk: chunk.write_bytes(b"cut")])
def test_a_lost_chunk_is_not_read_as_fill_values(store, damage):
    damage(store / "zeros/c/0")
    with pytest.raises(EprflowError, match="1 of 1 chunks of 'zeros'"):
        open_store(store)


def test_a_newer_format_is_refused(store):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["format_version"] += 1
    (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(EprflowError, match="upgrade eprflow"):
        open_store(store)


def test_a_half_written_store_is_not_at_its_path_and_does_not_open(tmp_path):
    writer = StoreWriter(Workspace(tmp_path / "s.zarr"), {})
    writer.put("a", ["a"], [1.0])
    assert not (tmp_path / "s.zarr").exists()
    with pytest.raises(EprflowError, match="incomplete"):
        open_store(writer.workspace.draft)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(OSError, match="full"), replacing(tmp_path / "file") as temporary:
        temporary.write_text("ne")
        raise OSError("full")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "old")]


def test_only_a_sound_checkpoint_of_the_same_settings_is_restored(tmp_path):
    Workspace(tmp_path / "out", "key").save(5)
    assert Workspace(tmp_path / "out", "key").restored["step"] == 5
    assert Workspace(tmp_path / "out", "other").restored is None
    Workspace(tmp_path / "out", "other").save(7)
    for key, step in (("key", 5), ("other", 7), ("key", 5)):  # neither is lost to the other
        assert Workspace(tmp_path / "out", key).restored["step"] == step
    workspace = Workspace(tmp_path / "out", "key")
    workspace.checkpoint.write_bytes(b"PK broken")
    assert Workspace(tmp_path / "out", "key").restored is None


@given(replicas=st.integers(1, 9), frames=st.integers(4, 60), limit=st.integers(1, 200), chunk=st.integers(1, 9))
def test_held_out_snapshots_are_apart_from_training_and_blocks_cover_them(replicas, frames, limit, chunk):
    store = xr.Dataset({"x": (("replica", "frame"), np.zeros((replicas, frames)))})
    store["x"].encoding["chunks"] = (chunk, chunk)
    seen, unseen = trajectories.split(store, Split(share=0.25, gap=0.1))
    assert seen.size and (seen.replicas[-1] < unseen.replicas[0] or seen.frames[-1] + 0.1 * frames < unseen.frames[0])
    few = trajectories.thinned(unseen, limit)
    assert 0 < few.size <= limit and set(few.frames) <= set(unseen.frames)
    covered = sorted((r, f) for block in trajectories.blocks(store, few) for r in block.replicas for f in block.frames)
    assert covered == [(r, f) for r in few.replicas for f in few.frames]


def test_names_stay_text_in_tables_and_pages(tmp_path):
    (tmp_path / "t.csv").write_text("experiment,case\nNA,<script>\n")
    table = read_table([tmp_path / "t.csv"])
    assert table["experiment"][0] == "NA"
    assert "<script>" not in pages.table("T", table) + pages.settings({"path": "<script>"})
