// Draws the plots from the numbers of plot_data.py. Names are in the page around them, and never reach Plotly.
"use strict";

const data = JSON.parse(document.getElementById("plot-data").textContent);
const styles = getComputedStyle(document.documentElement);
const colour = (name) => styles.getPropertyValue(`--${name}`).trim();

const COLUMNS = 450; // of a plot of time; each shows its highest and lowest row
const MOST_WHOLE = 2500; // up to so many rows in view are all drawn
const MOST_BREAKS = 300; // with more stretches in view, only the gaps that are wide enough to see break a line
const MANY_FLAGGED = 0.25; // of a column's rows
const MARGIN = 40; // below a plot, as in page.css
const FITTED_ON = 0;
const CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false, doubleClickDelay: 500 };

const padding = Math.max(0.004 * (data.span[1] - data.span[0]), data.step / 2);
const whole = [data.span[0] - padding, data.span[1] + padding];
let view = whole;

// Reading the numbers

async function unpack({ step, bytes }) {
  const deflated = Uint8Array.from(atob(bytes), (character) => character.charCodeAt(0));
  const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const values = new Float64Array(planes.length / 8);
  const raw = new Uint8Array(values.buffer);
  for (let plane = 0, at = 0; plane < 8; plane++) {
    for (let place = plane; place < raw.length; place += 8) raw[place] = planes[at++];
  }
  let sum = 0;
  return values.map((difference) => (Number.isNaN(difference) ? NaN : (sum += difference) * step));
}

async function unpackAll(columns) {
  const entries = Object.entries(columns).map(async ([name, item]) => [name, item.bytes ? await unpack(item) : item]);
  return Object.fromEntries(await Promise.all(entries));
}

// Dates go to Plotly as text, since it would move numbers into the reader's time zone.
const toAxis = (time) => (data.isDated ? new Date(Math.round(1000 * time)).toISOString().slice(0, -1) : time);

function fromAxis(value) {
  if (!data.isDated) return value;
  const [day, clock = "00:00"] = value.split(/[ T]/);
  return Date.parse(`${day}T${clock}Z`) / 1000;
}

// Choosing the rows to draw

function firstFrom(times, time) {
  let [low, high] = [0, times.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The rows in view and one to each side, as [start, stop) for each of the plot's columns. */
function columnsInView(times) {
  const edges = Array.from({ length: COLUMNS + 1 }, (_, at) =>
    firstFrom(times, view[0] + ((view[1] - view[0]) * at) / COLUMNS),
  );
  edges.unshift(Math.max(edges[0] - 1, 0));
  edges.push(Math.min(edges.at(-1) + 1, times.length));
  return edges.slice(1).map((stop, at) => [edges[at], stop]);
}

/** All rows that have a value if they are few, else an even spread, and each column's lowest and highest. */
function tellingRows(columns, valueAt) {
  const [all, telling] = [[], []];
  for (const [start, stop] of columns) {
    let lowest, highest;
    for (let row = start; row < stop; row++) {
      const value = valueAt(row);
      if (Number.isNaN(value)) continue;
      all.push(row);
      if (lowest === undefined) lowest = highest = row;
      if (value < valueAt(lowest)) lowest = row;
      if (value > valueAt(highest)) highest = row;
    }
    if (lowest !== undefined) telling.push(lowest, highest);
  }
  if (all.length <= MOST_WHOLE) return all;
  const stride = Math.ceil(all.length / (3 * COLUMNS - telling.length));
  return sorted([...telling, ...all.filter((_, at) => at % stride === 0)]);
}

const sorted = (rows) => [...new Set(rows)].sort((a, b) => a - b);

/** The rows of the estimate and its band, in lists that no gap interrupts. */
function lineStretches({ time, stretch, estimate, halfWidth }, columns) {
  const [start, stop] = [columns[0][0], columns.at(-1)[1]];
  const narrowest = stretch[stop - 1] - stretch[start] > MOST_BREAKS ? (view[1] - view[0]) / COLUMNS : 0;
  const rows = [estimate, halfWidth].flatMap((values) => tellingRows(columns, (row) => values[row]));
  const firsts = new Set();
  for (let row = start + 1; row < stop; row++) {
    if (stretch[row] !== stretch[row - 1] && time[row] - time[row - 1] >= narrowest) firsts.add(row);
  }
  const stretches = [[]];
  for (const row of sorted([...rows, ...firsts, ...[...firsts].map((first) => first - 1), start, stop - 1])) {
    if (firsts.has(row)) stretches.push([]);
    if (!Number.isNaN(estimate[row])) stretches.at(-1).push(row);
  }
  return stretches.filter((own) => own.length);
}

// Traces

function dots(x, y, name, more = {}) {
  const marker = { color: colour(name), size: x.length > 600 ? 2.5 : x.length > 150 ? 4 : 6, opacity: 0.75 };
  return { x, y, mode: "markers", marker, ...more };
}

function filled(x, y, name, more = {}) {
  return { x, y, mode: "lines", fill: "toself", fillcolor: colour(name), line: { width: 0 }, hoverinfo: "skip", ...more };
}

function band(stretches, times, centreAt, halfWidth, yaxis) {
  const [x, y] = [[], []];
  for (const rows of stretches) {
    for (const [side, ordered] of [[1, rows], [-1, [...rows].reverse()]]) {
      for (const row of ordered) {
        x.push(toAxis(times[row]));
        y.push(centreAt(row) + side * halfWidth[row]);
      }
    }
    x.push(null);
    y.push(null);
  }
  return filled(x, y, "band", { yaxis, name: "band" });
}

/** Two traces of boxes, each wide enough to see: pale where few rows have the flag, and full where many do. */
function flagBoxes({ first, last, isRoutine }, low, high, yaxis) {
  const width = (view[1] - view[0]) / COLUMNS;
  const shares = new Float64Array(COLUMNS);
  for (let at = firstFrom(last, view[0] - data.step); at < first.length && first[at] <= view[1] + data.step; at++) {
    const [from, to] = [first[at] - data.step / 2, last[at] + data.step / 2].map((time) => (time - view[0]) / width);
    for (let column = Math.max(Math.floor(from), 0); column < Math.min(to, COLUMNS); column++) {
      shares[column] += Math.min(to, column + 1) - Math.max(from, column);
    }
  }
  return [0, MANY_FLAGGED].map((least) => {
    const [x, y] = [[], []];
    for (let start = 0, stop = 0; start < COLUMNS; start = ++stop) {
      while (shares[stop] > least) stop++;
      if (stop === start) continue;
      x.push(...[start, stop, stop, start].map((column) => toAxis(view[0] + column * width)), null);
      y.push(low, low, high, high, null);
    }
    return filled(x, y, isRoutine ? "rival" : "flag", { yaxis, name: "flags", opacity: least ? 1 : 0.5 });
  });
}

/** It holds all of `values`, and as much of the band as leaves them room. */
function rangeOf(values, bandValues) {
  const extremes = (numbers) =>
    numbers.filter(Number.isFinite).reduce(([a, b], n) => [Math.min(a, n), Math.max(b, n)], [Infinity, -Infinity]);
  const [[low, high], [bandLow, bandHigh]] = [extremes(values), extremes(bandValues)];
  if (!(low < high)) return undefined;
  const size = high - low;
  const beyond = (distance) => 0.05 * size + Math.min(Math.max(distance, 0), 0.25 * size);
  return [low - beyond(low - bandLow), high + beyond(bandHigh - high)];
}

// Layouts

function axis(title, more = {}) {
  const look = { gridcolor: colour("rule"), zeroline: false, automargin: false, exponentformat: "power" };
  return { ...look, minexponent: 6, title: { text: title, standoff: 8 }, fixedrange: true, ...more };
}

function layout(more) {
  const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("faint") };
  return { font, showlegend: false, hoverlabel: { bgcolor: "white", font: { color: colour("ink") } }, ...more };
}

function timeAxis(anchor) {
  const format = data.isDated ? { type: "date" } : { type: "linear", exponentformat: "none", hoverformat: ",.10~g" };
  return axis("", { ...format, anchor, range: view.map(toAxis), autorange: false, fixedrange: false });
}

/** A ribbon that names the blocks in view, and grey behind the rows that the model was fitted on. */
function blockMarks() {
  const [shapes, annotations] = [[], []];
  const isNumbered = data.blocks.some(([, , number]) => number > 1);
  for (const [start, end, number] of data.blocks) {
    const from = start === data.span[0] ? view[0] : Math.max(start, view[0]);
    const to = end === data.span[1] ? view[1] : Math.min(end, view[1]);
    if (from >= to || number < FITTED_ON) continue;
    const isFitted = number === FITTED_ON;
    const box = { type: "rect", layer: "below", yref: "paper", x0: toAxis(from), x1: toAxis(to) };
    const fillcolor = colour(isFitted ? "fitted" : "held-out");
    shapes.push({ ...box, y0: 1.005, y1: 1.06, fillcolor, line: { width: 2, color: "white" } });
    if (isFitted) shapes.push({ ...box, y0: 0, y1: 1, fillcolor, line: { width: 0 } });
    if (from > view[0]) {
      shapes.push({ ...box, type: "line", x1: box.x0, y0: 0, y1: 1, line: { width: 1, dash: "dot", color: colour("rival") } });
    }
    if (to - from > 0.07 * (view[1] - view[0])) {
      const text = isFitted ? "fitted on" : `held out${isNumbered ? ` ${number}` : ""}`;
      annotations.push({ text, x: toAxis((from + to) / 2), y: 1.033, yref: "paper", yanchor: "middle", showarrow: false });
    }
  }
  return { shapes, annotations };
}

// The three kinds of plot, each as [traces, layout]

function overTime(state, flagged) {
  const { time, estimate, halfWidth, lab } = state;
  const columns = columnsInView(time);
  const errorAt = (row) => estimate[row] - lab[row];
  const xs = (rows) => rows.map((row) => (row === null ? null : toAxis(time[row])));
  const at = (values, rows) => rows.map((row) => (row === null ? null : values[row]));
  const hover = (name) => ({ name, hovertemplate: `%{x}<br>${name} %{y:.5~g}<extra></extra>` });

  const stretches = lineStretches(state, columns);
  const [line, lone] = [stretches.flatMap((rows) => [...rows, null]), stretches.filter((rows) => rows.length === 1).flat()];
  const [labRows, errorRows] = [(row) => lab[row], errorAt].map((valueAt) => tellingRows(columns, valueAt));
  const misses = dots(xs(errorRows), errorRows.map(errorAt), "lab", { yaxis: "y2", ...hover("Error") });
  const [inside, outside] = [colour("lab"), colour("miss")];
  misses.marker.color = errorRows.map((row) => (Math.abs(errorAt(row)) > halfWidth[row] ? outside : inside));
  const bands = [band(stretches, time, (row) => estimate[row], halfWidth, "y"), band(stretches, time, () => 0, halfWidth, "y2")];
  const estimates = {
    x: xs(line),
    y: at(estimate, line),
    mode: "lines",
    line: { color: colour("estimate"), width: line.length > 2 * COLUMNS ? 1 : 1.6, simplify: false },
    customdata: at(halfWidth, line),
    name: "Estimate",
    hovertemplate: "%{x}<br>Estimate %{y:.5~g} ± %{customdata:.3~g}<extra></extra>",
  };
  const labs = dots(xs(labRows), at(lab, labRows), "lab", hover("Lab value"));
  const inView = (values, rows) => values.filter((_, place) => time[rows[place]] >= view[0] && time[rows[place]] <= view[1]);
  const values = [...inView(estimates.y, line), ...inView(labs.y, labRows)];
  return [
    [
      ...bands,
      ...(labRows.length > 600 ? [labs, estimates] : [estimates, labs]),
      dots(xs(lone), at(estimate, lone), "estimate", hover("Lone estimate")),
      misses,
      ...flagBoxes(flagged, 0, 1, "y3"),
    ],
    layout({
      margin: { l: 70, r: 8, t: 24, b: data.isDated ? MARGIN : 24 },
      xaxis: timeAxis("y3"),
      yaxis: axis("Value", { domain: [0.38, 1], range: rangeOf(values, bands[0].y) }),
      yaxis2: axis("Estimate − lab", {
        domain: [0.075, 0.33],
        range: rangeOf([0, ...inView(misses.y, errorRows)], bands[1].y),
        zeroline: true,
        zerolinecolor: colour("rival"),
      }),
      yaxis3: axis("", { domain: [0, 0.035], range: [0, 1], tickvals: [0.5], ticktext: ["Flags"] }),
      ...blockMarks(),
    }),
  ];
}

function scatter({ pairedLab, pairedEstimate }) {
  const [x, y] = [[...pairedLab], [...pairedEstimate]];
  const range = rangeOf([...x, ...y], []) ?? [x[0] - 1, x[0] + 1];
  const diagonal = { x: range, y: range, mode: "lines", line: { color: colour("faint"), width: 1 }, hoverinfo: "skip" };
  const pairs = dots(x, y, "estimate", { hovertemplate: "Lab value %{x:.5~g}<br>Estimate %{y:.5~g}<extra></extra>" });
  Object.assign(pairs.marker, { size: pairs.marker.size + 1, opacity: x.length > 600 ? 0.4 : 0.7 });
  const margin = { l: 70, r: 8, t: 8, b: MARGIN };
  return [[pairs, diagonal], layout({ margin, xaxis: axis("Lab value", { range }), yaxis: axis("Estimate", { range }) })];
}

function flags(lanes) {
  return [
    lanes.flatMap((lane, at) => flagBoxes(lane, at + 0.2, at + 0.8, "y")),
    layout({
      margin: { l: 0, r: 0, t: 0, b: MARGIN },
      xaxis: timeAxis("y"),
      yaxis: axis("", { range: [lanes.length, 0], dtick: 1, showticklabels: false }),
    }),
  ];
}

// Plots are drawn one at a time, those near the screen first, so that the page always answers.

const MAKERS = {
  history: async (state) => overTime.bind(null, ...(await Promise.all([state, data.flagged].map(unpackAll)))),
  scatter: async ({ pairedLab, pairedEstimate }) => scatter.bind(null, await unpackAll({ pairedLab, pairedEstimate })),
  flags: async () => flags.bind(null, await Promise.all(data.lanes.map(unpackAll))),
};
const plots = [...document.querySelectorAll(".plot")].map((element) => ({ element, kind: element.dataset.plot }));
let isDrawing = false;

async function draw(plot) {
  const { element, kind, shown } = plot;
  plot.make ??= await MAKERS[kind](data.states[element.dataset.state]);
  plot.shown = view;
  await Plotly.react(element, ...plot.make(), CONFIG);
  if (!shown && kind !== "scatter") {
    element.on("plotly_relayout", followZoom);
    element.on("plotly_doubleclick", () => zoomTo(whole));
  }
}

function nextToDraw() {
  const isStale = ({ kind, shown }) => (kind === "scatter" ? !shown : shown !== view);
  const distance = ({ element }) => Math.abs(element.getBoundingClientRect().top - innerHeight / 3);
  const waiting = plots.filter((plot) => isStale(plot) && !plot.element.closest("details:not([open])"));
  return waiting.sort((a, b) => distance(a) - distance(b))[0];
}

async function drawAll() {
  if (isDrawing) return;
  isDrawing = true;
  try {
    for (let plot; (plot = nextToDraw()); ) {
      await draw(plot);
      await new Promise((resolve) => setTimeout(resolve));
    }
  } finally {
    isDrawing = false;
  }
}

function followZoom(change) {
  const range = change["xaxis.range"] ?? [change["xaxis.range[0]"], change["xaxis.range[1]"]];
  if (!range.includes(undefined)) zoomTo(range.map(fromAxis));
}

function zoomTo(range) {
  view = range;
  for (const button of document.querySelectorAll(".zoom-out")) button.hidden = view === whole;
  return drawAll();
}

for (const section of document.querySelectorAll(".state")) section.addEventListener("toggle", drawAll);
for (const button of document.querySelectorAll(".zoom-out")) button.addEventListener("click", () => zoomTo(whole));
for (const link of document.querySelectorAll("#summary a")) {
  link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
}
drawAll();
