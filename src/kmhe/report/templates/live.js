"use strict";
// Draws status.json every second. Names and notes are users' text, so they only ever go into text nodes.

const INTERVAL = 1000; // ms
const PATIENCE = 4000; // ms without an answer, after which the page says so
const PLOT = { height: 150, left: 48, right: 6, top: 8, bottom: 20 };
const BADGES = { good: "good", uncertain: "weak", "no reading": "none", ok: "good", unknown: "none" };

const byId = (id) => document.getElementById(id);

function element(name, className, ...children) {
  const node = document.createElement(name);
  node.className = className;
  node.append(...children);
  return node;
}

function shape(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

function setBadge(node, text, kind = BADGES[text] ?? "poor") {
  node.className = `badge ${kind}`;
  node.textContent = text;
  return node;
}

const figure = (value, digits = 4) => (value === null ? "–" : String(Number(value.toPrecision(digits))));

function age(seconds) {
  if (seconds === null) return "–";
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

function when(time, isDated) {
  if (!isDated) return figure(time, 7);
  return new Date(1000 * time).toLocaleString([], { dateStyle: "short", timeStyle: "medium" });
}

// The runs of rows that have an estimate.
function stretches(state) {
  const runs = [[]];
  state.values.forEach((value, row) => {
    if (value === null || state.margins[row] === null) runs.push([]);
    else runs.at(-1).push(row);
  });
  return runs.filter((run) => run.length);
}

function drawPlot(svg, state, data) {
  const { values, centres, margins, labs } = state;
  const width = svg.clientWidth;
  const runs = stretches(state);
  const levels = runs.flat().flatMap((row) => [centres[row] - margins[row], centres[row] + margins[row]]);
  levels.push(...labs.map(([, value]) => value));
  if (!levels.length) return;
  const [low, high] = [Math.min(...levels), Math.max(...levels)];
  const [first, last] = [data.times[0], data.times.at(-1)];
  const floor = PLOT.height - PLOT.bottom;
  const x = (time) => PLOT.left + ((Math.min(time, last) - first) / (last - first || 1)) * (width - PLOT.left - PLOT.right);
  const y = (value) => floor - ((value - low) / (high - low || 1)) * (floor - PLOT.top);
  const points = (rows, side) => rows.map((row) => `${x(data.times[row])},${y(side ? centres[row] + side * margins[row] : values[row])}`);

  for (const rows of runs) {
    const outline = [...points(rows, 1), ...points(rows, -1).reverse()];
    svg.append(shape("polygon", { points: outline.join(" "), fill: "var(--band)" }));
    svg.append(shape("polyline", { points: points(rows, 0).join(" "), fill: "none", stroke: "var(--estimate)", "stroke-width": 1.5 }));
  }
  const flagged = data.times.filter((_, row) => data.qualities[row] !== "good");
  svg.append(shape("path", { d: flagged.map((time) => `M${x(time)},${floor + 1}v5`).join(""), stroke: "var(--flag)", "stroke-width": 2 }));
  for (const [time, value, limit] of labs) {
    const tip = shape("title", {}, `${when(time, data.dated)}: ${limit}${figure(value)}`);
    svg.append(shape("circle", { cx: x(time), cy: y(value), r: 3.5, fill: "var(--lab)" }, tip));
  }
  svg.append(
    shape("text", { x: PLOT.left - 4, y: PLOT.top + 6, "text-anchor": "end" }, figure(high, 3)),
    shape("text", { x: PLOT.left - 4, y: floor, "text-anchor": "end" }, figure(low, 3)),
    shape("text", { x: PLOT.left, y: PLOT.height - 2 }, when(first, data.dated)),
    shape("text", { x: width - PLOT.right, y: PLOT.height - 2, "text-anchor": "end" }, when(last, data.dated)),
  );
}

function showEstimates(data) {
  byId("estimates").hidden = !data.states.length;
  if (!data.states.length) return;
  setBadge(byId("quality"), data.quality);
  byId("status").textContent = `${when(data.times.at(-1), data.dated)}, status ${data.status}`;
  const states = [...data.states].sort((a, b) => b.is_written - a.is_written);
  const plots = states.map((state) => shape("svg", { role: "img", "aria-label": `${state.name} over time` }));
  const cards = states.map((state, index) => {
    const latest = element("span", "figure", figure(state.values.at(-1)), element("span", "unit", ` ± ${figure(state.margins.at(-1), 2)}`));
    return element("div", "card", latest, element("h3", "name", state.name), plots[index]);
  });
  byId("states").replaceChildren(...cards);
  states.forEach((state, index) => drawPlot(plots[index], state, data));
}

function showTags(tags) {
  const rows = tags.map((tag) =>
    element(
      "tr", "",
      element("td", "", element("span", "name", tag.name), element("div", "small", tag.address)),
      element("td", "number", figure(tag.value, 6)),
      element("td", "number", age(tag.age)),
      element("td", "", setBadge(element("span", ""), tag.quality)),
    ),
  );
  byId("tags").replaceChildren(...rows);
}

function showInstruments(instruments) {
  byId("calibration").hidden = !instruments.length;
  const rows = instruments.map((instrument) =>
    element(
      "tr", "",
      element("td", "", element("span", "name", instrument.name)),
      element("td", "number", instrument.error, element("div", "small", instrument.share)),
      element("td", "", setBadge(element("span", ""), instrument.status)),
    ),
  );
  byId("instruments").replaceChildren(...rows);
}

function showProblems(texts) {
  byId("problems").replaceChildren(...texts.map((text) => element("div", "caution", text)));
}

function show(data) {
  const { problems, warnings } = data.health;
  delete document.body.dataset.lost;
  if (problems.length) setBadge(byId("health"), "failing");
  else setBadge(byId("health"), warnings.length ? "warning" : "running", warnings.length ? "weak" : "good");
  const task = data.model ? `Model: ${data.model}.` : "No model: the readings are only recorded.";
  const waits = data.model && !data.states.length ? " No row has been estimated yet." : "";
  byId("model").textContent = task + waits + (data.dry_run ? " This is a dry run, and nothing is written." : "");
  showProblems([...problems, ...warnings]);
  showEstimates(data);
  showInstruments(data.instruments);
  showTags(data.tags);
  byId("log").hidden = !data.notes.length;
  const notes = data.notes.map((note) => element("li", "", element("span", "faint", `${when(Date.parse(note.time) / 1000, true)} `), note.text));
  byId("notes").replaceChildren(...notes);
}

async function refresh() {
  try {
    const answer = await fetch("status.json", { signal: AbortSignal.timeout(PATIENCE) });
    show(await answer.json());
  } catch {
    document.body.dataset.lost = "";
    setBadge(byId("health"), "no answer");
    setBadge(byId("quality"), "stale");
    showProblems(["The service does not answer. What is shown is out of date."]);
  }
  setTimeout(refresh, INTERVAL);
}

refresh();
