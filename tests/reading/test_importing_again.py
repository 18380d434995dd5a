"""A store that is imported again under other physics equals the store that its files would have given."""

import warnings

import numpy as np
import pytest
import xarray as xr
from tracks import brownian

from eprflow import open_store
from eprflow.config.data import Data
from eprflow.reading.importing import import_trajectory, imported_again
from eprflow.storage.sources import Limit

pytestmark = pytest.mark.filterwarnings("ignore")

OBSERVED = {"evidence": "increments"}
SWIMMERS = OBSERVED | {"system": "abp", "radius": 0.1}
SPECIES = {"species": [{"name": "large", "type": "1", "radius": 0.3}, {"name": "small", "type": "2"}]}
OFFERED = {"velocity": "auto", "force": "auto", "torque": "auto", "gaps": True}


def imported(path, physics, store, **settings):
    import_trajectory(Data(path=str(path), **settings), physics, store, Limit(1, ""))
    return open_store(store)


def one_bead(folder, seed=0):
    np.save(folder / "a", 100 + np.random.default_rng(seed).normal(size=(30, 2)).cumsum(0))


def videos_with_named_tracks(folder):
    for seed, n in enumerate((3, 6)):
        spots = brownian(seed, n, frames=20, missed=0.2)
        names = [f"fish {7 * seed - number}" for number in spots.particle]
        spots.assign(particle=names, frame=spots.frame + 50 * seed, theta=np.sin(spots.x)).to_csv(folder / f"{seed}")


def two_runs_of_quaternions_with_forces(folder):
    rng, lines = np.random.default_rng(0), []
    for step in [*range(0, 300, 100), *range(0, 900, 100)]:
        lines += [f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n4\nITEM: BOX BOUNDS pp ff pp\n-2 7\n1 9\n-1 1"]
        lines += ["ITEM: ATOMS id type x y fx fy quatw quati quatj quatk"]
        for number, (x, y, half_angle) in enumerate(rng.uniform(1, 7, (4, 3))):
            lines += [f"{3 * number} {1 + number % 2} {x} {y} {y} {x} {np.cos(half_angle)} 0 0 {np.sin(half_angle)}"]
    (folder / "a").write_text("\n".join([*lines, ""]))


DUMP = {"run": 2, "body_axis": "y", "dt": 0.01}
CASES = {
    "one bead": (one_bead, {"dt": 0.5}, OBSERVED | {"system": "tracer"}, {}),
    "a trap without a view": (one_bead, {}, {"system": "tracer", "trap_stiffness": 1.0}, {}),
    "mirrored": (videos_with_named_tracks, {}, SWIMMERS, {"mirrored": True}),
    "orientation dropped": (videos_with_named_tracks, {}, OBSERVED, {"orientation": "none"}),
    "forces": (two_runs_of_quaternions_with_forces, DUMP, SWIMMERS | {"evidence": "recorded"}, {}),
    "species": (two_runs_of_quaternions_with_forces, DUMP, SWIMMERS | SPECIES | {"obstacles": [[1, 2, 0.5]]}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_store_is_that_of_the_files(case, tmp_path):
    write, stated, physics, inferred = CASES[case]
    (folder := tmp_path / "files").mkdir()
    write(folder)
    known = OBSERVED | {key: physics[key] for key in ("species", "obstacles") if key in physics}
    provisional = imported(folder / "*", known, tmp_path / "provisional", **stated, **OFFERED)
    final = stated | inferred | {"skip": 4}
    expected = imported(folder / "*", physics, tmp_path / "expected", **final)
    with warnings.catch_warnings(record=True, action="always") as said:
        again = imported_again(provisional, Data(path="the store", **final), physics, tmp_path / "again")

    assert not [warning for warning in said if "data.dt" in str(warning.message)]
    xr.testing.assert_allclose(again, expected, atol=2e-5)
    assert set(again.attrs) == set(expected.attrs)
    for name in set(expected.attrs) - {"fingerprint"}:
        is_measured = name in ("box", "origin", "step_of_the_file")
        assert again.attrs[name] == (pytest.approx(expected.attrs[name]) if is_measured else expected.attrs[name])


def test_the_fingerprint_follows_the_source(tmp_path):
    stores = []
    for seed in range(2):
        one_bead(tmp_path, seed)
        stores.append(imported(tmp_path / "a.npy", OBSERVED, tmp_path / f"{seed}"))
    sources = [*stores, stores[0].isel(frame=slice(3, None)), stores[0].assign_attrs(fingerprint="other"), stores[0]]
    keys = [imported_again(source, Data(path=""), OBSERVED, tmp_path / "again").fingerprint for source in sources]
    assert len(set(keys)) == 4 and keys[0] == keys[-1]
