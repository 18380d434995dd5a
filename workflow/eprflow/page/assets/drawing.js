// Drawing one frame. A crowd is written straight into the pixels, which needs no graphics card; a few discs are paths.

const MOST_PATHS = 1200;
const SMALL_DISC = 3; // pixels of radius, below which the gaps of a solid would beat against the pixels
const GAPLESS = 1.2; // enlarged by this, touching discs leave none
const SMALLEST_DISC = 0.75; // pixels of radius: it always covers one
const ARROW_SPACING = 13; // CSS pixels
const MOST_PIXEL_RATIO = 2;
const DEEPEST_ZOOM = 150; // CSS pixels to a radius
const TRAIL_WIDTH = 2; // CSS pixels
const WALL = "#3b3b3b";
const GROUND = { sequential: [255, 255, 255], diverging: [180, 180, 180] }; // near zero, diverging discs are white

const css = ([red, green, blue]) => `rgb(${red} ${green} ${blue})`;
const pixel = ([red, green, blue]) => new Uint32Array(Uint8Array.of(red, green, blue, 255).buffer)[0];
const mapOf = (field) => (field.diverges ? "diverging" : "sequential");
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Where the picture looks. A periodic axis has no edge: the box is always the one around the centre. */
class Camera {
  constructor(canvas, clip) {
    this.canvas = canvas;
    this.scene = clip.scene;
    this.radius = clip.radii.reduce((a, b) => Math.max(a, b));
    this.reset();
  }

  reset() {
    this.centre = [...this.scene.centre];
    this.zoom = 1;
  }

  get size() {
    return [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  /** CSS pixels to a unit of length. */
  get scale() {
    const { low, high } = this.scene;
    return this.zoom * Math.min(...this.size.map((side, axis) => side / (high[axis] - low[axis])));
  }

  pan(right, down) {
    const { low, high, periods } = this.scene;
    const moved = [this.centre[0] - right / this.scale, this.centre[1] + down / this.scale];
    this.centre = moved.map((value, axis) => (periods[axis] ? value : clamp(value, low[axis], high[axis])));
  }

  /** What lies at `at`, in CSS pixels, stays there. */
  magnify(factor, at = this.size.map((side) => side / 2)) {
    const offset = at.map((value, axis) => value - this.size[axis] / 2);
    const deepest = Math.max((DEEPEST_ZOOM / (this.scale * this.radius)) * this.zoom, 1);
    const zoom = clamp(this.zoom * factor, 1, deepest);
    this.pan(-offset[0], -offset[1]);
    this.zoom = zoom;
    this.pan(...offset);
  }

  /** A function from a coordinate to the canvas's pixels. */
  projection(axis, ratio) {
    const period = this.scene.periods[axis];
    const [centre, middle] = [this.centre[axis], (this.size[axis] * ratio) / 2];
    const scale = this.scale * ratio * (axis ? -1 : 1);
    if (!period) return (value) => middle + scale * (value - centre);
    return (value) => middle + scale * (value - centre - period * Math.round((value - centre) / period));
  }
}

class Painter {
  constructor(canvas) {
    this.canvas = canvas;
    this.context = canvas.getContext("2d", { alpha: false });
    this.count = 0; // of the particles in view; `seen` holds each one's number, x, y and radius in pixels
    this.seen = new Float32Array(0);
  }

  draw({ clip, camera, frame, field, arrows }) {
    this.ratio = Math.min(window.devicePixelRatio, MOST_PIXEL_RATIO);
    const [width, height] = camera.size.map((side) => Math.max(Math.round(side * this.ratio), 1));
    if (this.canvas.width !== width || this.canvas.height !== height || !this.image) {
      Object.assign(this.canvas, { width, height });
      this.image = this.context.createImageData(width, height);
    }
    const start = frame * clip.count;
    const [low, high] = field.range;
    const shadeAt = (at) => clamp(Math.floor(((field.values[at] - low) / (high - low)) * 256), 0, 255);
    const shade = (particle) => shadeAt(start + particle);
    this.project(clip, camera, start);
    if (this.count > MOST_PATHS) this.stamp(shade, mapOf(field));
    else {
      this.context.fillStyle = css(GROUND[mapOf(field)]);
      this.context.fillRect(0, 0, width, height);
      if (clip.hasTrails) this.trails(clip, camera, start, shadeAt, mapOf(field));
      this.trace(shade, mapOf(field));
    }
    this.walls(camera);
    if (arrows) this.arrows(arrows.values.subarray(start), camera);
  }

  project(clip, camera, start) {
    const [toX, toY] = [0, 1].map((axis) => camera.projection(axis, this.ratio));
    const [{ width, height }, scale, [xs, ys]] = [this.canvas, camera.scale * this.ratio, clip.x];
    if (this.seen.length < 4 * clip.count) this.seen = new Float32Array(4 * clip.count);
    const { seen } = this;
    let end = 0;
    for (let particle = 0; particle < clip.count; particle++) {
      const x = toX(xs[start + particle]);
      const y = toY(ys[start + particle]);
      const radius = clip.radii[particle] * scale;
      if (x > -radius && x < width + radius && y > -radius && y < height + radius) {
        seen[end++] = particle;
        seen[end++] = x;
        seen[end++] = y;
        seen[end++] = radius;
      }
    }
    this.count = end / 4;
  }

  each(visit) {
    const { seen } = this;
    for (let at = 0; at < 4 * this.count; at += 4) visit(seen[at], seen[at + 1], seen[at + 2], seen[at + 3]);
  }

  stamp(shade, map) {
    const { width, height } = this.canvas;
    const pixels = new Uint32Array(this.image.data.buffer).fill(pixel(GROUND[map]));
    const colours = Uint32Array.from(DATA.colours[map], pixel);
    this.each((particle, x, y, size) => {
      const radius = size < SMALL_DISC ? Math.max(size * GAPLESS, SMALLEST_DISC) : size;
      const colour = colours[shade(particle)];
      const bottom = Math.min(Math.round(y + radius), height);
      for (let row = Math.max(Math.round(y - radius), 0); row < bottom; row++) {
        const half = Math.sqrt(Math.max(radius * radius - (row + 0.5 - y) ** 2, 0));
        const right = Math.min(Math.round(x + half), width);
        for (let column = Math.max(Math.round(x - half), 0); column < right; column++) {
          pixels[row * width + column] = colour;
        }
      }
    });
    this.context.putImageData(this.image, 0, 0);
  }

  /** Each particle's path up to this frame. It breaks at a gap, at a new track and at the edge of a periodic box. */
  trails(clip, camera, start, shadeAt, map) {
    const { context } = this;
    const projections = [0, 1].map((axis) => camera.projection(axis, this.ratio));
    const longest = clip.scene.periods.map((period) => (period ? (period * camera.scale * this.ratio) / 2 : Infinity));
    const place = (at) => projections.map((project, axis) => project(clip.x[axis][at]));
    const track = (at) => clip.ids?.[at % clip.ids.length];
    context.save();
    Object.assign(context, { lineWidth: TRAIL_WIDTH * this.ratio, lineCap: "round" });
    for (let at = clip.count; at < start + clip.count; at++) {
      const [from, to] = [place(at - clip.count), place(at)];
      const isStep = to.every((value, axis) => Math.abs(value - from[axis]) < longest[axis]); // false for NaN
      if (!isStep || track(at) !== track(at - clip.count)) continue;
      context.strokeStyle = css(DATA.colours[map][shadeAt(at)]);
      context.beginPath();
      context.moveTo(...from);
      context.lineTo(...to);
      context.stroke();
    }
    context.restore();
  }

  trace(shade, map) {
    const { context } = this;
    const colours = DATA.colours[map].map(css);
    Object.assign(context, { strokeStyle: "#777", lineWidth: this.ratio / 2 });
    this.each((particle, x, y, radius) => {
      context.fillStyle = colours[shade(particle)];
      context.beginPath();
      context.arc(x, y, Math.max(radius, 2 * SMALLEST_DISC), 0, 2 * Math.PI);
      context.fill();
      if (radius > 2 * SMALL_DISC) context.stroke();
    });
  }

  walls(camera) {
    const { context, canvas } = this;
    const { box, walls, round, obstacles } = camera.scene;
    const [toX, toY] = [0, 1].map((axis) => camera.projection(axis, this.ratio));
    const scale = camera.scale * this.ratio;
    const circle = (x, y, radius) => context.arc(toX(x), toY(y), radius * scale, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: WALL, fillStyle: WALL, lineWidth: 2 * this.ratio });
    context.beginPath();
    if (round) circle(box[0] / 2, box[1] / 2, Math.min(...box) / 2);
    for (const x of walls.includes("x") ? [0, box[0]] : []) context.rect(toX(x), 0, 0, canvas.height);
    for (const y of walls.includes("y") ? [0, box[1]] : []) context.rect(0, toY(y), canvas.width, 0);
    context.stroke();
    for (const obstacle of obstacles) {
      context.beginPath();
      circle(...obstacle);
      context.fill();
    }
  }

  /** At most one to a cell of the screen, so that they stay legible. */
  arrows(codes, camera) {
    const { context, canvas, ratio } = this;
    const diameter = 2 * camera.radius * camera.scale * ratio;
    const spacing = ARROW_SPACING * ratio;
    const thinned = diameter < spacing && this.count > MOST_PATHS / 2;
    const columns = Math.ceil(canvas.width / spacing) + 2;
    const taken = new Set();
    context.beginPath();
    this.each((particle, x, y) => {
      const cell = Math.floor(y / spacing) * columns + Math.floor(x / spacing);
      if (thinned && taken.has(cell)) return;
      taken.add(cell);
      const [dx, up] = arrow(codes[particle]).map((part) => (part * Math.max(diameter, spacing)) / 2);
      const [tipX, tipY] = [x + dx, y - up];
      context.moveTo(x - dx, y + up);
      context.lineTo(tipX, tipY);
      context.moveTo(tipX - 0.7 * dx + 0.4 * up, tipY + 0.7 * up + 0.4 * dx);
      context.lineTo(tipX, tipY);
      context.lineTo(tipX - 0.7 * dx - 0.4 * up, tipY + 0.7 * up - 0.4 * dx);
    });
    this.outlined(clamp(diameter / spacing / 2, 1.1, 2.5));
  }

  /** Black on white shows on any colour. */
  outlined(width) {
    Object.assign(this.context, { strokeStyle: "white", lineWidth: (width + 1.2) * this.ratio }).stroke();
    Object.assign(this.context, { strokeStyle: "black", lineWidth: width * this.ratio }).stroke();
  }

  ring(chosen) {
    this.context.beginPath();
    this.each((particle, x, y, radius) => {
      if (particle === chosen) this.context.arc(x, y, radius + 3 * this.ratio, 0, 2 * Math.PI);
    });
    this.outlined(2);
  }

  /** The particle in view that is nearest to a point in CSS pixels, if it lies within `slack` of its rim. */
  nearest([atX, atY], slack) {
    let [best, least] = [null, Infinity];
    this.each((particle, x, y, radius) => {
      const squared = (x - atX * this.ratio) ** 2 + (y - atY * this.ratio) ** 2;
      if (squared < least && squared < (radius + slack * this.ratio) ** 2) [best, least] = [particle, squared];
    });
    return best;
  }
}
