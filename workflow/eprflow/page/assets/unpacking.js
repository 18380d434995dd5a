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

/** An arrow's components, of a length up to 1. */
function arrow(code) {
  const angle = (code & 255) * DATA.steps.angle;
  const length = (code >> 8) * DATA.steps.length;
  return [length * Math.cos(angle), length * Math.sin(angle)];
}

/** The clip with its arrays in place of their blobs' numbers. */
async function opened(clip) {
  const { low, high } = clip.scene;
  const filled = (entries, open) => Promise.all(entries.map(async (own) => ({ ...own, values: await open(own.values) })));
  return {
    ...clip,
    x: await Promise.all(clip.x.map((blob, axis) => positions(blob, low[axis], high[axis]))),
    radii: await numbers(clip.radii),
    ids: clip.names && (await unpacked(clip.ids, Uint32Array)),
    species: clip.labels && (await unpacked(clip.species, Uint8Array)),
    fields: await filled(clip.fields, numbers),
    arrows: await filled(clip.arrows, (blob) => unpacked(blob, Uint16Array)),
  };
}
