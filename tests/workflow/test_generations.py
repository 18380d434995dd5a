"""What counts as the same result as one that was kept."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import zarr
from dumps import dump

from eprflow import open_store, read_trajectory
from eprflow.provenance import generations


@pytest.mark.parametrize("kept_unit, is_taken", [(None, True), ("ms", False)])
def test_an_import_that_only_gained_its_units_stays_the_store_that_models_are_tied_to(
    kept_unit, is_taken, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("dump").write_text(dump(3))
    output, kept = "results/t.zarr", generations.KEPT / "old/t.zarr"
    read_trajectory("dump", store=output)
    shutil.copytree(output, kept)
    attributes = zarr.open_group(kept).attrs
    del attributes["program"]
    attributes.update({"time_unit": kept_unit} if kept_unit else {})
    generations.prefer_kept_equal(SimpleNamespace(outputs=[output]))
    assert ("program" not in open_store(output).attrs) == is_taken
