"""The page, in Chromium."""

import base64
import io
import zlib

import numpy as np
import pages
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from pages import HOSTILE, PHONE
from PIL import Image
from playwright.sync_api import expect

from eprflow.checks.verdicts import answers, headlines, judged
from eprflow.config.stages import Checks
from eprflow.page import packing, viewer

pytestmark = pytest.mark.xdist_group("page")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    if not pages.CHROMIUM:
        pytest.skip("needs Chromium")
    with pages.browser() as chromium:
        yield chromium, pages.written(tmp_path_factory.mktemp("page"))


@pytest.fixture
def tab(site):
    with pages.opened(*site) as opened:
        yield opened


def settle(tab):
    tab.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def picture(tab):
    settle(tab)
    data = tab.evaluate("document.getElementById('canvas').toDataURL()").partition(",")[2]
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB"), int)


def pointed_at(tab, right=0, down=0):
    """The values under the pointer, this many pixels from the middle of the picture."""
    box = tab.locator("#canvas").bounding_box()
    tab.hover("#canvas", position={"x": box["width"] / 2 - 1 + right, "y": box["height"] / 2 - 1 + down})
    settle(tab)
    rows = tab.locator("#values:visible div").evaluate_all(
        "rows => rows.map(r => [...r.childNodes].map(n => n.textContent))"
    )
    return dict(rows)


def place(values):
    return np.array(values.get("x, y, z", values.get("x, y")).split(","), float)


def test_it_opens_with_the_answer_and_what_to_do(tab):
    warned, failed = tab.locator(".card").all()
    expect(warned.locator(".result")).to_contain_text("at least 1.250 ± 0.050")
    expect(warned.get_by_text("What to do: train longer")).to_be_in_viewport()
    expect(failed).to_contain_text("Do not use it")
    expect(failed).not_to_contain_text("1.25")


def test_colours_and_values_are_those_of_the_fields(tab):
    row = picture(tab)
    row, top = row[len(row) // 2], np.quantile(pages.crowd()["epr_total_g"][0], 0.96)
    for share in (0.1, 0.5, 0.8):
        expected = colormaps["viridis"]((516 * share - 1) / 0.01 / top, bytes=True)[:3]
        assert np.abs(row[int(share * len(row))] - expected).max() < 6
    for level in (0.1, 0.01):
        tab.select_option("#resolution", str(level))
        tab.wait_for_selector(f"canvas[data-shows$=' {level}']")
        values = pointed_at(tab, right=100, down=-50)
        x, y = place(values)
        assert x > 300 and y > 150 and int(values["id"]) == round((x - 2) / 2) + 256 * round((y - 1) / 2)
        assert float(values["Total EPR, orientations"]) == pytest.approx((1 + x) / level, rel=0.007)


def test_it_zooms_pans_and_draws_arrows(tab):
    def width():
        return (place(pointed_at(tab, right=200)) - place(pointed_at(tab, right=-200)))[0]

    whole, under = width(), pointed_at(tab, right=100)["id"]
    tab.mouse.down()
    tab.mouse.up()
    tab.mouse.wheel(0, -900)
    assert pointed_at(tab, right=100)["id"] == under and width() == pytest.approx(whole / 8, abs=3)
    under = pointed_at(tab)["id"]
    tab.mouse.down()
    assert pointed_at(tab, right=120, down=60)["id"] == under
    tab.mouse.up()
    tab.click("#reset")
    assert width() == whole
    tab.hover("#play")
    plain = picture(tab)
    tab.select_option("#arrows", "g")
    dark = [(image.sum(-1) < 60).mean() for image in (plain, picture(tab))]
    assert dark[0] == 0 and dark[1] > 0.005
    tab.select_option("#arrows", "")
    tab.select_option("#field", "div_v_g")
    assert np.abs(picture(tab) - plain).mean() > 20


def test_it_plays_through_the_frames(tab):
    tab.clock.install()
    expect(tab.locator("#moment")).to_have_text("Frame 2 (3 of 3), t = 20")
    tab.clock.pause_at(4 * 10**9)
    tab.evaluate("document.getElementById('play').click()")
    for frame in (0, 1, 2):
        tab.clock.run_for(360)
        expect(tab.locator("#moment")).to_contain_text(f"Frame {frame} ")
    tab.evaluate("document.getElementById('play').click()")
    tab.clock.run_for(720)
    expect(tab.locator("#moment")).to_contain_text("Frame 2 ")


def test_users_text_stays_text_and_tracks_keep_their_ids(tab):
    tab.select_option("#case", "tracks/imported")
    expect(tab.locator("#caveat")).to_contain_text("Do not use this picture")
    tab.wait_for_selector("canvas[data-shows^=tracks]")
    assert pointed_at(tab) == {"id": HOSTILE, "species": HOSTILE, "x, y": "105, 205", "Total EPR": "0.625"}
    assert not pointed_at(tab, right=-170, down=170)
    tab.locator("#frame").fill("0")
    assert pointed_at(tab)["id"] == "first" and pointed_at(tab, right=-170, down=170)["id"] == "other"
    expect(tab.locator("figcaption")).to_contain_text(HOSTILE)
    expect(tab.locator("#settings pre")).to_contain_text("</script><img src=x")
    assert tab.locator("img").count() == 1 and tab.title() == "Entropy production: crowd, tracks"


def test_it_fits_a_phone_and_answers_a_tap(site):
    with pages.opened(*site, viewport=PHONE, has_touch=True, is_mobile=True, device_scale_factor=3) as tab:
        tab.evaluate("document.querySelectorAll('details').forEach((part) => (part.open = true))")
        assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        tab.tap("#canvas")
        expect(tab.locator("#values")).to_be_in_viewport(ratio=1)


@pytest.fixture(scope="module")
def of_a_basis(site, tmp_path_factory):
    return site[0], pages.of_a_basis(tmp_path_factory.mktemp("basis"))


def test_a_basis_leads_with_a_sentence_and_the_plot_even_on_a_phone(of_a_basis):
    with pages.opened(*of_a_basis, viewport=PHONE) as tab:
        bead, series = tab.locator(".card").all()
        expect(bead.locator(".result")).to_contain_text("at least 1.250 ± 0.050 kB per particle")
        expect(series.locator(".result")).to_contain_text("at least 1.250 ± 0.050 kB per unit of time")
        expect(bead.locator("img")).to_be_in_viewport(ratio=1)
        expect(series).to_contain_text(f"From {HOSTILE.rpartition('/')[2]}")
        assert tab.locator("img").count() == 1 and tab.locator("#case option").count() == 1
        assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        assert "Training saw none" not in tab.content()


def test_a_lone_bead_leaves_a_trail_that_breaks_at_a_gap(of_a_basis):
    def drawn_along_its_path():
        row = (image := picture(tab))[len(image) // 2]
        pixels_per_unit = len(image) / 10.8  # the box, with a margin of the bead's diameter
        return [bool(row[round(len(row) / 2 + (x - 5) * pixels_per_unit)].sum() < 700) for x in (2, 4, 6, 8)]

    with pages.opened(*of_a_basis) as tab:
        assert drawn_along_its_path() == [True, False, False, True]
        tab.locator("#frame").fill("1")
        assert drawn_along_its_path() == [True, False, False, False]


@pytest.fixture(scope="module")
def in_3d(site, tmp_path_factory):
    """Odd cubes have a sphere at their centre. The large one is drawn into the pixels, and the small one as paths."""
    cases = {"small": pages.cube(5, origin=[0, 0, 100]), "large": pages.cube(11, origin=[0, 0, 100])}
    cases["flat"] = pages.cube(5).isel(axis=[0, 1]).assign_attrs(box=[10, 10], tilt=[3])
    return site[0], pages.of_fields(tmp_path_factory.mktemp("3d"), **cases)


def choose(tab, name):
    tab.select_option("#case", f"{name}/imported")
    tab.wait_for_selector(f"canvas[data-shows^={name}]")


def press(tab, key, times):
    for _ in range(times):
        tab.press("#canvas", key)


@pytest.mark.parametrize("name, side", [("small", 5), ("large", 11)])
def test_3d_data_turn_with_the_nearest_particle_in_front_and_can_be_sliced(in_3d, name, side):
    def colour_at_centre():
        tab.hover("#play")
        image = picture(tab)
        return image[len(image) // 2 - 7, image.shape[1] // 2]  # beside the bond

    with pages.opened(*in_3d) as tab:
        choose(tab, name)
        press(tab, "ArrowLeft", 2)  # a key turns by 15°, so this and the next look down the z axis
        press(tab, "ArrowUp", 4)
        assert place(pointed_at(tab)).tolist() == [side, side, 100 + 2 * side - 1]
        assert np.abs(colour_at_centre() - colormaps["viridis"](1.0, bytes=True)[:3]).max() < 3
        tab.select_option("#slice", "z")
        tab.locator("#thickness").fill("2")
        tab.locator("#position").fill("103")
        assert place(pointed_at(tab)).tolist() == [side, side, 103]
        assert np.abs(colour_at_centre() - colormaps["viridis"](3 / (2 * side - 1), bytes=True)[:3]).max() < 3
        tab.select_option("#slice", "")
        pointed_at(tab, down=180)
        tab.mouse.down()
        pointed_at(tab, down=-180)  # a quarter turn, after which the side at y = 0 is in front
        tab.mouse.up()
        assert place(pointed_at(tab)).round(2).tolist() == [side, 1, 100 + side]
        press(tab, "+", 2)
        under = pointed_at(tab, right=-60)["id"]
        press(tab, "Shift+ArrowLeft", 1)
        assert pointed_at(tab)["id"] == under


def test_a_finger_turns_3d_data_on_a_phone(in_3d):
    with pages.opened(*in_3d, viewport=PHONE, has_touch=True, is_mobile=True) as tab:
        tab.select_option("#slice", "x")
        assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        tab.select_option("#slice", "")
        tab.locator("#canvas").scroll_into_view_if_needed()
        box, screen = tab.locator("#canvas").bounding_box(), tab.context.new_cdp_session(tab)
        x, y = box["x"] + 30, box["y"] + 30
        for kind, step in (("touchStart", (0, 0)), ("touchMove", (120, 240)), ("touchEnd", None)):
            points = [{"x": x + step[0], "y": y + step[1]}] if step else []
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        assert place(pointed_at(tab)).tolist() == [5, 5, 109]


def test_bonds_are_drawn_and_leave_through_a_periodic_edge(in_3d):
    with pages.opened(*in_3d) as tab:
        choose(tab, "flat")
        expect(tab.locator("#slice")).to_be_hidden()
        image = picture(tab)
        grey = np.flatnonzero((abs(image[len(image) // 2] - 100) < 5).all(-1))
        assert len(grey) == np.ptp(grey) + 1 == pytest.approx(len(image), abs=20)  # the box is as wide as it is high


@given(st.lists(st.floats(-(2.0**100), 2.0**100, width=32, allow_subnormal=False), min_size=1))
def test_packed_numbers_keep_their_promised_precision(values):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(packing.numbers(np.array(values)))), np.uint8)
    low, high = planes.reshape(2, -1).astype(np.uint32)
    np.testing.assert_allclose((high << 24 | low << 16).view(np.float32), values, rtol=0.004)


def test_of_a_huge_system_a_window_is_shown_with_the_true_ids(monkeypatch):
    monkeypatch.setattr(viewer, "MOST_PARTICLES", 9)
    (clip, _) = viewer.clips_of(pages.crowd(5, 5, 1), None, pages.Style())
    assert (clip["count"], clip["total"]) == (9, 25) and " ".join(clip["names"]) == "6 7 8 11 12 13 16 17 18"
    monkeypatch.setattr(viewer, "MOST_PARTICLES", 27)
    window = viewer._central(pages.cube(5))
    ends = window["x"].values[0, window["bonds"].values]
    assert len(ends) == 18 and (ends[:, 1] - ends[:, 0] == [2, 0, 0]).all()


@pytest.mark.parametrize(
    "rows, words",
    [
        ({}, "pass  a/imported  EPR at least 1.250 ± 0.050"),
        ({"epr_exact": (1.3, 0.01), "explained_share": (0.96, 0.01)}, "pass  a/imported  EPR 1.300 ± 0.010"),
        ({"epr_bound": (0.02, 0.05)}, "warn  a/imported  No irreversibility detected; the bound is 0.020 ± 0.050"),
        ({"heading_from_motion": (1, 0)}, "fail  a/imported  No result"),
    ],
)
def test_a_headline_claims_no_more_than_the_verdict(rows, words):
    cases = judged(pages.summary_of("a", **rows), Checks())
    assert headlines(answers(cases, {"a": "imported"})).splitlines()[1].strip() == words
