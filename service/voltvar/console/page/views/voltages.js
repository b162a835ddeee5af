// The voltage profile by distance, and the week's conformity.

import { latest } from "../api.js";
import { chart, extent, legend, limitLines } from "../chart.js";
import { h } from "../dom.js";
import { clock, number } from "../format.js";
import { card, choice, empty, outOfLimits, priority, sized, table } from "../parts.js";
import { change, device, store } from "../store.js";
import { inUnit, siteSymbol, voltsText } from "../units.js";

const PHASES = ["a", "b", "c"];
let standard = "prodist";
let cached = {};

export const voltages = () => [profile(), conformity()];

function profile() {
  const { supervisor } = store.status;
  const title = `Voltage profile, ${siteSymbol()}`;
  if (!store.feeder || !supervisor) {
    const told = supervisor ? "Waiting for the supervisor's first estimate." : "The profile needs a circuit: add a supervisor to the site file.";
    return card(title, {}, empty(told));
  }
  const when = `estimated at ${clock(supervisor.advised_s)}`;
  const phases = PHASES.map((phase) => [`line ${phase}`, `phase ${phase.toUpperCase()}`]);
  const aside = [
    legend(...phases, store.diagram.secondaries.length > 0 && ["line secondary", "secondaries"]),
    "● metered",
    supervisor.fresh ? h("span", when) : priority("medium", `Stale: ${when}`),
  ];
  return card(title, { aside }, sized("profile", "profile", drawProfile));
}

function drawProfile(width, height) {
  const { distances, parents, phases_pct, distance_unit: unit, advised } = store.feeder;
  const secondaries = new Set(store.diagram.secondaries);
  const limits = store.status.voltage_limits_pct;
  const meters = store.diagram.marks
    .map((mark) => ({ ...device(mark.device), distance: distances[mark.to_bus ?? mark.bus] }))
    .filter((each) => each.v_pct != null && !each.stale && each.distance != null);
  const xs = [0, 1.02 * distances.reduce((a, b) => Math.max(a, b ?? 0), 0.01)];
  const [low, high] = extent([...phases_pct.flat(), ...limits, ...meters.map((each) => each.v_pct)], 4);
  const ys = [Math.floor(low), Math.ceil(high)].map((pct) => inUnit(pct));
  const xTitle = unit === "km" ? "Distance from the supply, km" : "Line impedance from the supply, ohms (the circuit gives no lengths)";
  return chart(width, height, { label: "Voltage by distance", xs, ys, xTitle }, (x, toPixels) => {
    const y = (pct) => toPixels(inUnit(pct));
    const key = [advised, width, height, ys].join();
    const segment = (volts) => (parent, bus) =>
      volts[bus] == null || volts[parent] == null || secondaries.has(bus) ? "" : `M${x(distances[parent])} ${y(volts[parent])}L${x(distances[bus])} ${y(volts[bus])}`;
    const dots = (volts) => [...secondaries].map((bus) => (volts[bus] == null ? "" : `M${x(distances[bus])} ${y(volts[bus])}h0.1`));
    if (cached.key !== key) {
      cached = { key, paths: phases_pct.map((volts) => parents.map(segment(volts)).join("")), dots: phases_pct.flatMap(dots).join("") };
    }
    return [
      limitLines(limits, ys, xs.map(x), toPixels),
      h("path.line.secondary", { d: cached.dots }),
      cached.paths.map((d, phase) => h("path.line", { class: PHASES[phase], d })),
      meters.map(({ id, v_pct, nominal_kv, distance }) =>
        h("circle.point", { class: outOfLimits(v_pct) && "beyond", cx: x(distance), cy: y(v_pct), r: 4.5 }, h("title", `${id}: ${voltsText(v_pct, nominal_kv)}`))),
    ];
  });
}

function verdict({ conforms, complete }) {
  if (conforms == null) return h("span.muted", "No ten-minute value yet");
  const so = complete ? "" : ", so far";
  return conforms ? h("span.verdict", `Conforms${so}`) : priority("medium", `Does not conform${so}`);
}

function conformity() {
  const title = "Conformity over the last week";
  const found = latest("conformity", "conformity", 10000);
  if (!found?.verdicts?.length) return card(title, {}, empty(found?.problem ?? "No tap changer or meter has been judged yet."));
  const standards = [...new Map(found.verdicts.map((each) => [each.standard, each.title]))];
  const verdicts = found.verdicts.filter((each) => each.standard === standard);
  const names = Object.keys(verdicts.find((each) => each.readings)?.figures ?? {});
  const aside = choice("Standard", standards, standard, (chosen) => ((standard = chosen), change()));
  return card(title, { aside }, table(
    ["Point", ">Ten-minute values", ...names.map((name) => `>${found.figure_labels[name]}`), "Verdict", "Note"],
    verdicts.map((each) => ({
      cells: [h("b", each.device), `${number(each.readings)} of ${number(found.week_readings)}`,
        ...names.map((name) => number(each.figures[name], 2)), verdict(each), h("span.muted", each.caveat)],
    })),
  ));
}
