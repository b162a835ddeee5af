// A tap changer's faceplate: its law and bands, its timer, its blocks and its wear.

import { chart, extent, legend, through } from "./chart.js";
import { deviceControls } from "./controls.js";
import { h } from "./dom.js";
import { number, sentence } from "./format.js";
import { position } from "./kinds.js";
import { recent } from "./live.js";
import { card, chip, flags, meter, priority, sized, standing, value, voltage } from "./parts.js";
import { worstAlarm } from "./store.js";

const wanted = (law, load_pu) =>
  Math.min(Math.max(law.no_load_pct + (law.rated_load_pct - law.no_load_pct) * load_pu, law.min_pct), law.max_pct);

export const figure = (label, shown, unit) => h(".figure", h("span", label), h("strong", [shown], unit && h("small", unit)));

export function faceplate(device) {
  const { relay, stale } = device;
  const guided = relay.guided && ["line own", "own law"];
  return card(device.id, { kind: "faceplate", aside: [flags(device), chip(relay.guided ? "On the plan" : relay.retuned ? "Retuned" : "Own settings")] },
    h(".figures",
      figure("Tap", h("span.tap", [standing(device)]), `${position(device, device.positions[0])} to ${position(device, device.positions[1])}`),
      figure("Voltage", voltage(device.v_pct, stale, 2), "%"),
      figure("Wanted", value(number(relay.wanted_pct, 2), stale), "%"),
      figure("Current", value(number(device.i_a), stale), "A"),
    ),
    sized(`law ${device.id}`, "law", (width, height) => lawChart(device, width, height)),
    legend(["line wanted", "wanted"], ["band inner", "inner band"], ["band outer", "outer band"], guided),
    why(device),
    h(".gauges", timer(device), budget(device)),
    deviceControls(device),
  );
}

export function why(device) {
  const level = worstAlarm(device.id)?.priority ?? "low";
  const way = ["Blocked", "No raising", "No lowering"];
  const blocks = device.blocks.filter((block) => block.code);
  return h(".why",
    !blocks.some((block) => block.reason === device.reason) && h("p", sentence(device.reason)),
    blocks.map((block) => h("p", priority(level, way.at(block.direction)), " ", sentence(block.reason))),
  );
}

export function timer({ relay, moving }) {
  const running = relay.remaining_s != null && !moving;
  const whole_s = relay.stepping ? relay.settings.next_delay_s : relay.settings.delay_s;
  const text = running ? `${relay.direction > 0 ? "Raises" : "Lowers"} in ${number(relay.remaining_s)} s` : moving ? "Moving" : "At rest";
  return h(".gauge", h("span", "Timer"), h("b", text), meter(running && whole_s ? relay.remaining_s / whole_s : 0, text));
}

function budget({ relay, operations_last_day: made }) {
  const text = `${number(made)} of ${relay.budget_per_day}`;
  return h(".gauge", h("span", "Operations in 24 h"),
    h("b", made > relay.budget_per_day ? priority("low", `${text}: over budget`) : text), meter(made / relay.budget_per_day, text));
}

function lawChart({ id, relay, v_pct, stale }, width, height) {
  const { settings, own_settings: own } = relay;
  const load_pct = 100 * (relay.load_pu ?? 0);
  const xs = [Math.min(0, 25 * Math.floor(load_pct / 25)), Math.max(100, 25 * Math.ceil(load_pct / 25))];
  const loads = Array.from({ length: 51 }, (_, at) => xs[0] + ((xs[1] - xs[0]) * at) / 50);
  const edge = (law, offset) => loads.map((load) => [load, wanted(law, load / 100) + offset]);
  const band = (width_pct) => [...edge(settings.law, width_pct / 2), ...edge(settings.law, -width_pct / 2).reverse()];
  const ys = extent([...band(settings.outer_width_pct), ...edge(own.law, 0), [0, v_pct]].map(([, pct]) => pct), 4);
  const trail = (recent.get(id) ?? []).slice(-60).filter(({ v_pct: pct }) => pct > ys[0] && pct < ys[1]);
  return chart(width, height, { label: `The law of ${id}`, xs, ys, xTitle: "Current, % of rated" }, (x, y) => {
    const path = (points) => through(points.map(([load, pct]) => [x(load), y(pct)]));
    return [
      h("path.band.outer", { d: `${path(band(settings.outer_width_pct))}z` }),
      h("path.band.inner", { d: `${path(band(settings.inner_width_pct))}z` }),
      relay.guided && h("path.line.own", { d: path(edge(own.law, 0)) }),
      h("path.line.wanted", { d: path(edge(settings.law, 0)) }),
      h("path.line.trail", { d: path(trail.map((each) => [Math.min(Math.max(100 * each.load_pu, xs[0]), xs[1]), each.v_pct])) }),
      v_pct != null && h("circle.point", { class: stale && "hollow", cx: x(load_pct), cy: y(v_pct), r: 6 }),
    ];
  });
}
