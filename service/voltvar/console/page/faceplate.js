// A tap changer's faceplate: its law and bands, its timer, its blocks and its wear.

import { chart, extent, legend, through } from "./chart.js";
import { deviceControls } from "./controls.js";
import { h } from "./dom.js";
import { number, sentence } from "./format.js";
import { position, wanted } from "./kinds.js";
import { recent } from "./live.js";
import { card, chip, deviceVoltage, figure, flags, meter, priority, sized, standing, value } from "./parts.js";
import { store } from "./store.js";
import { inUnit, symbol, volts, voltsText } from "./units.js";

export function faceplate(device) {
  const { relay, stale, nominal_kv: kv } = device;
  const { guide } = relay;
  const keys = guide ? [["band inner", "range that the plan holds"], ["band outer", "no delay beyond this"], ["line own", "own law, if the plan lapses"]]
    : [["line wanted", "wanted"], ["band inner", "inner band"], ["band outer", "outer band"]];
  return card(device.id, { kind: "faceplate", aside: [flags(device), !device.own_regulator_in_auto && chip(guide ? "On the plan" : relay.retuned ? "Retuned" : "Own settings")] },
    h(".figures",
      figure("Tap", h("span.tap", [standing(device)]), `${position(device, device.positions[0])} to ${position(device, device.positions[1])}`),
      guide && figure("Planned tap", position(device, guide.to_position)),
      figure("Voltage", deviceVoltage(device, 1), symbol()),
      guide ? figure("Holds within", `${volts(guide.low_pct, kv)}–${volts(guide.high_pct, kv)}`, symbol())
        : figure("Wanted", value(volts(relay.wanted_pct, kv, 1), stale), symbol()),
      device.band_centre_pct != null && figure("Band centre", volts(device.band_centre_pct, kv), symbol()),
      figure("Current", value(number(device.i_a), stale), "A"),
    ),
    sized(`law ${device.id}`, "law", (width, height) => lawChart(device, width, height)),
    legend(...keys),
    why(device),
    h(".gauges", timer(device), budget(device)),
    deviceControls(device),
  );
}

/** A block takes the colour of its alarm. One with no alarm, such as a tag, is a state. */
export function why(device) {
  const way = ["Blocked", "No raising", "No lowering"];
  const blocks = device.blocks.filter((block) => block.code);
  function mark({ code, direction }) {
    const alarm = store.status.alarms.find((each) => each.device === device.id && each.code === code && !each.is_state);
    return alarm ? priority(alarm.priority, way.at(direction)) : chip(way.at(direction), code === "tagged" && "note");
  }
  return h(".why",
    !blocks.some((block) => block.reason === device.reason) && h("p", sentence(device.reason)),
    blocks.map((block) => h("p", mark(block), " ", sentence(block.reason))),
  );
}

export function timer({ relay, moving, mode }) {
  const running = relay.remaining_s != null && !moving;
  const whole_s = relay.stepping ? relay.settings.next_delay_s : relay.settings.delay_s;
  const way = relay.direction > 0 ? "raise" : "lower";
  const when = relay.remaining_s >= 0.5 ? ` in ${number(relay.remaining_s)} s` : "";
  const action = mode === "advisory" ? `Would ${way}${when}` : when ? sentence(`${way}s${when}`) : `About to ${way}`;
  const text = running ? action : moving ? "Moving" : "At rest";
  return h(".gauge", h("span", "Timer"), h("b", text), meter(running && whole_s ? relay.remaining_s / whole_s : 0, text));
}

function budget({ relay, operations_last_day: made }) {
  const text = `${number(made)} of ${relay.budget_per_day}`;
  return h(".gauge", h("span", "Operations in 24 h"),
    h("b", made > relay.budget_per_day ? priority("low", `${text}: over budget`) : text), meter(made / relay.budget_per_day, text));
}

function lawChart({ id, relay, v_pct, stale, nominal_kv: kv }, width, height) {
  const { settings, own_settings: own, guide } = relay;
  const load_pct = 100 * (relay.load_pu ?? 0);
  const xs = [Math.min(0, 25 * Math.floor(load_pct / 25)), Math.max(100, 25 * Math.ceil(load_pct / 25))];
  const loads = Array.from({ length: 51 }, (_, at) => xs[0] + ((xs[1] - xs[0]) * at) / 50);
  const edge = (law, offset) => loads.map((load) => [load, wanted(law, load / 100) + offset]);
  const band = (width_pct) => [...edge(settings.law, width_pct / 2), ...edge(settings.law, -width_pct / 2).reverse()];
  const inner = guide ? [[xs[0], guide.low_pct], [xs[1], guide.low_pct], [xs[1], guide.high_pct], [xs[0], guide.high_pct]] : band(settings.inner_width_pct);
  const pcts = extent([...band(settings.outer_width_pct), ...inner, ...edge(own.law, 0), [0, v_pct]].map(([, pct]) => pct), 4);
  const trail = (recent.get(id) ?? []).slice(-60).filter(({ v_pct: pct }) => pct > pcts[0] && pct < pcts[1]);
  return chart(width, height, { label: `The law of ${id}`, xs, ys: pcts.map((pct) => inUnit(pct, kv)), xTitle: "Current, % of rated" }, (x, y) => {
    const path = (points) => through(points.map(([load, pct]) => [x(load), y(inUnit(pct, kv))]));
    return [
      h("path.band.outer", { d: `${path(band(settings.outer_width_pct))}z` }),
      h("path.band.inner", { d: `${path(inner)}z` }),
      h("path.line", { class: guide ? "own" : "wanted", d: path(edge(guide ? own.law : settings.law, 0)) }),
      h("path.line.trail", { d: path(trail.map((each) => [Math.min(Math.max(100 * each.load_pu, xs[0]), xs[1]), each.v_pct])) }),
      v_pct != null && h("circle.point", { class: stale && "hollow", cx: x(load_pct), cy: y(inUnit(v_pct, kv)), r: 6 }, h("title", voltsText(v_pct, kv))),
    ];
  });
}
