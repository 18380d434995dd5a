// The inverse of packing.py. Arrays run frame by frame, and within a frame particle by particle.

const DATA = JSON.parse(document.getElementById("data").textContent);

async function unpacked(blob, Type) {
  const text = atob(DATA.blobs[blob]);
  const compressed = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) compressed[i] = text.charCodeAt(i);
  const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const width = Type.BYTES_PER_ELEMENT;
  const count = planes.length / width;
  const bytes = new Uint8Array(planes.length);
  for (let plane = 0; plane < width; plane++) {
    for (let i = 0; i < count; i++) bytes[i * width + plane] = planes[plane * count + i];
  }
  return new Type(bytes.buffer);
}

async function numbers(blob) {
  const halves = await unpacked(blob, Uint16Array);
  return new Float32Array(Uint32Array.from(halves).map((half) => half << 16).buffer);
}

async function positions(blob, low, high) {
  const { absent } = DATA.steps;
  const steps = Float32Array.from(await unpacked(blob, Uint16Array));
  return steps.map((step) => (step === absent ? NaN : low + ((high - low) * step) / (absent - 1)));
}

/** Return an arrow's three components. Its length is at most 1. */
function arrow(code) {
  const azimuth = (code & 255) * DATA.steps.azimuth;
  const length = ((code >> 8) & 15) * DATA.steps.length;
  const elevation = ((code << 16) >> 28) * DATA.steps.elevation; // the shifts keep the sign
  const level = length * Math.cos(elevation);
  return [level * Math.cos(azimuth), level * Math.sin(azimuth), length * Math.sin(elevation)];
}

/** Return, for each particle, a list of the particles that it is bonded to. */
async function partners(blob, count) {
  const ends = await unpacked(blob, Uint32Array);
  const lists = Array.from({ length: count }, () => []);
  ends.forEach((particle, at) => lists[particle].push(ends[at ^ 1]));
  return lists;
}

/** Return the clip with its arrays in place of their blobs' numbers. */
async function opened(clip) {
  const { low, high } = clip.scene;
  const filled = (entries, open) =>
    Promise.all(entries.map(async (entry) => ({ ...entry, values: await open(entry.values) })));
  return {
    ...clip,
    x: await Promise.all(clip.x.map((blob, axis) => positions(blob, low[axis], high[axis]))),
    radii: await numbers(clip.radii),
    ids: clip.names && (await unpacked(clip.ids, Uint32Array)),
    species: clip.labels && (await unpacked(clip.species, Uint8Array)),
    partners: "bonds" in clip && (await partners(clip.bonds, clip.count)),
    fields: await filled(clip.fields, numbers),
    arrows: await filled(clip.arrows, (blob) => unpacked(blob, Uint16Array)),
  };
}
