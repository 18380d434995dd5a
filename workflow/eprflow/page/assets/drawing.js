// Drawing one frame, from the farthest particle to the nearest. It needs no graphics card.

const MOST_PATHS = 1200; // discs; more than these are written straight into the pixels, which is quicker
const SMALL_DISC = 3; // pixels of radius, below which the gaps of a solid would beat against the pixels
const GAPLESS = 1.2; // touching discs that are enlarged by this factor leave no gaps
const SMALLEST_DISC = 0.75; // pixels of radius: such a disc always covers a pixel
const ARROW_SPACING = 13; // CSS pixels
const MOST_PIXEL_RATIO = 2;
const TRAIL_WIDTH = 2; // CSS pixels
const [BOND_WIDTH, WIDEST_BOND] = [0.25, 4]; // radii, and CSS pixels
const DEPTHS = 2 ** 20; // steps across the scene, by which particles are sorted
const TRIPOD = 20; // CSS pixels: the length of the axes that are drawn in a corner
const [WALL, RIM, BOND, SLICE] = [[59, 59, 59], [119, 119, 119], [100, 100, 100], [213, 94, 0]];
const GROUND = { sequential: [255, 255, 255], diverging: [180, 180, 180] }; // near zero, diverging discs are white

const css = (colour) => `rgb(${colour.join(" ")})`;
const pixel = (colour) => (255 << 24) | (colour[2] << 16) | (colour[1] << 8) | colour[0];
const mapOf = (field) => (field.diverges ? "diverging" : "sequential");

/** Smooth discs and lines, for a few particles. */
class PathBrush {
  constructor({ context, canvas, ratio }, ground) {
    Object.assign(this, { context, ratio });
    Object.assign(context, { fillStyle: css(ground), lineCap: "round" }).fillRect(0, 0, canvas.width, canvas.height);
  }

  disc(x, y, radius, colour) {
    const { context } = this;
    Object.assign(context, { fillStyle: css(colour), strokeStyle: css(RIM), lineWidth: this.ratio / 2 }).beginPath();
    context.arc(x, y, Math.max(radius, 2 * SMALLEST_DISC), 0, 2 * Math.PI);
    context.fill();
    if (radius > 2 * SMALL_DISC) context.stroke();
  }

  line(from, to, colour, lineWidth) {
    const { context } = this;
    Object.assign(context, { strokeStyle: css(colour), lineWidth }).beginPath();
    context.moveTo(from[0], from[1]);
    context.lineTo(to[0], to[1]);
    context.stroke();
  }

  finish() {}
}

/** Discs and lines that are written into the pixels, for a crowd. */
class PixelBrush {
  constructor({ context, image, camera }, ground) {
    Object.assign(this, { context, image, width: image.width, height: image.height, hasRims: camera.is3d });
    this.pixels = new Uint32Array(image.data.buffer).fill(pixel(ground));
  }

  disc(x, y, radius, colour) {
    if (radius < SMALL_DISC) return this.fill(x, y, Math.max(radius * GAPLESS, SMALLEST_DISC), pixel(colour));
    if (this.hasRims) this.fill(x, y, radius, pixel(RIM)); // discs that overlap would otherwise merge
    return this.fill(x, y, this.hasRims ? radius - SMALLEST_DISC : radius, pixel(colour));
  }

  fill(x, y, radius, value) {
    const { pixels, width } = this;
    const bottom = Math.min(Math.round(y + radius), this.height);
    for (let row = Math.max(Math.round(y - radius), 0); row < bottom; row++) {
      const half = Math.sqrt(Math.max(radius * radius - (row + 0.5 - y) ** 2, 0));
      const right = Math.min(Math.round(x + half), width);
      for (let column = Math.max(Math.round(x - half), 0); column < right; column++) {
        pixels[row * width + column] = value;
      }
    }
  }

  line(from, to, colour, width) {
    const [right, down] = [to[0] - from[0], to[1] - from[1]];
    const steps = Math.ceil(Math.max(Math.abs(right), Math.abs(down)));
    const radius = Math.max(width / 2, SMALLEST_DISC);
    for (let step = 0; step <= steps; step++) {
      this.fill(from[0] + (right * step) / steps, from[1] + (down * step) / steps, radius, pixel(colour));
    }
  }

  finish() {
    this.context.putImageData(this.image, 0, 0);
  }
}

class Painter {
  constructor(canvas) {
    this.canvas = canvas;
    this.context = canvas.getContext("2d", { alpha: false });
  }

  /** `slab` is null, or has the `axis`, `position` and `thickness` of the slice that is shown. */
  draw({ clip, camera, frame, field, arrows, slab }) {
    const ratio = Math.min(window.devicePixelRatio, MOST_PIXEL_RATIO);
    const [width, height] = camera.size.map((side) => Math.max(Math.round(side * ratio), 1));
    if (this.canvas.width !== width || this.canvas.height !== height || !this.image) {
      Object.assign(this.canvas, { width, height });
      this.image = this.context.createImageData(width, height);
    }
    const [start, scale, { shift }] = [frame * clip.count, camera.scale * ratio, camera.pose];
    const middle = [width / 2 - scale * shift[0], height / 2 + scale * shift[1]];
    Object.assign(this, { clip, camera, slab, ratio, start, scale, middle, axes: camera.axes });
    const [[low, high], colours] = [field.range, DATA.colours[mapOf(field)]];
    const colourAt = (at) => colours[clamp(Math.floor(((field.values[at] - low) / (high - low)) * 256), 0, 255) || 0];
    this.locate();
    const brush = new (this.order.length > MOST_PATHS ? PixelBrush : PathBrush)(this, GROUND[mapOf(field)]);
    if (camera.is3d) this.outlines(brush, false);
    if (clip.hasTrails) this.trails(brush, colourAt);
    for (const particle of this.order) {
      brush.disc(this.columns[particle], this.rows[particle], this.radius(particle), colourAt(start + particle));
      if (clip.partners) this.bonds(brush, particle);
    }
    if (camera.is3d) this.outlines(brush, true);
    brush.finish();
    this.walls();
    if (arrows) this.arrows(arrows.values.subarray(start));
    if (camera.is3d) this.tripod();
  }

  radius(particle) {
    return this.clip.radii[particle] * this.scale;
  }

  /** Return the vector from the camera's centre to a particle. `at` counts particles through all frames. */
  offset(at, vector = [0, 0, 0]) {
    const { x } = this.clip;
    const { centre } = this.camera.pose;
    for (let axis = 0; axis < x.length; axis++) vector[axis] = x[axis][at] - centre[axis];
    return this.camera.shorten(vector);
  }

  /** Return the column and the row of a vector from the camera's centre. */
  project(vector, place = []) {
    place[0] = this.middle[0] + this.scale * dot(this.axes[0], vector);
    place[1] = this.middle[1] - this.scale * dot(this.axes[1], vector);
    return place;
  }

  isInSlab(at) {
    if (!this.slab) return true;
    const { axis, position, thickness } = this.slab;
    const [apart, period] = [this.clip.x[axis][at] - position, this.camera.scene.periods[axis][axis]];
    return Math.abs(period ? apart - period * Math.round(apart / period) : apart) <= thickness / 2;
  }

  /** Find each particle's column and row, and the `order` in which to draw those that are on the canvas. */
  locate() {
    const { clip, camera, start } = this;
    const { width, height } = this.canvas;
    if (this.columns?.length !== clip.count) {
      [this.columns, this.rows, this.keys] = [0, 1, 2].map(() => new Float64Array(clip.count));
    }
    const diagonal = Math.hypot(...camera.extent);
    const [offset, place] = [[0, 0, 0], []]; // reused, since this loop is long
    let shown = 0;
    for (let particle = 0; particle < clip.count; particle++) {
      this.project(this.offset(start + particle, offset), place);
      const x = (this.columns[particle] = place[0]);
      const y = (this.rows[particle] = place[1]);
      const radius = this.radius(particle);
      if (x > -radius && x < width + radius && y > -radius && y < height + radius && this.isInSlab(start + particle)) {
        const layer = camera.is3d ? Math.round((dot(this.axes[2], offset) / diagonal + 1) * DEPTHS) : 0;
        this.keys[shown++] = layer * clip.count + particle; // plain numbers sort far quicker than with a comparison
      }
    }
    const keys = this.keys.subarray(0, shown);
    this.order = new Uint32Array(shown);
    if (camera.is3d) keys.sort();
    for (let at = 0; at < shown; at++) this.order[at] = keys[at] - clip.count * Math.floor(keys[at] / clip.count);
  }

  /** Return the shortest vector from one offset to another, and whether it crosses a periodic edge. */
  step(from, to) {
    const apart = plus(to, from, -1);
    const shortest = this.camera.shorten(apart.slice());
    return { shortest, wraps: dot(shortest, shortest) !== dot(apart, apart) }; // NaN counts as wrapping
  }

  /** Draw a particle's bonds. One that leaves the box or the slab is drawn as far as its middle. */
  bonds(brush, particle) {
    const from = this.offset(this.start + particle);
    const width = clamp(BOND_WIDTH * this.radius(particle), this.ratio, WIDEST_BOND * this.ratio);
    for (const partner of this.clip.partners[particle]) {
      const { shortest, wraps } = this.step(from, this.offset(this.start + partner));
      const share = wraps || !this.isInSlab(this.start + partner) ? 0.5 : 1;
      brush.line(this.project(from), this.project(plus(from, shortest, share)), BOND, width);
    }
  }

  /** Draw each particle's path up to this frame. A path breaks at a gap, at a new track and at a periodic edge. */
  trails(brush, colourAt) {
    const { clip } = this;
    const track = (at) => clip.ids?.[at % clip.ids.length];
    for (let at = clip.count; at < this.start + clip.count; at++) {
      const [from, to] = [this.offset(at - clip.count), this.offset(at)];
      if (this.step(from, to).wraps || track(at) !== track(at - clip.count) || !this.isInSlab(at)) continue;
      brush.line(this.project(from), this.project(to), colourAt(at), TRAIL_WIDTH * this.ratio);
    }
  }

  /** Draw the edges of the 3D box and of any slab: either those in front of the particles, or those behind. */
  outlines(brush, inFront) {
    const { camera, slab } = this;
    const corners = camera.scene.outline;
    this.edges(brush, corners, WALL, inFront);
    if (!slab) return;
    const { axis, position, thickness } = slab;
    const middle = camera.fromCentre(camera.pose.centre.with(axis, position))[axis];
    const face = (side) => clamp(middle + ((2 * side - 1) * thickness) / 2, corners[0][axis], corners[1][axis]);
    this.edges(brush, corners.map((corner, side) => corner.with(axis, face(side))), SLICE, inFront);
  }

  /** An edge is in front if either of its two faces is turned to the eye. */
  edges(brush, corners, colour, inFront) {
    const near = this.axes[2];
    const place = (sides) => this.project(sides.map((side, axis) => corners[side][axis]));
    for (let number = 0; number < 8; number++) {
      const sides = [0, 1, 2].map((axis) => (number >> axis) & 1);
      for (const along of [0, 1, 2].filter((axis) => !sides[axis])) {
        const isFront = sides.some((side, axis) => axis !== along && (2 * side - 1) * near[axis] > 0);
        if (isFront === inFront) brush.line(place(sides), place(sides.with(along, 1)), colour, this.ratio);
      }
    }
  }

  /** Draw walls and obstacles. A sphere gets only an outline, and a flat wall in 3D is a face of the box. */
  walls() {
    const { context, canvas, camera } = this;
    const { box, walls, obstacles } = camera.scene;
    const place = (...position) => this.project(camera.fromCentre(position));
    const circle = (centre, radius) => {
      context.beginPath();
      context.arc(...place(...centre), radius * this.scale, 0, 2 * Math.PI);
    };
    Object.assign(context, { strokeStyle: css(WALL), fillStyle: css(WALL), lineWidth: 2 * this.ratio }).beginPath();
    if (walls.includes("circle")) circle(box.map((side) => side / 2), Math.min(...box) / 2);
    if (!camera.is3d) {
      for (const x of walls.includes("x") ? [0, box[0]] : []) context.rect(place(x, 0)[0], 0, 0, canvas.height);
      for (const y of walls.includes("y") ? [0, box[1]] : []) context.rect(0, place(0, y)[1], canvas.width, 0);
    }
    context.stroke();
    for (const obstacle of obstacles) {
      circle(obstacle.slice(0, -1), obstacle.at(-1));
      if (camera.is3d) context.stroke();
      else context.fill();
    }
  }

  /** Where arrows would crowd, draw one in each cell of the screen. In 3D that is the nearest particle's. */
  arrows(codes) {
    const { context, canvas, camera } = this;
    const [right, up] = this.axes;
    const [diameter, spacing] = [2 * camera.radius * this.scale, ARROW_SPACING * this.ratio];
    const longest = Math.max(diameter, spacing);
    const isThinned = camera.is3d || (diameter < spacing && this.order.length > MOST_PATHS / 2);
    const columns = Math.ceil(canvas.width / longest) + 2;
    const taken = new Set();
    context.beginPath();
    for (const particle of camera.is3d ? this.order.toReversed() : this.order) {
      const [x, y] = [this.columns[particle], this.rows[particle]];
      const cell = Math.floor(y / longest) * columns + Math.floor(x / longest);
      if (isThinned && taken.has(cell)) continue;
      taken.add(cell);
      const vector = arrow(codes[particle]);
      const [dx, dy] = [(dot(right, vector) * longest) / 2, (-dot(up, vector) * longest) / 2];
      context.moveTo(x - dx, y - dy);
      context.lineTo(x + dx, y + dy);
      for (const side of [-0.4, 0.4]) {
        context.moveTo(x + 0.3 * dx + side * dy, y + 0.3 * dy - side * dx);
        context.lineTo(x + dx, y + dy);
      }
    }
    this.strokeOutlined(clamp(diameter / spacing / 2, 1.1, 2.5));
  }

  /** Show the directions of x, y and z in the lower left corner. */
  tripod() {
    const { context, ratio } = this;
    const [right, up] = this.axes;
    const length = TRIPOD * ratio;
    const [x, y] = [2 * length, this.canvas.height - 2 * length];
    const tip = (axis, share) => [x + length * share * right[axis], y - length * share * up[axis]];
    context.beginPath();
    for (const axis of [0, 1, 2]) {
      context.moveTo(...tip(axis, 0));
      context.lineTo(...tip(axis, 1));
    }
    this.strokeOutlined(1.2);
    const font = `${13 * ratio}px system-ui, sans-serif`;
    Object.assign(context, { font, textAlign: "center", textBaseline: "middle", fillStyle: "black" });
    Object.assign(context, { strokeStyle: "white", lineWidth: 3 * ratio });
    [..."xyz"].forEach((name, axis) => {
      context.strokeText(name, ...tip(axis, 1.45));
      context.fillText(name, ...tip(axis, 1.45));
    });
  }

  /** Stroke the current path in black on white, which shows on any colour. */
  strokeOutlined(width) {
    Object.assign(this.context, { strokeStyle: "white", lineWidth: (width + 1.2) * this.ratio }).stroke();
    Object.assign(this.context, { strokeStyle: "black", lineWidth: width * this.ratio }).stroke();
  }

  highlight(particle) {
    const radius = this.radius(particle) + 3 * this.ratio;
    this.context.beginPath();
    this.context.arc(this.columns[particle], this.rows[particle], radius, 0, 2 * Math.PI);
    this.strokeOutlined(2);
  }

  /** Return the particle at a point in CSS pixels: in 3D the front one, or else the closest within `slack`. */
  particleAt(point, slack) {
    const [x, y] = point.map((value) => value * this.ratio);
    let [front, closest, least] = [null, null, Infinity];
    for (const particle of this.order) {
      const distance = Math.sqrt((this.columns[particle] - x) ** 2 + (this.rows[particle] - y) ** 2);
      const isNear = distance < this.radius(particle) + slack * this.ratio;
      if (this.camera.is3d && distance < this.radius(particle)) front = particle;
      if (isNear && distance < least) [closest, least] = [particle, distance];
    }
    return front ?? closest;
  }
}
