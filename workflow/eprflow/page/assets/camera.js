// From positions to pixels. Vectors have three components here: 2D data lie at z = 0, and are seen from above.

const DEEPEST_ZOOM = 150; // CSS pixels to a radius
const OBLIQUE = { yaw: Math.PI / 6, tilt: Math.PI / 3 }; // the first view of 3D data
const RADIANS_PER_PIXEL = Math.PI / 720;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const plus = (a, b, factor) => [a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]];

/** A periodic axis has no edge: each particle is shown at its image nearest to `centre`. */
class Camera {
  constructor(canvas, clip) {
    this.canvas = canvas;
    this.scene = clip.scene;
    this.is3d = clip.x.length === 3;
    this.radius = clip.radii.reduce((a, b) => Math.max(a, b));
    this.extent = this.scene.high.map((high, axis) => high - this.scene.low[axis]);
    this.reset();
  }

  /** Panning moves the `centre` in 2D. In 3D it adds a `shift` across the screen, and the box keeps its particles. */
  reset() {
    const angles = this.is3d ? OBLIQUE : { yaw: 0, tilt: 0 };
    this.pose = { centre: [...this.scene.centre], shift: [0, 0], zoom: 1, ...angles };
  }

  get size() {
    return [this.canvas.clientWidth, this.canvas.clientHeight];
  }

  /** CSS pixels to a unit of length. Before any zoom, a 3D scene fits however it is turned. */
  get scale() {
    const needed = (axis) => (this.is3d ? Math.hypot(...this.extent) : this.extent[axis]);
    return this.pose.zoom * Math.min(...this.size.map((side, axis) => side / needed(axis)));
  }

  /** The unit vectors that point to the right, up, and towards the eye. */
  get axes() {
    const { yaw, tilt } = this.pose;
    const [cos, sin] = [Math.cos(yaw), Math.sin(yaw)];
    return [
      [cos, sin, 0],
      [-sin * Math.cos(tilt), cos * Math.cos(tilt), Math.sin(tilt)],
      [sin * Math.sin(tilt), -cos * Math.sin(tilt), Math.cos(tilt)],
    ];
  }

  pan(right, down) {
    const { pose, scene } = this;
    const farthest = Math.hypot(...this.extent) / 2;
    [-right / this.scale, down / this.scale].forEach((step, axis) => {
      if (this.is3d) pose.shift[axis] = clamp(pose.shift[axis] + step, -farthest, farthest);
      else if (scene.periods[axis][axis]) pose.centre[axis] += step;
      else pose.centre[axis] = clamp(pose.centre[axis] + step, scene.low[axis], scene.high[axis]);
    });
  }

  /** Turn the scene about z and tip it over, so that its near side follows a drag of so many CSS pixels. */
  rotate(right, down) {
    this.pose.yaw -= right * RADIANS_PER_PIXEL;
    this.pose.tilt = clamp(this.pose.tilt - down * RADIANS_PER_PIXEL, 0, Math.PI);
  }

  /** Zoom so that the point `at`, in CSS pixels, stays where it is. */
  magnify(factor, at = this.size.map((side) => side / 2)) {
    const offset = at.map((value, axis) => value - this.size[axis] / 2);
    const deepest = Math.max((DEEPEST_ZOOM / (this.scale * this.radius)) * this.pose.zoom, 1);
    const zoom = clamp(this.pose.zoom * factor, 1, deepest);
    this.pan(-offset[0], -offset[1]);
    this.pose.zoom = zoom;
    this.pan(...offset);
  }

  /** Replace a vector by its shortest periodic image. An edge of a tilted box leans only along earlier axes. */
  shorten(vector) {
    const { periods } = this.scene;
    for (let axis = vector.length - 1; axis >= 0; axis--) {
      const edge = periods[axis];
      if (!edge[axis]) continue;
      const whole = Math.round(vector[axis] / edge[axis]);
      for (let earlier = 0; earlier <= axis; earlier++) vector[earlier] -= whole * edge[earlier];
    }
    return vector;
  }

  /** Return the vector from the centre to the image of a position that is shown. */
  fromCentre(position) {
    return this.shorten(this.pose.centre.map((value, axis) => (position[axis] ?? 0) - value));
  }
}
