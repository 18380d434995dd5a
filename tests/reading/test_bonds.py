"""Bonds and rigid bodies."""

import gzip

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
import scenes
from scenes import CUBOID, TILTED, assert_same_places, scene

from eprflow import EprflowError, read_trajectory
from eprflow.config.data import Data
from eprflow.reading.importing import imported_again
from eprflow.storage.trajectories import system_of

pytestmark = pytest.mark.filterwarnings("ignore")

BONDS = [[0, 1], [2, 1], [5, 3]]  # places; a dump's ids are larger by 1
PAIRS = pd.DataFrame(np.add(BONDS, 1), columns=["i", "j"])
DATA_FILE = """LAMMPS data file via write_data

6 atoms
3 bonds # of one type

Bond Coeffs # harmonic

1 30 1.0

Atoms # bond

1 1 1 0.0 0.0 0.0

Bonds

1 1 1 2
2 1 3 2 # reversed
3 backbone 6 4

Angles

1 1 1 2 3
"""
SAVED = {
    "data file": DATA_FILE.encode(),
    "gzip": gzip.compress(DATA_FILE.replace("\n", "\r\n").encode()),
    "no header": PAIRS.to_csv(index=False, header=False).encode(),
    "with an index": PAIRS.set_axis([0, 1], axis=1).to_csv().encode(),
    "savetxt": b"# pairs\n" + PAIRS.to_csv(index=False, header=False, sep=" ", float_format="%.18e").encode(),
    "floats": PAIRS.astype(float).to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
    "titles": f"Bonds of run 3\n\n{PAIRS.to_csv(index=False)},\n".encode(),
    "more columns": PAIRS.add_prefix("atom_").assign(type=1, length=0.5).iloc[:, [2, 0, 1, 3]].to_csv().encode(),
    "in each frame": pd.concat([PAIRS.assign(frame=0), PAIRS[::-1].assign(frame=1)]).to_csv(index=False).encode(),
    "units": b"n,id1,id2,remark\n-,-,-,-\n1,1E+00,2,\n2,3,2,\n3,6,4,weak\n",
    "duplicates": b"1 2\n3 2\n2 1\n6 4\n3 2\n",
}


@pytest.fixture(scope="module")
def dump(tmp_path_factory):
    return scenes.lammps(tmp_path_factory.mktemp("bonds") / "dump", scene())


@pytest.mark.parametrize("form", SAVED)
def test_bonds_are_the_same_however_they_were_saved(form, dump, tmp_path):
    (tmp_path / "b").write_bytes(SAVED[form])
    assert read_trajectory(dump, bonds=tmp_path / "b")["bonds"].values.tolist() == BONDS


@pytest.mark.parametrize(
    "content, cause",
    [
        ("1 2\n3 7\n", "line 2: a bond names '7', which is the id of no particle.*1 to 6"),
        ("1,oops\n2,3\n", "line 1: a bond names 'oops'"),
        ("i,j\n,2\n3,2\n", "line 2: a bond names ''"),
        ("i,j\n#DIV/0!,2\n3,2\n", "line 2: a bond names 'DIV/0!'"),
        ("1;2\n1.000;3\n", "names '1.000'"),
        ("1 2\n1.5 3\n", "names '1.5'"),
        ("1 2\n4 4\n", "line 2: a bond joins the particle 4 to itself"),
        ("1 2\n3\n4 5\n", "line 2: has 1 cells"),
        ("1 1 2\n2 3 4\n", "has 3 columns"),
        ("frame,i,j\n0,1,2\n1,1,3\n", "change in time"),
        (DATA_FILE.replace("3 bonds", "4 bonds"), "declares 4 bonds"),
        ("title\n\n6 atoms\n", "holds no bonds"),
        ("", "holds no bonds"),
        ("ITEM: TIMESTEP\n0\n", "should name a LAMMPS data file"),
        (None, "no file matches"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_faulty_bonds_are_refused_with_the_cause(content, cause, dump, tmp_path):
    if content is not None:
        (tmp_path / "b").write_text(content)
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(dump, bonds=tmp_path / "b")


def test_gsd_gives_its_bonds_unless_they_are_ignored_replaced_or_changing(tmp_path):
    path = scenes.hoomd(tmp_path / "d", scene(), bonds=lambda frame: BONDS[::-1] if frame else BONDS)
    assert read_trajectory(path)["bonds"].values.tolist() == BONDS
    assert "bonds" not in read_trajectory(path, bonds="none").coords
    (tmp_path / "b").write_text("0 4\n")
    assert read_trajectory(path, bonds=tmp_path / "b")["bonds"].values.tolist() == [[0, 4]]
    (tmp_path / "b").write_text(DATA_FILE)
    with pytest.raises(EprflowError, match="counts atoms from 1"):
        read_trajectory(path, bonds=tmp_path / "b")
    scenes.hoomd(path, scene(), bonds=lambda frame: BONDS if frame > 1 else BONDS[:2])
    with pytest.raises(EprflowError, match="frame 2: the bonds differ"):
        read_trajectory(path)
    assert read_trajectory(path, skip=2)["bonds"].values.tolist() == BONDS
    with pytest.raises(EprflowError, match="to itself"):
        read_trajectory(scenes.hoomd(path, scene(), bonds=lambda frame: [[2, 2]]))


def test_bonds_survive_stores_strides_and_further_imports(dump, tmp_path):
    (tmp_path / "b").write_text(DATA_FILE)
    store = read_trajectory(dump, bonds=tmp_path / "b", skip=1, stride=2, store=tmp_path / "s", system="abp")
    assert system_of(store).bonds.tolist() == read_trajectory(tmp_path / "s")["bonds"].values.tolist() == BONDS
    settings = Data(path="", bonds=str(tmp_path / "b"), skip=1)
    for source in (store, read_trajectory(dump)):
        assert imported_again(source, settings, {}, tmp_path / "again")["bonds"].values.tolist() == BONDS
    assert "bonds" not in imported_again(store, Data(path="", bonds="none"), {}, tmp_path / "again").coords
    with pytest.raises(EprflowError, match="from 0 to 2"):
        imported_again(store.isel(particle=slice(3)), Data(path=""), {}, tmp_path / "again")

    (tmp_path / "b").write_text("1 2\n")
    other = read_trajectory(dump, bonds=tmp_path / "b", skip=1, stride=2, store=tmp_path / "t", system="abp")
    assert other.attrs["fingerprint"] != store.attrs["fingerprint"]
    assert settings.bond_files == [tmp_path / "b"] and Data(path="", bonds="none").bond_files == []
    assert not {"bonds", "rigid"} & set(Data(path="").model_dump())


def test_bonded_tracks_keep_their_slots_while_they_come_and_go(tmp_path):
    rows = [(frame, f"bead {frame // 2}{end}", frame, side) for frame in range(12) for side, end in enumerate("ab")]
    pd.DataFrame(rows, columns=["frame", "particle", "x", "y"]).to_csv(tmp_path / "t1", index=False)
    (tmp_path / "b").write_text("from,to\n" + "".join(f"bead {pair}a,bead {pair}b\n" for pair in range(6)))
    trajectory = read_trajectory(tmp_path / "t1", bonds=tmp_path / "b")
    for store in (trajectory, imported_again(trajectory, Data(path=""), {}, tmp_path / "s")):
        ends = store["x"].values[0][:, store["bonds"].values]
        assert np.nansum(ends[:, :, 1] - ends[:, :, 0], axis=0).tolist() == [[0, 2]] * 6
    pd.DataFrame(rows[4:], columns=["frame", "particle", "x", "y"]).to_csv(tmp_path / "t2", index=False)
    with pytest.raises(EprflowError, match="differ in their tracks"):
        read_trajectory(tmp_path / "t?", bonds=tmp_path / "b")


def rods(edges, flat, arms):
    """Return two rods and a free particle, and their beads in the order of `arms`, with the free particle last."""
    bodies = scene(edges, flat, n=3)
    beads = scene(edges, flat, n=2 * len(arms) + 1)
    offsets = np.concatenate([arm * bodies.g[:, :2] for arm in arms], axis=1)
    x = np.concatenate([np.tile(bodies.x[:, :2], (1, len(arms), 1)) + offsets, bodies.x[:, 2:]], axis=1)
    by_body = lambda values: values.reshape(-1, len(arms), 2, 3).sum(1)  # noqa: E731
    totals = {"force": by_body(beads.force[:, :-1]), "p": by_body(beads.p[:, :-1]) / len(arms)}
    totals["torque"] = by_body(beads.torque[:, :-1] + np.cross(offsets, beads.force[:, :-1]))
    return bodies._replace(**totals), beads._replace(x=(x @ np.linalg.inv(edges) % 1) @ edges if not flat else x)


@pytest.mark.parametrize("flat", [False, True])
def test_each_molecule_of_a_dump_becomes_its_centre_and_its_axis(flat, tmp_path):
    bodies, beads = rods(
        CUBOID if flat else TILTED, flat, arms=[-2, 0, 2]
    )  # they are longer than half the box's height
    path, size = scenes.lammps(tmp_path / "d", beads, mol=[7, 4] * 3 + [0], type=[1] * 7), 2 if flat else 3
    with pytest.warns(UserWarning, match="2 of the 2 molecules keep their shape.*data.rigid"):
        assert read_trajectory(path).sizes["particle"] == 7
    (tmp_path / "b").write_text("1 3\n5 6\n4 7\n")
    with pytest.warns(UserWarning, match="7 particles were reduced to 2 rigid bodies and 1 free"):
        read = read_trajectory(path, rigid=True, bonds=tmp_path / "b", mass=1, force_columns="auto", torque="auto")
    assert read["id"].values.tolist() == [1, 2, 7] and read["bonds"].values.tolist() == [[0, 1], [1, 2]]
    assert [entry["type"] for entry in read.attrs["species"]] == ["1", "1-1-1"]
    assert_same_places(read["x"][0], bodies.x[..., :size], bodies.edges[:size, :size])
    for name in ("g", "p", "force"):
        np.testing.assert_allclose(read[name][0, :, :2], getattr(bodies, name)[:, :2, :size], atol=1e-5)
    np.testing.assert_allclose(read["torque"][0, :, :2], bodies.torque[..., 2] if flat else bodies.torque, atol=1e-5)
    again = imported_again(read, Data(path="", rigid=True, bonds=str(tmp_path / "b")), {}, tmp_path / "s")
    assert again["bonds"].equals(read["bonds"])


def test_flexible_molecules_are_not_called_rigid(dump, tmp_path, recwarn):
    path = scenes.lammps(tmp_path / "d", scene(), mol=[1, 1, 1, 2, 2, 2])
    read_trajectory(path)
    assert not [warning for warning in recwarn if warning.category is UserWarning]
    with pytest.warns(UserWarning, match="2 of the molecules change their shape"):
        read_trajectory(path, rigid=True)
    with pytest.raises(EprflowError, match="Dump the column `mol`"):
        read_trajectory(dump, rigid=True)


def test_a_rigid_body_in_gsd_is_its_central_particle(tmp_path):
    bodies, beads = rods(TILTED, False, arms=[0, -1, 1])
    keys = {"body": [0, 1] * 3 + [-1], "types": ["centre", "bead"], "typeid": [0, 0, 1, 1, 1, 1, 0]}
    with pytest.warns(UserWarning, match="2 rigid bodies and 1 free"):
        read = read_trajectory(scenes.hoomd(tmp_path / "d", beads, **keys), force_columns="auto", torque="auto")
    assert read["id"].values.tolist() == [0, 1, 6] and "species" not in read.coords
    assert_same_places(read["x"][0], bodies.x, TILTED)
    np.testing.assert_allclose(read["g"][0], beads.g[:, [0, 1, 6]], atol=1e-5)
    np.testing.assert_allclose([read["force"][0, :, :2], read["torque"][0, :, :2]], bodies[-2:], atol=1e-4)
    summed = scenes.hoomd(tmp_path / "d", beads, log=["constrain/Rigid"], **keys)
    np.testing.assert_allclose(read_trajectory(summed, force_columns="auto")["force"][0], beads.force[:, [0, 1, 6]])


def with_log(path, **keys):
    """Copy a GSD file with another log, whose values lie on (frame, particle, axis)."""
    with gsd.hoomd.open(path) as source, gsd.hoomd.open(f"{path}.log", "w") as file:
        for number, frame in enumerate(source):
            frame.log = {f"particles/md/{key}": values[number] for key, values in keys.items()}
            file.append(frame)
    return f"{path}.log"


def test_a_body_gets_its_whole_torque_or_none(tmp_path):
    bodies, beads = rods(TILTED, False, arms=[0, -1, 1])
    path = scenes.hoomd(tmp_path / "d", beads, body=[0, 1] * 3 + [-1])
    log = {"pair/forces": beads.force, "pair/torques": beads.torque}
    for key, total, each in (("forces", bodies.force, beads.force), ("torques", bodies.torque, beads.torque)):
        log[f"constrain/Rigid/{key}"] = np.pad(total - each[:, :2], [(0, 0), (0, 5), (0, 0)])
    dump = scenes.lammps(tmp_path / "dump", beads, mol=[1, 2] * 3 + [0])
    for read in (
        read_trajectory(path, torque="auto"),
        read_trajectory(with_log(path, **log), torque="auto"),
        read_trajectory(dump, rigid=True, torque="auto"),
    ):
        np.testing.assert_allclose([read["force"][0, :, :2], read["torque"][0, :, :2]], bodies[-2:], atol=1e-4)
    for lacking in ("constrain/Rigid/forces", "constrain/Rigid/torques"):
        partial = with_log(path, **{key: values for key, values in log.items() if key != lacking})
        with pytest.warns(UserWarning, match="neither was read"):
            assert not {"force", "torque"} & set(read_trajectory(partial, force_columns="auto", torque="auto"))
    with pytest.warns(UserWarning, match="torques were not read"):
        assert "torque" not in read_trajectory(dump, rigid=True, force_columns="none", torque="auto")


def test_bodies_are_found_in_a_gsd_file_that_leaves_out_particles(tmp_path):
    """The body is the tag of the central particle, which is then no longer its place."""
    bodies, beads = rods(TILTED, False, arms=[0, -1, 1])
    read = read_trajectory(scenes.hoomd(tmp_path / "d", beads, body=[2, 3] * 3 + [-1]))
    assert_same_places(read["x"][0], bodies.x, TILTED)
    centres = scenes.hoomd(tmp_path / "d", beads, log=["constrain/Rigid"], body=np.arange(0, 28, 4))
    np.testing.assert_allclose(read_trajectory(centres, force_columns="auto")["force"][0], beads.force, atol=1e-6)
