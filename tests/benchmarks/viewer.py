"""How fast the page's viewer redraws while it is dragged: viewer.py [PAGE CASE]. By default, 32,768 made-up discs."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import pages

REDRAWS = """async () => {
  const [canvas, count, started] = [document.getElementById("canvas"), 120, performance.now()];
  for (let n = 0; n < count; n++) {
    canvas.dispatchEvent(new KeyboardEvent("keydown", { key: n % 2 ? "ArrowLeft" : "ArrowRight" }));
    await new Promise(requestAnimationFrame);
  }
  return (1000 * count) / (performance.now() - started);
}"""


def main(folder):
    path, case = (
        (Path(sys.argv[1]).resolve(), sys.argv[2]) if sys.argv[1:] else (pages.written(folder), "crowd/imported")
    )
    with pages.browser() as chromium:
        for ratio in (1, 2):
            with pages.opened(chromium, path, device_scale_factor=ratio) as tab:
                tab.select_option("#case", case)
                tab.wait_for_selector(f"canvas[data-shows^='{case} ']")
                for zoom in ("whole", "zoomed in"):
                    tab.locator("#canvas").scroll_into_view_if_needed()
                    for arrows in (0, 1):
                        tab.select_option("#arrows", index=arrows)
                        rate = tab.evaluate(REDRAWS)
                        print(f"pixel ratio {ratio}, {zoom}{', with arrows' * arrows}: {rate:.0f} redraws a second")
                    for _ in range(4):
                        tab.click("#in")


if not pages.CHROMIUM:
    print("The viewer was not measured: it needs Chromium.")
    sys.exit()
with tempfile.TemporaryDirectory() as temporary:
    main(Path(temporary))
