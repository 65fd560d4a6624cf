// Unpacks what blob.py packed, and thins it to what a screen can show.

const element = (id) => document.getElementById(id);
const contents = JSON.parse(element("contents").textContent);
const { panels, modes } = contents;

async function inflate(id) {
  const text = element(id).textContent;
  element(id).remove();
  const bytes = Uint8Array.fromBase64?.(text) ?? fromBase64(text);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function fromBase64(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

const [library, blob] = await Promise.all([inflate("library"), inflate("samples")]);
document.head.append(
  Object.assign(document.createElement("script"), { text: new TextDecoder().decode(library) }),
);

/** Puts the kept bytes of each number back together. */
function gathered({ at, length }, Type, kept) {
  const size = Type.BYTES_PER_ELEMENT;
  const bytes = new Uint8Array(length * size);
  for (let plane = 0; plane < kept; plane++) {
    const from = at + plane * length;
    const to = size - kept + plane;
    for (let i = 0; i < length; i++) bytes[i * size + to] = blob[from + i];
  }
  return new Type(bytes.buffer);
}

/** The same structure, with an array for each entry. A rounded one is `centre + scale * data`. */
function unpacked(item) {
  if (item === null || typeof item !== "object") return item;
  if (Array.isArray(item)) return item.map(unpacked);
  if (item.kind === "small") return blob.subarray(item.at, item.at + item.length);
  if (item.kind === "exact") return gathered(item, Float64Array, 8);
  if (item.kind === "rounded") return { ...item, data: gathered(item, Float32Array, 3) };
  return Object.fromEntries(Object.entries(item).map(([key, value]) => [key, unpacked(value)]));
}

const opened = [];
const recordingAt = (index) => (opened[index] ??= unpacked(contents.recordings[index]));

// A layer is a stretch of samples, or the bins of an envelope.
const coarsest = ({ envelope, stretches }) => envelope ?? stretches[0];
const rowsOf = (layer) => layer.probs[0].length;
const timeAt = (layer, row) => (layer.times ? layer.times[row] : layer.start + row * layer.dt);
const valueAt = (column, row) => column.centre + column.scale * column.data[row];

/** How many of the first `count` items pass a test that holds for all up to some point. */
function bisect(count, passes) {
  let low = 0;
  for (let high = count; low < high;) {
    const middle = (low + high) >>> 1;
    if (passes(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

const rowsBefore = (layer, time) => bisect(rowsOf(layer), (row) => timeAt(layer, row) < time);

/** The first row of each column of pixels, and an end. One row past each side carries lines to the edges. */
function columnsOf(layer, [start, end], count) {
  const first = Math.max(rowsBefore(layer, start) - 1, 0);
  const stop = Math.min(rowsBefore(layer, end) + 1, rowsOf(layer));
  if (stop - first <= 2 * count) return Array.from({ length: stop - first + 1 }, (_, i) => first + i);
  const inner = Array.from(
    { length: count + 1 },
    (_, i) => rowsBefore(layer, start + ((end - start) * i) / count),
  );
  return [...new Set([first, ...inner, stop])];
}

/** The least and greatest value in each column, which look the same as all of them. */
function extremes(layer, curve, columns) {
  const [lows, highs] = [layer.values[curve], (layer.highs ?? layer.values)[curve]];
  const [below, above, x, low, high] = [lows.data, highs.data, [], [], []];
  for (let i = 0; i + 1 < columns.length; i++) {
    let least = Infinity;
    let most = -Infinity;
    for (let row = columns[i], stop = columns[i + 1]; row < stop; row++) {
      if (below[row] < least) least = below[row];
      if (above[row] > most) most = above[row];
    }
    x.push(timeAt(layer, columns[i]));
    low.push(least < Infinity ? lows.centre + lows.scale * least : null);
    high.push(least < Infinity ? highs.centre + highs.scale * most : null);
  }
  return { x, low, high };
}

function meanProbabilities(bytes, columns) {
  return columns.slice(1).map((stop, i) => {
    let total = 0;
    for (let row = columns[i]; row < stop; row++) total += bytes[row];
    return total / (255 * (stop - columns[i]));
  });
}

/** The corners of the idealised steps. Stays that share a column of pixels become one upright stroke. */
function steps({ starts, ends, levels }, channel, [start, end], count) {
  const [x, y, pixel] = [[], [], (end - start) / count];
  let stay = bisect(ends.length, (i) => ends[i] < start);
  while (stay < starts.length && starts[stay] <= end) {
    const from = Math.max(starts[stay], start);
    if (stay && starts[stay] - ends[stay - 1] > pixel) x.push(from), y.push(null);
    const first = valueAt(levels[channel], stay);
    let [least, most, last] = [first, first, first];
    while (starts[stay + 1] < from + pixel) {
      last = valueAt(levels[channel], ++stay);
      [least, most] = [Math.min(least, last), Math.max(most, last)];
    }
    const upright = least < most ? [first, least, most, last] : [first];
    x.push(...upright.map(() => from), Math.min(ends[stay++], end));
    y.push(...upright, last);
  }
  return { x, y };
}

/** plotly.js reads tags in its labels. */
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
