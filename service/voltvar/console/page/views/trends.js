// One device over time: the journal's minutes, then each second that this page has seen.

import { latest, query } from "../api.js";
import { chart, extent, legend, limitLines, through, timeTicks, wholeTicks } from "../chart.js";
import { h } from "../dom.js";
import { recent } from "../live.js";
import { card, choice, empty, sized } from "../parts.js";
import { change, device, devices, store } from "../store.js";

const SPANS = [["300", "5 minutes"], ["1800", "30 minutes"], ["14400", "4 hours"], ["86400", "24 hours"], ["604800", "7 days"]];
const PANES = [
  { title: "Voltage, % of nominal", least: 2, limits: true, lines: [["v_pct", "measured", "measured"], ["wanted_pct", "own", "wanted"]] },
  { title: "Position", least: 3, stepped: true, lines: [["position", "measured", "position"]] },
  { title: "Power", least: 10, lines: [["p_kw", "measured", "kW"], ["q_kvar", "own", "kvar"]] },
];
let span = "300";

export function trends() {
  const id = (device(store.selected) ?? devices()[0]).id;
  const now_s = store.status.time_s;
  const xs = [now_s - span, now_s];
  const stored = latest("trend", `trend?${query({ device: id, span_s: span })}`, 30000);
  const live = (recent.get(id) ?? []).filter((each) => each.time_s >= xs[0]);
  const earlier = (stored?.samples ?? []).filter((each) => each.time_s >= xs[0] && each.time_s < (live[0]?.time_s ?? now_s));
  const samples = [...earlier, ...live];
  const panes = PANES.map((pane) => ({ ...pane, lines: pane.lines.filter(([name]) => samples.some((each) => each[name] != null)) }))
    .filter((pane) => pane.lines.length);
  return [
    h(".toolbar",
      choice("Device", devices().map((each) => [each.id, each.id]), id, (selected) => change({ selected })),
      choice("Span", SPANS, span, (chosen) => ((span = chosen), change())),
      h("span.muted", stored?.problem),
    ),
    panes.map((pane) => card(pane.title, { aside: legend(...pane.lines.map(([, kind, text]) => [`line ${kind}`, text])) },
      sized(pane.title, pane.limits ? "trend tall" : "trend", (width, height) => draw(pane, samples, xs, 2.5 * (stored?.step_s ?? 60), width, height)))),
    !panes.length && empty("There are no readings in this span."),
  ];
}

function draw({ title, lines, least, limits, stepped }, samples, xs, gap_s, width, height) {
  const ys = extent(lines.flatMap(([name]) => samples.map((each) => each[name])), least);
  return chart(width, height, { label: title, xs, ys, xTicks: timeTicks, yTicks: stepped && wholeTicks }, (x, y) => [
    limits && limitLines(store.status.voltage_limits_pct.filter((pct) => pct > ys[0] && pct < ys[1]), xs.map(x), y),
    lines.map(([name, kind]) => {
      const points = samples.flatMap((each, at) => {
        const point = each[name] == null ? null : [x(each.time_s), y(each[name])];
        return each.time_s - samples[at - 1]?.time_s > gap_s ? [null, point] : [point];
      });
      return h("path.line", { class: kind, d: through(points, stepped) });
    }),
  ]);
}
