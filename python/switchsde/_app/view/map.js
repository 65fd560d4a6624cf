// A track in the plane. The fixes in the chart's window have the colour of their likeliest mode.

// More points than this make the map slow, so longer tracks are thinned evenly.
const MOST_FIXES = 4000;
// The other tracks are a backdrop, which may have this many points in all.
const MOST_BACKDROP = 20000;

function fixes(layer, first, stop, most) {
  const rows = [];
  for (let row = first; row < stop; row += Math.ceil((stop - first) / most)) {
    if (!Number.isNaN(layer.values[0].data[row] + layer.values[1].data[row])) rows.push(row);
  }
  return rows;
}

const places = (layer, rows) => ({
  x: rows.map((row) => valueAt(layer.values[0], row)),
  y: rows.map((row) => valueAt(layer.values[1], row)),
});

function paths(layers, most, color) {
  const parts = layers.map((layer) =>
    places(layer, fixes(layer, 0, rowsOf(layer), Math.max(most / layers.length, 2)))
  );
  const joined = (axis) => parts.flatMap((part) => [...part[axis], null]);
  return { x: joined("x"), y: joined("y"), mode: "lines", line: { color, width: 1 }, hoverinfo: "skip" };
}

function likeliest(layer, row) {
  const probs = layer.probs.map((bytes) => bytes[row]);
  return probs.indexOf(Math.max(...probs));
}

let backdrop;

function drawMap({ index, recording, span }) {
  backdrop ??= paths(contents.recordings.map((_, i) => coarsest(recordingAt(i))), MOST_BACKDROP, "#e6e6e6");
  const own = paths([coarsest(recording)], MOST_FIXES, DATA);
  const dots = recording.stretches.map((layer) => {
    const stop = bisect(rowsOf(layer), (row) => timeAt(layer, row) <= span[1]);
    const rows = fixes(layer, rowsBefore(layer, span[0]), stop, MOST_FIXES / recording.stretches.length);
    return {
      name: "fixes",
      ...places(layer, rows),
      customdata: rows.map((row) => timeAt(layer, row)),
      mode: "markers",
      marker: { size: 5, color: rows.map((row) => modes[likeliest(layer, row)].colour) },
      hovertemplate: "time %{customdata}<extra></extra>",
    };
  });
  const axis = (values, label) => ({
    range: padded(values, 0),
    zeroline: false,
    exponentformat: "none",
    automargin: true,
    title: { text: plain(label) },
  });
  const layout = {
    height: plotHeight + MARGIN.t + MARGIN.b + element("strip").clientHeight,
    margin: MARGIN,
    font: FONT,
    showlegend: false,
    hovermode: "closest",
    // The reader's own zoom holds until the recording changes.
    uirevision: index + 1,
    xaxis: axis(own.x, panels.labels[0]),
    yaxis: { ...axis(own.y, panels.labels[1]), scaleanchor: "x" },
  };
  return Plotly.react(element("map"), [backdrop, own, ...dots], layout, {
    ...CONFIG,
    doubleClick: "reset+autosize",
  });
}
