// Draws the plots from the numbers of plot_data.py. Names are in the page around them, and never reach Plotly.
"use strict";

const data = JSON.parse(document.getElementById("plot-data").textContent);
const styles = getComputedStyle(document.documentElement);
const colour = (name) => styles.getPropertyValue(`--${name}`).trim();

// All were chosen. The limits on what the page carries are in settings.py.
const SETTINGS = Object.freeze({
  buckets: 450, // across a plot of time; each shows its highest and its lowest row
  maxUnthinned: 2500, // up to so many rows in view are all drawn
  maxBreaks: 300, // with more stretches in view, only the gaps that are wide enough to see break a line
  manyFlagged: 0.25, // the share of a bucket's rows above which its flag is drawn in full colour
  manyDots: 150, // more dots than this are drawn smaller
  crowdedDots: 600, // and more than this smaller still, and behind the estimate
});
const BOTTOM_MARGIN = 40; // in pixels, as below `.lanes ul` in page.css
const FITTED_ON = 0; // as in findings.py
const CONFIG = { displayModeBar: false, responsive: true, showTips: false, doubleClick: false, doubleClickDelay: 500 };

const padding = Math.max(0.004 * (data.span[1] - data.span[0]), data.step / 2);
const fullView = [data.span[0] - padding, data.span[1] + padding];
let view = fullView; // the range of time that is shown
const bucketWidth = () => (view[1] - view[0]) / SETTINGS.buckets;

// Reading the numbers

/** The inverse of `pack` in packing.py. */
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
  return values.map((difference) => {
    if (Number.isNaN(difference)) return NaN;
    sum += difference;
    return sum * step;
  });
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

/** The first row whose time is at least `time`, by bisection. */
function firstRowFrom(times, time) {
  let low = 0;
  let high = times.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (times[middle] < time) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The rows in view and one to each side, as [start, stop) for each bucket. */
function bucketsInView(times) {
  const edges = Array.from({ length: SETTINGS.buckets + 1 }, (_, bucket) =>
    firstRowFrom(times, view[0] + bucket * bucketWidth()),
  );
  edges.unshift(Math.max(edges[0] - 1, 0));
  edges.push(Math.min(edges.at(-1) + 1, times.length));
  return edges.slice(1).map((stop, bucket) => [edges[bucket], stop]);
}

/** All rows that have a value if they are few. Otherwise each bucket's lowest and highest, and an even spread. */
function decimate(buckets, valueAt) {
  const withValue = [];
  const extremes = [];
  for (const [start, stop] of buckets) {
    let lowest, highest;
    for (let row = start; row < stop; row++) {
      const value = valueAt(row);
      if (Number.isNaN(value)) continue;
      withValue.push(row);
      if (lowest === undefined) lowest = highest = row;
      if (value < valueAt(lowest)) lowest = row;
      if (value > valueAt(highest)) highest = row;
    }
    if (lowest !== undefined) extremes.push(lowest, highest);
  }
  if (withValue.length <= SETTINGS.maxUnthinned) return withValue;
  const stride = Math.ceil(withValue.length / (3 * SETTINGS.buckets - extremes.length));
  return sortUnique([...extremes, ...withValue.filter((_, place) => place % stride === 0)]);
}

const sortUnique = (rows) => [...new Set(rows)].sort((a, b) => a - b);

/** The rows of the estimate and its band, in lists that no gap interrupts. */
function lineStretches({ time, stretch, estimate, halfWidth }, buckets) {
  const start = buckets[0][0];
  const stop = buckets.at(-1)[1];
  const narrowestGap = stretch[stop - 1] - stretch[start] > SETTINGS.maxBreaks ? bucketWidth() : 0;
  const afterGap = new Set();
  for (let row = start + 1; row < stop; row++) {
    if (stretch[row] !== stretch[row - 1] && time[row] - time[row - 1] >= narrowestGap) afterGap.add(row);
  }
  const beforeGap = [...afterGap].map((row) => row - 1);
  const extremes = [estimate, halfWidth].flatMap((values) => decimate(buckets, (row) => values[row]));
  const stretches = [[]];
  for (const row of sortUnique([...extremes, ...afterGap, ...beforeGap, start, stop - 1])) {
    if (afterGap.has(row)) stretches.push([]);
    if (!Number.isNaN(estimate[row])) stretches.at(-1).push(row);
  }
  return stretches.filter((rows) => rows.length);
}

// Traces. In their x and y, null lifts the pen.

function dotSize(count) {
  if (count > SETTINGS.crowdedDots) return 2.5;
  return count > SETTINGS.manyDots ? 4 : 6;
}

function dots(x, y, colourName, more = {}) {
  const marker = { color: colour(colourName), size: dotSize(x.length), opacity: 0.75 };
  return { x, y, mode: "markers", marker, ...more };
}

function polygons(x, y, colourName, more = {}) {
  const fill = { fill: "toself", fillcolor: colour(colourName) };
  return { x, y, mode: "lines", ...fill, line: { width: 0 }, hoverinfo: "skip", ...more };
}

/** A polygon for each stretch: forward along its upper edge, and back along its lower. A bound of null is none. */
function band(stretches, times, centreAt, halfWidth, yaxis, [low, high] = [null, null]) {
  const clip = (value) => Math.min(Math.max(value, low ?? -Infinity), high ?? Infinity);
  const x = [];
  const y = [];
  function addEdge(rows, side) {
    for (const row of rows) {
      x.push(toAxis(times[row]));
      y.push(clip(centreAt(row) + side * halfWidth[row]));
    }
  }
  for (const rows of stretches) {
    addEdge(rows, 1);
    addEdge([...rows].reverse(), -1);
    x.push(null);
    y.push(null);
  }
  return polygons(x, y, "band", { yaxis, name: "band" });
}

/** For each bucket, the share of its width that the spells from `first` to `last` cover. */
function flaggedShares(first, last) {
  const shares = new Float64Array(SETTINGS.buckets);
  const toBuckets = (time) => (time - view[0]) / bucketWidth();
  const firstInView = firstRowFrom(last, view[0] - data.step);
  for (let spell = firstInView; spell < first.length && first[spell] <= view[1] + data.step; spell++) {
    const from = toBuckets(first[spell] - data.step / 2);
    const to = toBuckets(last[spell] + data.step / 2);
    for (let bucket = Math.max(Math.floor(from), 0); bucket < Math.min(to, SETTINGS.buckets); bucket++) {
      shares[bucket] += Math.min(to, bucket + 1) - Math.max(from, bucket);
    }
  }
  return shares;
}

/** Two traces of boxes, each wide enough to see: pale where few rows have the flag, and full where many do. */
function flagBoxes({ first, last, isRoutine }, low, high, yaxis) {
  const shares = flaggedShares(first, last);
  function boxesAbove(threshold, opacity) {
    const x = [];
    const y = [];
    for (let start = 0; start < SETTINGS.buckets; start++) {
      let stop = start;
      while (shares[stop] > threshold) stop++;
      if (stop === start) continue;
      x.push(...[start, stop, stop, start].map((bucket) => toAxis(view[0] + bucket * bucketWidth())), null);
      y.push(low, low, high, high, null);
      start = stop;
    }
    return polygons(x, y, isRoutine ? "rival" : "flag", { yaxis, name: "flags", opacity });
  }
  return [boxesAbove(0, 0.5), boxesAbove(SETTINGS.manyFlagged, 1)];
}

function lowestAndHighest(numbers) {
  const widen = ([low, high], number) => [Math.min(low, number), Math.max(high, number)];
  return numbers.filter(Number.isFinite).reduce(widen, [Infinity, -Infinity]);
}

/** An axis range that holds all of `values`, and as much of the band as leaves them room. */
function rangeOf(values, bandValues) {
  const [low, high] = lowestAndHighest(values);
  const [bandLow, bandHigh] = lowestAndHighest(bandValues);
  if (!(low < high)) return undefined;
  const size = high - low;
  const margin = (overhang) => 0.05 * size + Math.min(Math.max(overhang, 0), 0.25 * size);
  return [low - margin(low - bandLow), high + margin(bandHigh - high)];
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
  const shapes = [];
  const annotations = [];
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
      const heldOut = isNumbered ? `held out ${number}` : "held out";
      const text = isFitted ? "fitted on" : heldOut;
      annotations.push({ text, x: toAxis((from + to) / 2), y: 1.033, yref: "paper", yanchor: "middle", showarrow: false });
    }
  }
  return { shapes, annotations };
}

// The three kinds of plot, each as [traces, layout]

/** Three panels: the estimate with the lab values (y), the error (y2), and the flags (y3). */
function historyPlot(state, flagged, bounds) {
  const { time, estimate, halfWidth, lean, lab } = state;
  const buckets = bucketsInView(time);
  const errorAt = (row) => estimate[row] - lab[row];
  const timesOf = (rows) => rows.map((row) => (row === null ? null : toAxis(time[row])));
  const pick = (values, rows) => rows.map((row) => (row === null ? null : values[row]));
  const inView = (values, rows) => values.filter((_, place) => time[rows[place]] >= view[0] && time[rows[place]] <= view[1]);
  const hover = (name) => ({ name, hovertemplate: `%{x}<br>${name} %{y:.5~g}<extra></extra>` });

  const stretches = lineStretches(state, buckets);
  const lineRows = stretches.flatMap((rows) => [...rows, null]);
  const loneRows = stretches.filter((rows) => rows.length === 1).flat(); // a line cannot show these
  const estimates = {
    x: timesOf(lineRows),
    y: pick(estimate, lineRows),
    mode: "lines",
    line: { color: colour("estimate"), width: lineRows.length > 2 * SETTINGS.buckets ? 1 : 1.6, simplify: false },
    customdata: pick(halfWidth, lineRows),
    name: "Estimate",
    hovertemplate: "%{x}<br>Estimate %{y:.5~g} ± %{customdata:.3~g}<extra></extra>",
  };
  const estimateBand = band(stretches, time, (row) => estimate[row] + lean[row], halfWidth, "y", bounds);
  const labRows = decimate(buckets, (row) => lab[row]);
  const labs = dots(timesOf(labRows), pick(lab, labRows), "lab", hover("Lab value"));
  const valuesInView = [...inView(estimates.y, lineRows), ...inView(labs.y, labRows)];

  const errorRows = decimate(buckets, errorAt);
  const errors = dots(timesOf(errorRows), errorRows.map(errorAt), "lab", { yaxis: "y2", ...hover("Error") });
  const insideColour = colour("lab");
  const outsideColour = colour("miss");
  errors.marker.color = errorRows.map((row) => (Math.abs(errorAt(row) + lean[row]) > halfWidth[row] ? outsideColour : insideColour));
  const errorBand = band(stretches, time, (row) => -lean[row], halfWidth, "y2");

  return [
    [
      estimateBand,
      errorBand,
      ...(labRows.length > SETTINGS.crowdedDots ? [labs, estimates] : [estimates, labs]),
      dots(timesOf(loneRows), pick(estimate, loneRows), "estimate", hover("Lone estimate")),
      errors,
      ...flagBoxes(flagged, 0, 1, "y3"),
    ],
    layout({
      margin: { l: 70, r: 8, t: 24, b: data.isDated ? BOTTOM_MARGIN : 24 },
      xaxis: timeAxis("y3"),
      yaxis: axis("Value", { domain: [0.38, 1], range: rangeOf(valuesInView, estimateBand.y) }),
      yaxis2: axis("Estimate − lab", {
        domain: [0.075, 0.33],
        range: rangeOf([0, ...inView(errors.y, errorRows)], errorBand.y),
        zeroline: true,
        zerolinecolor: colour("rival"),
      }),
      yaxis3: axis("", { domain: [0, 0.035], range: [0, 1], tickvals: [0.5], ticktext: ["Flags"] }),
      ...blockMarks(),
    }),
  ];
}

function scatterPlot({ pairedLab, pairedEstimate }) {
  const x = [...pairedLab];
  const y = [...pairedEstimate];
  const range = rangeOf([...x, ...y], []) ?? [x[0] - 1, x[0] + 1];
  const diagonal = { x: range, y: range, mode: "lines", line: { color: colour("faint"), width: 1 }, hoverinfo: "skip" };
  const pairs = dots(x, y, "estimate", { hovertemplate: "Lab value %{x:.5~g}<br>Estimate %{y:.5~g}<extra></extra>" });
  pairs.marker.size += 1;
  pairs.marker.opacity = x.length > SETTINGS.crowdedDots ? 0.4 : 0.7;
  const margin = { l: 70, r: 8, t: 8, b: BOTTOM_MARGIN };
  return [[pairs, diagonal], layout({ margin, xaxis: axis("Lab value", { range }), yaxis: axis("Estimate", { range }) })];
}

function flagsPlot(lanes) {
  return [
    lanes.flatMap((lane, place) => flagBoxes(lane, place + 0.2, place + 0.8, "y")),
    layout({
      margin: { l: 0, r: 0, t: 0, b: BOTTOM_MARGIN },
      xaxis: { ...timeAxis("y"), tickangle: 0 },
      yaxis: axis("", { range: [lanes.length, 0], dtick: 1, showticklabels: false }),
    }),
  ];
}

// Plots are drawn one at a time, those near the screen first, so that the page always answers.

/** For each kind of plot: unpack its numbers once, and return a function that makes it for the current view. */
const LOADERS = {
  async history(packedState, bounds) {
    const state = await unpackAll(packedState);
    const flagged = await unpackAll(data.flagged);
    return () => historyPlot(state, flagged, bounds);
  },
  async scatter({ pairedLab, pairedEstimate }) {
    const pairs = await unpackAll({ pairedLab, pairedEstimate });
    return () => scatterPlot(pairs);
  },
  async flags() {
    const lanes = await Promise.all(data.lanes.map(unpackAll));
    return () => flagsPlot(lanes);
  },
};
const plots = [...document.querySelectorAll(".plot")].map((element) => ({ element, kind: element.dataset.plot }));
let isDrawing = false;

async function draw(plot) {
  const { element, kind } = plot;
  const isFirstTime = !plot.drawnView;
  plot.make ??= await LOADERS[kind](data.states[element.dataset.state], data.bounds[element.dataset.state]);
  plot.drawnView = view;
  await Plotly.react(element, ...plot.make(), CONFIG);
  if (isFirstTime && kind !== "scatter") {
    element.on("plotly_relayout", followZoom);
    element.on("plotly_doubleclick", () => zoomTo(fullView));
  }
}

function nextToDraw() {
  const isStale = ({ kind, drawnView }) => (kind === "scatter" ? !drawnView : drawnView !== view);
  const distance = ({ element }) => Math.abs(element.getBoundingClientRect().top - innerHeight / 3);
  const waiting = plots.filter((plot) => isStale(plot) && !plot.element.closest("details:not([open])"));
  return waiting.sort((a, b) => distance(a) - distance(b))[0];
}

async function drawAll() {
  if (isDrawing) return;
  isDrawing = true;
  try {
    for (let plot = nextToDraw(); plot; plot = nextToDraw()) {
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
  for (const button of document.querySelectorAll(".zoom-out")) button.hidden = view === fullView;
  return drawAll();
}

for (const section of document.querySelectorAll(".state")) section.addEventListener("toggle", drawAll);
for (const button of document.querySelectorAll(".zoom-out")) button.addEventListener("click", () => zoomTo(fullView));
for (const link of document.querySelectorAll("#summary a")) {
  link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
}
drawAll();
