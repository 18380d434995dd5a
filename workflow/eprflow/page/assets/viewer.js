// The viewer's controls. Text reaches the page through `textContent` and `Option` alone, and so stays text.

const CLIP_SECONDS = 4; // how long a clip plays, as far as the slowest and fastest rates allow
const [SLOWEST, FASTEST] = [3, 30]; // frames a second
const POINTING_SLACK = 6; // CSS pixels
const TIP_OFFSET = 14; // CSS pixels
const FIRST_THICKNESS = 0.2; // of the scene, but at least three radii

const element = (id) => document.getElementById(id);
const painter = new Painter(element("canvas"));
const view = { clip: null, camera: null, frame: 0, pointer: null, timer: null, redrawing: false, request: 0 };

function rounded(value, digits = 3) {
  const size = Math.abs(value);
  const needsExponent = size && (size < 1e-3 || size >= 1e6);
  const text = needsExponent ? value.toExponential(digits - 1) : Number(value.toPrecision(digits));
  return String(text).replaceAll("-", "−");
}

/** Give a menu new options. The user's choice is kept if it is among them. */
function offer(select, options, preferred) {
  const before = select.value;
  select.replaceChildren(...options.map(([value, label]) => new Option(label, value)));
  const wanted = [before, preferred].find((choice) => options.some(([value]) => value === choice));
  select.value = wanted ?? options[0][0];
  select.disabled = options.length < 2;
}

const chosenCase = () => DATA.cases[element("case").selectedIndex];
const chosenOf = (kind, select) => view.clip[kind].find((entry) => entry.name === element(select).value);

function showValues(particle) {
  const tip = element("values");
  tip.hidden = particle === null;
  if (tip.hidden) return;
  const { clip, frame } = view;
  const at = frame * clip.count + particle;
  const place = clip.x.map((values, axis) => rounded(values[at] + clip.scene.origin[axis], 4));
  const rows = [
    ["id", clip.names ? clip.names[clip.ids[at % clip.ids.length]] : particle],
    ...(clip.labels ? [["species", clip.labels[clip.species[particle]]]] : []),
    [clip.x.map((_, axis) => "xyz"[axis]).join(", "), place.join(", ")],
    ...clip.fields.map((field) => [field.label, rounded(field.values[at])]),
  ];
  tip.replaceChildren(
    ...rows.map(([name, value]) => {
      const row = document.createElement("div");
      row.append(name, Object.assign(document.createElement("b"), { textContent: value }));
      return row;
    }),
  );
  const [left, top] = [tip.offsetWidth, tip.offsetHeight].map((side, axis) => {
    const beyond = view.pointer[axis] + TIP_OFFSET;
    return beyond + side < view.camera.size[axis] ? beyond : Math.max(view.pointer[axis] - TIP_OFFSET - side, 0);
  });
  Object.assign(tip.style, { left: `${left}px`, top: `${top}px` });
}

function showLegend(field) {
  const stops = DATA.colours[mapOf(field)].filter((_, number) => number % 15 === 0).map(css);
  element("colours").style.background = `linear-gradient(to right, ${stops})`;
  element("lowest").textContent = (field.signed ? "≤ " : "") + rounded(field.range[0], 2);
  element("highest").textContent = `≥ ${rounded(field.range[1], 2)}`;
}

function showMoment() {
  const { clip, frame } = view;
  const window = clip.count < clip.total ? `; the central ${clip.count} of ${clip.total} particles` : "";
  const [position, time] = [`${frame + 1} of ${clip.times.length}`, rounded(clip.times[frame], 6)];
  element("moment").textContent = `Frame ${clip.frames[frame]} (${position}), t = ${time}${window}`;
  element("frame").value = frame;
}

/** Return the slab that the controls describe, in stored coordinates, and write its numbers beside them. */
function chosenSlab() {
  const axis = view.camera.is3d ? element("slice").selectedIndex - 1 : -1;
  element("slab").hidden = axis < 0;
  if (axis < 0) return null;
  const [position, thickness] = ["position", "thickness"].map((id) => {
    element(`${id}-value`).textContent = rounded(element(id).valueAsNumber, 4);
    return element(id).valueAsNumber;
  });
  return { axis, position: position - view.clip.scene.origin[axis], thickness };
}

/** Fit the slab's sliders to the chosen axis, and put the slab in the middle of the picture. */
function resetSlab() {
  const axis = element("slice").selectedIndex - 1;
  if (axis < 0 || !view.camera.is3d) return;
  const { low, high, centre, origin } = view.clip.scene;
  const extent = view.camera.extent[axis];
  const range = { min: low[axis] + origin[axis], max: high[axis] + origin[axis], value: centre[axis] + origin[axis] };
  Object.assign(element("position"), range);
  const thickness = Math.max(FIRST_THICKNESS * extent, 3 * view.camera.radius);
  Object.assign(element("thickness"), { max: extent, value: thickness });
}

function redraw() {
  if (view.redrawing || !view.clip) return;
  view.redrawing = true;
  requestAnimationFrame(() => {
    view.redrawing = false;
    const field = chosenOf("fields", "field");
    painter.draw({ ...view, field, arrows: chosenOf("arrows", "arrows"), slab: chosenSlab() });
    const particle = view.pointer && painter.particleAt(view.pointer, POINTING_SLACK);
    if (particle !== null) painter.highlight(particle);
    showValues(particle);
    showLegend(field);
    showMoment();
  });
}

function goTo(frame) {
  view.frame = frame;
  redraw();
}

function play(wanted) {
  clearInterval(view.timer);
  const count = view.clip.times.length;
  const rate = clamp(count / CLIP_SECONDS, SLOWEST, FASTEST);
  view.timer = wanted && count > 1 ? setInterval(() => goTo((view.frame + 1) % count), 1000 / rate) : null;
  element("play").textContent = view.timer ? "Pause" : "Play";
}

async function openClip(sameCase) {
  const request = ++view.request;
  const clip = await opened(chosenCase().clips[element("resolution").selectedIndex]);
  if (request !== view.request) return;
  const count = clip.times.length;
  const sameFrame = sameCase ? clip.times.indexOf(view.clip?.times[view.frame]) : -1;
  const camera = new Camera(element("canvas"), clip);
  if (sameCase && view.camera) camera.pose = view.camera.pose;
  Object.assign(view, { clip, camera, pointer: null, frame: sameFrame < 0 ? count - 1 : sameFrame });
  element("particles").dataset.dimension = clip.x.length;
  if (!sameCase) resetSlab();
  const named = (entries) => entries.map((entry) => [entry.name, entry.label]);
  offer(element("field"), named(clip.fields));
  offer(element("arrows"), [["", "None"], ...named(clip.arrows)]);
  element("frame").max = count - 1;
  element("frame").disabled = element("play").disabled = count < 2;
  play(view.timer !== null);
  element("canvas").dataset.shows = `${chosenCase().name} ${clip.resolution}`;
  redraw();
}

function openCase() {
  const { clips, verdict, caveats } = chosenCase();
  const plays = clips.filter((clip) => clip.times.length > 1);
  const blur = (clip) => (clip.resolution ? `σ = ${clip.resolution}` : "Sharp");
  const label = (clip) => (plays.includes(clip) ? blur(clip) : `${blur(clip)} (one frame)`);
  const options = clips.map((clip) => [String(clip.resolution), label(clip)]);
  element("resolution").value = "";
  offer(element("resolution"), options, String(plays[0]?.resolution));
  const badge = Object.assign(document.createElement("span"), { className: `badge ${verdict}`, textContent: verdict });
  const lead = verdict === "fail" ? ["Do not use this picture."] : [];
  element("caveat").replaceChildren(badge, ["", ...lead, ...caveats].join(" "));
  element("caveat").className = `wide ${verdict}`;
  return openClip(false);
}

/** Apply a change to the camera, if a clip has been opened. */
function steer(change) {
  if (view.camera) change(view.camera);
  redraw();
}

if ("DecompressionStream" in window) {
  offer(element("case"), DATA.cases.map(({ name }) => [name, name]));
  element("case").addEventListener("change", openCase);
  element("resolution").addEventListener("change", () => openClip(true));
  for (const id of ["field", "arrows", "position", "thickness"]) element(id).addEventListener("input", redraw);
  element("slice").addEventListener("change", () => steer(resetSlab));
  element("frame").addEventListener("input", (event) => {
    play(false);
    goTo(event.target.valueAsNumber);
  });
  element("play").addEventListener("click", () => play(view.timer === null));
  element("in").addEventListener("click", () => steer((camera) => camera.magnify(ZOOM_STEP)));
  element("out").addEventListener("click", () => steer((camera) => camera.magnify(1 / ZOOM_STEP)));
  element("reset").addEventListener("click", () => steer((camera) => camera.reset()));
  listenTo(element("canvas"), {
    move: (step, pans) => steer((camera) => (camera.is3d && !pans ? camera.rotate(...step) : camera.pan(...step))),
    magnify: (...how) => steer((camera) => camera.magnify(...how)),
    point: (place) => steer(() => (view.pointer = place)),
  });
  new ResizeObserver(redraw).observe(element("canvas"));
  openCase();
} else {
  element("caveat").textContent = "The viewer needs a browser from 2023 or later.";
}
