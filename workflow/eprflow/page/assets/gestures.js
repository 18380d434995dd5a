// Mouse, fingers and keys on the picture, as calls of `move`, `magnify` and `point`.
// `move` gets a step in CSS pixels, and whether Shift or a second finger asks to pan where 3D data would rotate.

const WHEEL_PER_DOUBLING = 300; // pixels
const LINE_HEIGHT = 30; // pixels, for a wheel that counts in lines
const KEY_STEP = 60; // pixels
const ZOOM_STEP = 1.6;

function listenTo(canvas, { move, magnify, point }) {
  const down = new Map();
  const place = (event) => [event.offsetX, event.offsetY];
  const middle = (places) => [0, 1].map((axis) => places.reduce((sum, at) => sum + at[axis], 0) / places.length);
  const spread = ([a, b]) => Math.hypot(a[0] - b[0], a[1] - b[1]) || 1;

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    canvas.focus({ preventScroll: true });
    down.set(event.pointerId, place(event));
    point(place(event));
  });
  canvas.addEventListener("pointermove", (event) => {
    if (!down.has(event.pointerId)) return point(place(event));
    const before = [...down.values()];
    down.set(event.pointerId, place(event));
    const after = [...down.values()];
    const step = middle(after).map((value, axis) => value - middle(before)[axis]);
    move(step, event.shiftKey || after.length > 1);
    if (after.length > 1) magnify(spread(after) / spread(before), middle(after));
    return point(after.length > 1 ? null : place(event));
  });
  for (const name of ["pointerup", "pointercancel"]) {
    canvas.addEventListener(name, (event) => down.delete(event.pointerId));
  }
  canvas.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && point(null));

  // Until the picture is clicked, the wheel scrolls the page. A touchpad's pinch comes as a wheel with Ctrl.
  const wheel = (event) => {
    if (document.activeElement !== canvas && !event.ctrlKey) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? LINE_HEIGHT : 1);
    magnify(2 ** (-pixels / WHEEL_PER_DOUBLING), place(event));
  };
  canvas.addEventListener("wheel", wheel, { passive: false });

  const keys = {
    ArrowLeft: (pans) => move([KEY_STEP, 0], pans),
    ArrowRight: (pans) => move([-KEY_STEP, 0], pans),
    ArrowUp: (pans) => move([0, KEY_STEP], pans),
    ArrowDown: (pans) => move([0, -KEY_STEP], pans),
    "+": () => magnify(ZOOM_STEP),
    "-": () => magnify(1 / ZOOM_STEP),
  };
  canvas.addEventListener("keydown", (event) => {
    if (!Object.hasOwn(keys, event.key) || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    keys[event.key](event.shiftKey);
  });
}
