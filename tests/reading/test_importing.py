import gzip
import tempfile
from pathlib import Path

import gsd.hoomd
import numpy as np
import pytest
import xarray as xr
import zarr
from dumps import BOX, ORIENTATIONS, assert_holds, dump, truth, write_gsd
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import ROOT

from eprflow import EprflowError, export, read_trajectory
from eprflow.physics.neighbours import nearest_distances


@settings(max_examples=60)
@given(
    positions=st.sampled_from(["", "u", "s", "su"]),
    orientation=st.sampled_from(list(ORIENTATIONS)),
    origin=st.tuples(st.floats(-50, 50), st.floats(-50, 50)),
    shuffle=st.integers(0, 99),
    zipped=st.booleans(),
    one_file=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_any_way_of_writing_a_dump_reads_the_same(zipped, one_file, encoding, newline, **layout):
    frames = {step: dump(step, **layout).replace("\n", newline) for step in (5, 40, 100)}  # by name, 100 comes first
    with tempfile.TemporaryDirectory() as folder:
        for name, text in ({"all": "".join(frames.values())} if one_file else frames).items():
            Path(folder, f"dump.{name}").write_bytes((gzip.compress if zipped else bytes)(text.encode(encoding)))
        named = ["v_angle"] if layout["orientation"] == "v_angle" else ()
        trajectory = read_trajectory(f"{folder}/dump.*", orientation=named)
    assert_holds(trajectory, [5, 40, 100])
    assert trajectory["id"].values.tolist() == [10, 13, 16, 19, 22, 25]


def test_skip_and_stride_in_memory_and_into_a_store(tmp_path):
    (path := tmp_path / "a [run] $x.dump").write_text("".join(map(dump, range(9))))
    for store in (None, tmp_path / "t.zarr"):
        assert_holds(read_trajectory(path, skip=2, stride=3, store=store), [2, 5, 8])
    with pytest.raises(EprflowError, match="already exists"):
        read_trajectory(path, store=tmp_path / "t.zarr")


def test_frames_repeated_by_a_restart_are_taken_once(tmp_path):
    (tmp_path / "d").write_text("".join(map(dump, [0, 1, 2, 1, 2, 3])))
    with pytest.warns(UserWarning, match="frame 3.*repeated"):
        assert_holds(read_trajectory(tmp_path / "d"), [0, 1, 2, 3])


def test_a_last_frame_cut_anywhere_is_dropped(tmp_path):
    last = dump(2, orientation="v_angle")
    for length in range(1, len(last)):
        (tmp_path / "d").write_text(dump(1, orientation="v_angle") + last[:length])
        with pytest.warns(UserWarning, match="frame 1.*cut off"):
            assert read_trajectory(tmp_path / "d", orientation="v_angle").sizes["frame"] == 1
    (tmp_path / "d").write_bytes(gzip.compress("".join(map(dump, range(300))).encode())[:-100])
    with pytest.warns(UserWarning, match="cut off"):
        assert_holds(read_trajectory(tmp_path / "d"), range(299))


def test_a_whole_last_frame_is_kept_without_its_newline(tmp_path):
    (tmp_path / "d").write_text((dump(1) + dump(2)).rstrip())
    assert_holds(read_trajectory(tmp_path / "d"), [1, 2])


@pytest.mark.parametrize(
    "second, cause",
    [
        (dump(2).replace("mux muy", "vx vy"), "orientations are missing"),
        (dump(2, n=5), "number of particles changes from 6 to 5"),
        (dump(2).replace("0.0 12.0", "0.0 12.5"), "box changes"),
        (dump(2).replace("12.0\n", "12.0 1.5\n").replace("9.0\n", "9.0 0\n").replace("0.5\n", "0.5 0\n"), "tilted"),
        (dump(2, orientation="quatw quati quatj quatk").replace("quatw quati quatj quatk", "z mux a muy"), "3D"),
        (dump(2, orientation="quatw quati quatj quatk").replace("quati quatj quatk", "quati quatk quatj"), "3D"),
        (dump(2).replace("pp pp pp", "pp ff pp"), "not periodic"),
        (dump(2).replace("\n13 He", "\n10 He"), "twice"),
        (dump(2).replace("\n13 He ", "\n13 He 1,"), "malformed"),
        (dump(2).replace("ATOMS\n6", "ATOMS\n99999999999"), "limit"),
        (dump(0), "backwards"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_errors_name_the_file_the_frame_and_the_cause(second, cause, tmp_path):
    (tmp_path / "run.dump").write_text(dump(1) + second)
    with pytest.raises(EprflowError, match=rf"run\.dump, frame 1.*{cause}"):
        read_trajectory(tmp_path / "run.dump")


@pytest.mark.parametrize(
    "content, options, cause",
    [
        (b"", {}, "no whole frame"),
        (b"a,b\n1,2\n", {}, "found the columns a, b"),
        (b"PK\3\4 nonsense", {}, "not readable"),
        (dump(1).encode(), {"max_gb": 1e-9}, "past the limit"),
        (dump(1).encode(), {"stride": 0}, "stride"),
        (dump(1).encode(), {"radius": 9}, "data's units"),
    ],
    ids=range(6),
)
@pytest.mark.filterwarnings("ignore")
def test_other_bad_input_is_refused(content, options, cause, tmp_path):
    (tmp_path / "d").write_bytes(content)
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(tmp_path / "d", **options)


def test_gsd(tmp_path):
    assert_holds(read_trajectory(write_gsd(tmp_path / "a.gsd", [0, 7])), [0, 7])
    with pytest.raises(EprflowError, match=r"b\.gsd, frame 0.*orientations are missing"):
        read_trajectory(write_gsd(tmp_path / "b.gsd", [0], oriented=False))


def test_arrays_with_and_without_replicas(tmp_path):
    x, angle = map(np.stack, zip(*map(truth, range(3)), strict=True))
    np.savez_compressed(tmp_path / "a.npz", x=x, theta=np.asfortranarray(angle), box=BOX)
    assert_holds(read_trajectory(tmp_path / "a.npz"), range(3))
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", attributes={"box": BOX.tolist()})
    group["x"], group["g"] = np.stack([x, x / 2]), np.stack([np.stack([np.cos(angle), np.sin(angle)], -1)] * 2)
    for store in (None, tmp_path / "b.zarr"):
        trajectory = read_trajectory(tmp_path / "a.zarr", store=store)
        assert_holds(trajectory, range(3))
        np.testing.assert_allclose(trajectory["x"][1], x / 2, rtol=1e-6)


def test_a_dump_from_real_lammps():
    trajectory = read_trajectory(ROOT / "tests/data/abp.lammpstrj.gz", radius=0.5)
    assert dict(trajectory.sizes) == {"replica": 1, "frame": 4, "particle": 1512, "axis": 2}
    assert trajectory.attrs["phi"] == pytest.approx(0.6, abs=1e-3)
    x = trajectory["x"].values[0, -1]
    assert 0.85 < nearest_distances(x, trajectory.attrs["box"]).min() < 1.05  # WCA discs of diameter 1


def test_exports_keep_ids_coordinates_and_fields(tmp_path):
    (tmp_path / "d").write_text(dump(1, origin=(-3.0, 2.0)) + dump(2, origin=(-3.0, 2.0)))
    fields = read_trajectory(tmp_path / "d", radius=0.5).isel(replica=0).rename(frame="sample")
    fields["div_v_g"] = xr.DataArray([1.0, 2.0], {"resolution": [0.01, 0.1]}) * fields["g"][..., 0]
    export(fields, tmp_path / "f.xyz")
    lines = (tmp_path / "f.xyz").read_text().splitlines()
    assert (
        "Properties=species:S:1:pos:R:3:radius:R:1:g:R:3:div_v_g_sigma0p01:R:1:div_v_g_sigma0p1:R:1:id:I:1" in lines[1]
    )
    table = np.loadtxt(lines[-6:], usecols=range(1, 11))
    np.testing.assert_allclose(table[:, :2], truth(2)[0] + [-3, 2], atol=1e-5)
    np.testing.assert_allclose(table[:, 8], 2 * np.cos(truth(2)[1]), atol=1e-6)
    assert table[:, 9].tolist() == fields["id"].values.tolist()

    export(fields, tmp_path / "f.gsd")
    again = read_trajectory(tmp_path / "f.gsd").isel(replica=0)
    np.testing.assert_allclose([again["x"], again["g"]], [fields["x"], fields["g"]], atol=1e-5)
    assert np.array_equal(again["id"], fields["id"])
    with gsd.hoomd.open(tmp_path / "f.gsd") as file:
        np.testing.assert_allclose(file[1].log["particles/div_v_g_sigma0p1"], table[:, 8], atol=1e-6)


def test_a_time_that_the_log_of_a_gsd_file_lacks_is_refused(tmp_path):
    with pytest.raises(EprflowError, match="`data.time` should name a key of the log, which has none"):
        read_trajectory(write_gsd(tmp_path / "a.gsd", [0, 10]), time="clock")
