// What is in view, and the keys, buttons and warnings that change it.

// The closest view holds about this many samples, and an event is shown among at least this many.
const [FEWEST_SAMPLES, CONTEXT_SAMPLES] = [4, 200];
// An event fills at most this share of the view.
const EVENT_SHARE = 1 / 3;
// An event is doubtful if the mean probability of its mode is under this.
const DOUBTFUL = 0.9;

const view = { index: -1, recording: null, span: null, marked: null, stay: null };
const width = () => view.span[1] - view.span[0];
const middle = () => (view.span[0] + view.span[1]) / 2;
const wholeSpan = ({ start, end }) => (start < end ? [start, end] : [start - 0.5, end + 0.5]);
const typicalGap = ({ start, end, samples }) => (end - start) / Math.max(samples - 1, 1);

/** Moves a span inside the recording, and widens it if it is too narrow to hold samples. */
function confined([start, end]) {
  const [first, last] = wholeSpan(view.recording);
  // Uneven samples may crowd far closer than their mean gap.
  const even = view.recording.stretches.every(({ dt }) => dt);
  const least = even
    ? FEWEST_SAMPLES * typicalGap(view.recording)
    : 1e-9 * Math.max(last - first, Math.abs(last));
  const size = Math.max(end - start, least);
  if (size >= last - first) return [first, last];
  const from = Math.min(Math.max((start + end - size) / 2, first), last - size);
  return [from, from + size];
}

/** Down to the second digit of the error. A stay with no sample has no amplitude. */
function amplitudeOf(value, error) {
  if (!(error > 0 && error < Infinity)) return [];
  const order = (x) => Math.floor(Math.log10(x));
  const digits = Math.min(order(Math.max(Math.abs(value), error)) - order(error) + 2, 15);
  return [`amplitude ${+value.toPrecision(digits)} ± ${+error.toPrecision(2)} ${contents.unit}`.trim()];
}

function describe() {
  const { recording, span, stay } = view;
  const decimals = Math.min(Math.max(3 - Math.floor(Math.log10(width())), 0), 15);
  const time = (x) => `${x.toFixed(decimals)} ${contents.timeUnit}`.trim();
  const { starts, ends, modes: visited, confidence, censored, measured } = recording.stays;
  const count = `${starts.length.toLocaleString("en")}${recording.envelope ? " held" : ""}`;
  const parts = [
    `${span[0].toFixed(decimals)} to ${time(span[1])}, of ${recording.samples.toLocaleString("en")} samples`,
  ];
  if (stay === null) return [...parts, `events: ${count}`].join(" · ");
  const duration = `${+(ends[stay] - starts[stay]).toPrecision(3)} ${contents.timeUnit}`.trim();
  parts.push(`event ${(stay + 1).toLocaleString("en")} of ${count}`, `mode ${modes[visited[stay]].name}`);
  return [
    ...parts,
    `from ${time(starts[stay])} for ${duration}`,
    ...(censored[stay] ? ["censored (cut by an end or a gap)"] : []),
    ...(measured.length ? amplitudeOf(measured[0][stay], measured[1][stay]) : []),
    `confidence ${(confidence[stay] / 255).toFixed(2)}`,
  ].join(" · ");
}

function show(span = view.span) {
  view.span = confined(span);
  const [first, last] = wholeSpan(view.recording);
  const percent = (time) => `${(100 * time) / (last - first)}%`;
  Object.assign(element("window").style, { left: percent(view.span[0] - first), width: percent(width()) });
  drawChart({ ...view, recorded: element("recorded").checked, fitted: element("fitted").checked });
  if (panels.track) drawMap(view);
  element("status").textContent = describe();
}

function choose(index) {
  if (index === view.index) return;
  Object.assign(view, { index, recording: recordingAt(index), marked: null, stay: null });
  view.span = wholeSpan(view.recording);
  element("recording").value = index;
  drawOverview(view.recording, view.span);
}

const centre = (time, size) => show([time - size / 2, time + size / 2]);
const zoom = (factor) => centre(middle(), width() * factor);
const scroll = (share) => centre(middle() + share * width(), width());

function showWhole() {
  Object.assign(view, { marked: null, stay: null });
  show(wholeSpan(view.recording));
}

function stepRecording(step) {
  if (!contents.recordings[view.index + step]) return;
  choose(view.index + step);
  show();
}

/** From the marked event if it is in view, or else from the edge of the view. */
function stepStay(step) {
  const { starts, ends, modes: visited, confidence } = view.recording.stays;
  const kind = element("kind").value;
  const wanted = (i) =>
    kind === "all" || (kind === "doubtful" ? confidence[i] < 255 * DOUBTFUL : visited[i] === +kind);
  const following = view.stay !== null && starts[view.stay] <= view.span[1] &&
    ends[view.stay] >= view.span[0];
  const edge = step > 0
    ? bisect(ends.length, (i) => ends[i] < view.span[0])
    : bisect(starts.length, (i) => starts[i] <= view.span[1]) - 1;
  let stay = following ? view.stay + step : edge;
  while (stay in starts && !wanted(stay)) stay += step;
  if (!(stay in starts)) {
    element("status").textContent = `${describe()} · no ${step > 0 ? "later" : "earlier"} event of this kind`;
    return;
  }
  Object.assign(view, { stay, marked: [starts[stay], ends[stay]] });
  const size = Math.max(
    (ends[stay] - starts[stay]) / EVENT_SHARE,
    CONTEXT_SAMPLES * typicalGap(view.recording),
  );
  centre((starts[stay] + ends[stay]) / 2, size);
}

function showNote({ recording, start, end }) {
  choose(recording);
  if (start === null) return showWhole();
  Object.assign(view, { stay: null, marked: [start, end ?? start] });
  const [from, to] = view.marked;
  centre(
    (from + to) / 2,
    Math.max((to - from) / (1 - EVENT_SHARE), CONTEXT_SAMPLES * typicalGap(view.recording)),
  );
}

const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

function fillIn() {
  contents.recordings.forEach(({ name, stretches }, i) => {
    element("recording").add(
      new Option(`${i}: ${name ?? "recording"}${stretches.length ? "" : " (envelope only)"}`, i),
    );
  });
  modes.forEach(({ name, colour }, mode) => {
    element("kind").add(new Option(`events in mode ${name}`, mode));
    element("key").append(make("i", { style: `background: ${colour}` }), `mode ${name}`);
  });
  for (const note of contents.notes) {
    const item = element("warnings").appendChild(make("li", { textContent: `Warning: ${note.message}` }));
    if (note.recording !== null) {
      item.append(make("button", { textContent: "show", onclick: () => showNote(note) }));
    }
  }
  element("recordings").hidden = contents.recordings.length < 2;
  element("recorded-label").hidden = !panels.recorded;
  element("map").hidden = !panels.track;
  element("fitted").checked = !panels.levels;
}

// By the id of its button: an action and its keys.
const ACTIONS = {
  "previous-stay": [() => stepStay(-1), "ArrowLeft"],
  "next-stay": [() => stepStay(1), "ArrowRight"],
  "previous-recording": [() => stepRecording(-1), "ArrowUp"],
  "next-recording": [() => stepRecording(1), "ArrowDown"],
  "zoom-in": [() => zoom(1 / 2), "+", "="],
  "zoom-out": [() => zoom(2), "-", "_"],
  whole: [showWhole, "0"],
};

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target instanceof HTMLSelectElement) return;
  const sideways = event.shiftKey && { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const [id, [action] = []] = Object.entries(ACTIONS).find(([, entry]) => entry.includes(event.key)) ?? [];
  // With one recording, up and down are left to scroll the page.
  if (!id || element(id).closest("[hidden]")) return;
  event.preventDefault();
  if (sideways) scroll(sideways / 2);
  else action();
}

function listen() {
  for (const [id, [action]] of Object.entries(ACTIONS)) element(id).onclick = action;
  document.addEventListener("keydown", onKey);
  element("fitted").onchange = element("recorded").onchange = () => show();
  // A list that kept the focus would take the arrow keys.
  element("kind").onchange = ({ target }) => target.blur();
  element("recording").onchange = ({ target }) => {
    target.blur();
    stepRecording(target.value - view.index);
  };
  element("strip").onclick = ({ clientX }) => {
    const [box, [first, last]] = [element("strip").getBoundingClientRect(), wholeSpan(view.recording)];
    centre(first + ((clientX - box.left) / box.width) * (last - first), width());
  };
  element("chart").on("plotly_relayout", (change) => {
    if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
      show(element("chart").layout.xaxis.range);
    }
  });
  element("chart").on("plotly_doubleclick", showWhole);
  if (!panels.track) return;
  element("map").on("plotly_click", ({ points: [{ customdata }] }) => {
    centre(customdata, Math.min(width(), CONTEXT_SAMPLES * typicalGap(view.recording)));
  });
}

fillIn();
choose(0);
show();
listen();
