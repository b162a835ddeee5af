// Several pens over time, with a cursor that reads them all, and their export.

import { save } from "../api.js";
import { chart, extent, limitLines, through, timeTicks, wholeTicks } from "../chart.js";
import { h } from "../dom.js";
import { number, stamp } from "../format.js";
import { position } from "../kinds.js";
import { card, choice, empty, sized } from "../parts.js";
import { allPens, penData } from "../pens.js";
import { change, device, devices, store } from "../store.js";
import { inUnit, siteKv, symbol, voltsText } from "../units.js";

const SPANS = [["300", "5 minutes"], ["1800", "30 minutes"], ["14400", "4 hours"], ["86400", "24 hours"], ["604800", "7 days"]];
const MOST_PENS = 8;
const kvOf = (pen) => pen.device?.nominal_kv;
const PANES = {
  voltage: { title: () => `Voltage, ${symbol()}`, least: () => inUnit(2), plotted: (pen, pct) => inUnit(pct, kvOf(pen)), text: (pen, pct) => voltsText(pct, kvOf(pen)) },
  position: { title: () => "Position", least: () => 3, stepped: true, text: (pen, value) => position(pen.device, value) },
  power: { title: () => "Power, kW and kvar", least: () => 10, text: (_, value) => number(value) },
};

let span = null;
let chosen = null;
let startedFrom = null;
let cursor_s = null;

const plotted = (pen, value) => (value == null ? null : (PANES[pen.pane].plotted?.(pen, value) ?? value));

/** At first, and after a device is picked on the diagram: its voltage and position, beside the customers'. */
function startingPens(every) {
  const { id } = device(store.selected) ?? devices()[0];
  const own = every.filter((pen) => pen.device?.id === id && pen.quantity !== "q_kvar" && pen.quantity !== "wanted_pct");
  return [...own, ...every.filter((pen) => !pen.device && pen.pane === "voltage")].map((pen) => pen.key);
}

export function trends() {
  const every = allPens();
  span ??= store.session?.demo ? "14400" : "1800";
  if (!chosen || startedFrom !== store.selected) [chosen, startedFrom] = [startingPens(every), store.selected];
  const pens = chosen.map((key, colour) => ({ ...every.find((pen) => pen.key === key), colour })).filter((pen) => pen.key)
    .map((pen) => ({ ...pen, ...penData(pen, +span) }));
  const xs = [store.status.time_s - span, store.status.time_s];
  const unused = every.filter((pen) => !chosen.includes(pen.key)).map((pen) => [pen.key, pen.name]);
  function add(key) {
    chosen[chosen.includes(null) ? chosen.indexOf(null) : chosen.length] = key;
    change();
  }
  return [
    h(".toolbar",
      pens.length < MOST_PENS && { ...choice("Add a pen", [["", "Choose…"], ...unused], "", add), key: chosen.join() },
      choice("Span", SPANS, span, (picked) => ((span = picked), change())),
      h("button", { onclick: () => exportPens(pens), disabled: !pens.length }, "Export CSV"),
      h("span.muted", pens.find((pen) => pen.problem)?.problem),
      h("span.cursor-time", cursor_s == null ? "Point at a chart to read it" : `At ${stamp(cursor_s)}`),
    ),
    Object.entries(PANES).map(([name, pane]) => {
      const own = pens.filter((pen) => pen.pane === name);
      return own.length > 0 && card(pane.title(), { aside: own.map((pen) => penLabel(pen, pane)) },
        sized(`trend ${name}`, name === "voltage" ? "trend tall" : "trend", (width, height) => draw(name, own, xs, width, height)));
    }),
    !pens.length && empty("Add a pen to see its trend."),
  ];
}

function valueAt({ points, gap_s }, time_s) {
  const before = points.findLast((point) => point[0] <= time_s);
  return before && time_s - before[0] <= gap_s ? before[1] : null;
}

function penLabel(pen, pane) {
  const value = valueAt(pen, cursor_s ?? store.status.time_s);
  const range = cursor_s != null && pen.ranges.find(([time_s]) => time_s <= cursor_s && cursor_s < time_s + pen.step_s);
  const remove = () => ((chosen[pen.colour] = null), change());
  return h("span.pen", { key: pen.key },
    h("svg", { width: 20, height: 10 }, h("path.line", { class: `pen${pen.colour}`, d: "M0 5h20" })), pen.name,
    h("b", value == null ? "–" : pane.text(pen, value)), range && `(${pane.text(pen, range[1])} to ${pane.text(pen, range[2])})`,
    h("button.plain", { onclick: remove, "aria-label": `Remove ${pen.name}` }, "✕"));
}

function draw(name, pens, xs, width, height) {
  const { title, least, stepped } = PANES[name];
  const values = pens.flatMap((pen) => [...pen.points, ...pen.ranges].flatMap(([, ...each]) => each.map((value) => plotted(pen, value))));
  const ys = extent(values, least());
  const onpoint = (time_s) => ((cursor_s = time_s), change());
  // In kV a limit holds only for the pens at the site's own voltage.
  const limited = name === "voltage" && pens.every((pen) => inUnit(100, kvOf(pen)) === inUnit(100, siteKv()));
  return chart(width, height, { label: title(), xs, ys, xTicks: timeTicks, yTicks: stepped && wholeTicks, onpoint }, (x, y) => [
    limited && limitLines(store.status.voltage_limits_pct, ys, xs.map(x), y),
    pens.map((pen) => {
      const points = pen.points.flatMap(([time_s, value], at) => {
        const point = value == null ? null : [x(time_s), y(plotted(pen, value))];
        return time_s - pen.points[at - 1]?.[0] > pen.gap_s ? [null, point] : [point];
      });
      const boxes = pen.ranges.map(([time_s, low, high]) =>
        `M${x(time_s)} ${y(plotted(pen, low))}H${Math.max(x(Math.min(time_s + pen.step_s, xs[1])), x(time_s) + 1)}V${y(plotted(pen, high))}H${x(time_s)}z`);
      return [h("path.excursions", { class: `pen${pen.colour}`, d: boxes.join("") }), h("path.line", { class: `pen${pen.colour}`, d: through(points, stepped) })];
    }),
    cursor_s > xs[0] && h("path.cursor", { d: `M${x(cursor_s)} ${y(ys[0])}V${y(ys[1])}` }),
  ]);
}

/** One row for each point, in the unit on show. A name that a spreadsheet would run as a formula stays text. */
function exportPens(pens) {
  const cell = (text) => `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
  const rows = pens.flatMap((pen) => {
    const row = (name) => ([time_s, value]) => value != null &&
      [new Date(1000 * time_s).toISOString(), cell(name), +plotted(pen, value).toFixed(4), pen.pane === "voltage" ? symbol() : { position: "", q_kvar: "kvar" }[pen.quantity] ?? "kW"].join();
    const ends = ["lowest", "highest"].flatMap((end, at) => pen.ranges.map((range) => [range[0], range[at + 1]]).map(row(`${pen.name}, ${end}`)));
    return [...pen.points.map(row(pen.name)), ...ends].filter(Boolean);
  });
  save(new Blob([`\ufefftime,pen,value,unit\r\n${rows.join("\r\n")}\r\n`], { type: "text/csv" }), "trends.csv");
}
