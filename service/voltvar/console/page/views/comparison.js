// The demo's feeder beside a copy of it under the stock controls.

import { latest } from "../api.js";
import { chart, extent, legend, limitLines, through, timeTicks } from "../chart.js";
import { h } from "../dom.js";
import { clock, energy, number } from "../format.js";
import { card, empty, sized, table } from "../parts.js";
import { store } from "../store.js";
import { inUnit, rangeText } from "../units.js";

const TITLE = "Beside the stock controls";
const LEAST_SPAN_S = 3600;

export function comparisonCard() {
  const found = latest("comparison", "demo/comparison", 1000);
  if (!found?.stock?.energy_kwh) return card(TITLE, {}, empty("The simulated day is starting."));
  const { voltvar, stock, since_s } = found;
  const saved_kwh = stock.energy_kwh - voltvar.energy_kwh;
  const row = (label, of) => ({ cells: [label, of(stock), h("b", of(voltvar))] });
  const lately = ({ voltages_pct: [...moments] }) => (moments.length ? rangeText(moments.at(-1).slice(1)) : "–");
  return card(TITLE, { kind: "comparison", aside: `since ${clock(since_s).slice(0, 5)}` },
    h("p.lead", h("b", `${number(Math.abs((100 * saved_kwh) / stock.energy_kwh), 1)}% ${saved_kwh < 0 ? "more" : "less"} energy`),
      ` on the same day`),
    table(["", ">Stock", ">voltvar"], [
      row("Customer voltage", lately),
      row("Energy drawn", (run) => `${number(run.energy_kwh)} kWh`),
      row("Operations", (run) => number(run.operations)),
      row("Outside the limits", (run) => energy(run.out_of_band_kwh)),
    ]),
    sized("comparison", "trend", (width, height) => draw(found, width, height)),
    legend(["band stock", "stock"], ["band ours", "voltvar"], ["limit", "limits"]),
  );
}

function draw({ voltvar, stock, until_s }, width, height) {
  const limits = store.status.voltage_limits_pct;
  const start_s = stock.voltages_pct[0]?.[0] ?? until_s;
  const xs = [start_s, Math.max(until_s, start_s + LEAST_SPAN_S)];
  const ys = extent([...limits, ...[stock, voltvar].flatMap((run) => run.voltages_pct.flatMap(([, ...ends]) => ends))].map((pct) => inUnit(pct)), 0);
  return chart(width, height, { label: "The range of the customers' voltages", xs, ys, xTicks: timeTicks }, (x, y) => {
    const edge = ({ voltages_pct }, end) => voltages_pct.map((moment) => [x(moment[0]), y(inUnit(moment[end]))]);
    const band = (run, kind) => run.voltages_pct.length > 0 && h("path.band", { class: kind, d: `${through([...edge(run, 1), ...edge(run, 2).reverse()])}z` });
    return [band(stock, "stock"), band(voltvar, "ours"), limitLines(limits, ys, xs.map(x), y).map(([line]) => line)];
  });
}
