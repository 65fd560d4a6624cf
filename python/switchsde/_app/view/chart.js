// The data, the steps and the probabilities against time, and the overview under them.

const [DATA, ENVELOPE, INK, MARK, HELD] = ["#9a9a9a", "#cfcfcf", "#111", "#d55e00", "#009e73"];
// The margins are those of #strip, so that the two time axes line up.
const MARGIN = { l: 92, r: 12, t: 8, b: 50 };
// In pixels: all the panels of data together, the least for one, and the panel of probabilities.
const [DATA_HEIGHT, LEAST_HEIGHT, PROBABILITY_HEIGHT, GAP] = [330, 120, 90, 12];
// Samples get a dot each once they are this many pixels apart.
const DOT_SPACING = 4;
// A stray sample must not flatten the rest, so by default this share at each end is off the axis.
const STRAY_SHARE = 0.0005;
const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const FONT = { family: "system-ui, sans-serif", size: 12 };

const pixels = () => Math.max(element("chart").clientWidth - MARGIN.l - MARGIN.r, 100);
const panelHeight = Math.max(DATA_HEIGHT / panels.labels.length, LEAST_HEIGHT);
const plotHeight = panels.labels.length * (panelHeight + GAP) + PROBABILITY_HEIGHT;

function dataTrace(layer, curve, span, count) {
  const columns = columnsOf(layer, span, count);
  const { x, low, high } = extremes(layer, curve, columns);
  const line = { color: layer.highs ? ENVELOPE : DATA, width: 1, simplify: false };
  if (!layer.highs && columns.at(-1) - columns[0] === x.length) {
    // A sample between two missing ones has no line to it.
    const dots = x.length * DOT_SPACING < count || low.includes(null);
    const hovertemplate = "%{x}<br>%{y:.5~g}<extra></extra>";
    return {
      name: "data",
      x,
      y: low,
      line,
      mode: dots ? "lines+markers" : "lines",
      marker: { size: 4 },
      hovertemplate,
    };
  }
  // A band for each run of columns that hold values.
  const band = { x: [], y: [] };
  for (let first = 0, stop; first < x.length; first = stop + 1) {
    stop = low.indexOf(null, first) < 0 ? x.length : low.indexOf(null, first);
    const times = x.slice(first, stop);
    band.x.push(...times, ...times.toReversed(), null);
    band.y.push(...high.slice(first, stop), ...low.slice(first, stop).reverse(), null);
  }
  const name = layer.highs ? "envelope" : "data";
  return { name, ...band, line, mode: "lines", fill: "toself", fillcolor: line.color, hoverinfo: "skip" };
}

function probabilityTraces(layer, span, count) {
  const columns = columnsOf(layer, span, count);
  const x = columns.slice(0, -1).map((row) => timeAt(layer, row));
  return modes.map(({ name, colour }, mode) => ({
    name: plain(`mode ${name}`),
    x,
    y: meanProbabilities(layer.probs[mode], columns),
    mode: "lines",
    stackgroup: "modes",
    fillcolor: colour,
    line: { width: 0, color: colour, shape: layer.highs ? "hv" : "hvh" },
    hovertemplate: "%{y:.2f}",
  }));
}

function padded(values, share) {
  const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
  const cut = Math.floor(share * sorted.length);
  const [low, high] = sorted.length ? [sorted[cut], sorted.at(-1 - cut)] : [0, 1];
  const margin = 0.1 * (high - low) || Math.abs(high) || 1;
  return [low - margin, high + margin];
}

/** The same for every window of a recording, so that heights can be compared while scrolling. */
function steadyRange(recording, curve) {
  const layer = coarsest(recording);
  const stride = Math.ceil((rowsOf(layer) * STRAY_SHARE) / 10);
  const values = [];
  for (const column of [layer.values[curve], (layer.highs ?? layer.values)[curve]]) {
    for (let row = 0; row < rowsOf(layer); row += stride) values.push(valueAt(column, row));
  }
  const [low, high] = padded(values, STRAY_SHARE);
  // A rare level is no stray.
  const level = recording.stays.levels[curve];
  const levels = level ? [...new Set(level.data)].map((x) => level.centre + level.scale * x) : [];
  const margin = 0.1 * (high - low);
  return [Math.min(low, ...levels.map((x) => x - margin)), Math.max(high, ...levels.map((x) => x + margin))];
}

/** Map coordinates read best in full, and amperes with an exponent. */
function notation(range) {
  const size = Math.max(...range.map(Math.abs));
  return size > 1e-3 && size < 1e8 ? "none" : "e";
}

function shade([x0, x1], fillcolor) {
  return {
    type: "rect",
    x0,
    x1,
    y0: 0,
    y1: 1,
    yref: "paper",
    fillcolor,
    opacity: 0.16,
    line: { width: 0 },
    layer: "below",
  };
}

const heldShades = (
  { envelope, stretches },
) => (envelope ? stretches.map((x) => shade([x.start, x.end], HELD)) : []);

/** `view` has a `recording`, its `span` of time, a `marked` span or null, and the two switches. */
function drawChart({ recording, span, marked, recorded, fitted }) {
  const count = pixels();
  const seen = recording.stretches.filter(({ start, end }) => start <= span[1] && end >= span[0]);
  const covers = ({ start, end }) =>
    start <= Math.max(span[0], recording.start) && end >= Math.min(span[1], recording.end);
  const base = seen.find(covers) ?? coarsest(recording);
  const layers = [...new Set([base, ...seen])];
  const axis = {
    zeroline: false,
    showgrid: false,
    showline: true,
    linecolor: DATA,
    ticks: "outside",
    exponentformat: "e",
  };
  const last = panels.labels.length + 1;
  const layout = {
    height: plotHeight + MARGIN.t + MARGIN.b,
    margin: MARGIN,
    font: FONT,
    showlegend: false,
    hovermode: "closest",
    shapes: [...(base.highs ? heldShades(recording) : []), ...(marked ? [shade(marked, MARK)] : [])],
    xaxis: {
      ...axis,
      type: "linear",
      range: [...span],
      anchor: `y${last}`,
      exponentformat: "none",
      title: { text: plain(contents.timeLabel) },
    },
    [`yaxis${last}`]: {
      ...axis,
      domain: [0, PROBABILITY_HEIGHT / plotHeight],
      range: [0, 1],
      fixedrange: true,
      title: { text: base.highs ? "share" : "probability" },
    },
  };
  const traces = probabilityTraces(base, span, count).map((trace) => ({ ...trace, yaxis: `y${last}` }));
  panels.labels.forEach((label, panel) => {
    const curve = recorded && panel < panels.channels ? panels.labels.length + panel : panel;
    const own = layers.map((layer) => dataTrace(layer, curve, span, count));
    if (panels.levels) {
      const corners = steps(recording.stays, panel, span, count);
      // Crowded steps would hide the data.
      const line = { color: INK, width: corners.x.length > count ? 0.4 : 1.3, simplify: false };
      own.push({ name: "idealised", ...corners, mode: "lines", line, hoverinfo: "skip" });
    }
    const range = fitted
      ? padded(own.flatMap(({ y }) => y), 0)
      : ((recording.ranges ??= [])[curve] ??= steadyRange(recording, curve));
    const x = recording.outliers;
    const marker = { symbol: "x-thin", line: { color: MARK, width: 1.5 } };
    if (x.length) {
      own.push({
        name: "set aside",
        x,
        y: x.map(() => range[1]),
        mode: "markers",
        marker,
        cliponaxis: false,
        hoverinfo: "x+name",
      });
    }
    const [name, top] = [panel ? panel + 1 : "", 1 - (panel * (panelHeight + GAP)) / plotHeight];
    layout[`yaxis${name}`] = {
      ...axis,
      domain: [top - panelHeight / plotHeight, top],
      range: [...range],
      fixedrange: true,
      exponentformat: notation(range),
      title: { text: plain(label) },
    };
    traces.push(...own.map((trace) => ({ ...trace, yaxis: `y${name}` })));
  });
  return Plotly.react(element("chart"), traces, layout, CONFIG);
}

function drawOverview(recording, span) {
  const curve = panels.levels ? 0 : panels.channels;
  const trace = dataTrace(coarsest(recording), curve, span, pixels());
  const layout = {
    height: 44,
    margin: { l: 0, r: 0, t: 0, b: 0 },
    xaxis: { visible: false, range: [...span] },
    yaxis: { visible: false, range: steadyRange(recording, curve) },
    shapes: heldShades(recording).map((shape) => ({
      ...shape,
      layer: "above",
      line: { color: HELD, width: 2 },
      opacity: 0.6,
    })),
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
  };
  return Plotly.react(element("overview"), [{ ...trace, mode: "lines" }], layout, {
    ...CONFIG,
    staticPlot: true,
  });
}
