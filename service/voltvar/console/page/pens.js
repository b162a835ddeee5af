// What a trend can draw, and each pen's points: the journal's, and then each second that this page has seen.

import { latest, query } from "./api.js";
import { recent, recentEstimates } from "./live.js";
import { devices, store } from "./store.js";

const SITE_PENS = [
  ["lowest_pct", "Lowest customer voltage", "voltage", (low) => low],
  ["highest_pct", "Highest customer voltage", "voltage", (_, high) => high],
  ["load_kw", "Load", "power", (low, high) => (low + high) / 2],
  ["loss_kw", "Losses", "power", (low, high) => (low + high) / 2],
];
const DEVICE_PENS = [
  ["v_pct", "voltage", "voltage", (each) => each.v_pct != null || each.stale],
  ["wanted_pct", "wanted", "voltage", (each) => each.relay],
  ["position", "position", "position", (each) => each.positions],
  ["p_kw", "kW", "power", (each) => each.p_kw != null],
  ["q_kvar", "kvar", "power", (each) => each.q_kvar != null],
];

/** Each is {key, name, pane, quantity} with a `device`, or else with `pick`, which takes a value from a range. */
export function allPens() {
  const ofSite = store.status.supervisor ? SITE_PENS : [];
  return [
    ...ofSite.map(([quantity, name, pane, pick]) => ({ key: quantity, name: `${name} (estimate)`, pane, quantity, pick })),
    ...devices().flatMap((device) => DEVICE_PENS.filter(([, , , has]) => has(device))
      .map(([quantity, name, pane]) => ({ key: `${quantity} ${device.id}`, name: `${device.id} ${name}`, pane, quantity, device }))),
  ];
}

/** {points, ranges, gap_s, problem}: points are [time, value], and ranges [time, lowest, highest] for `step_s` each. */
export function penData(pen, span_s) {
  const { device, quantity } = pen;
  const path = device ? `trend?${query({ device: device.id, span_s })}` : `trend/site?${query({ span_s })}`;
  const stored = latest(`trend ${device?.id ?? ""}`, path, span_s > 86400 ? 30000 : 4000) ?? {};
  const { step_s = 60, problem } = stored;
  const since_s = store.status.time_s - span_s;
  const within = (points) => points.filter(([time_s]) => time_s >= since_s);
  if (quantity === "position") return { points: positions(device, stored, since_s), ranges: [], gap_s: 2.5 * step_s + 60, problem };
  const kept = device ? (stored.samples ?? []).map((each) => [each.time_s, each[quantity]])
    : (stored.ranges?.[quantity] ?? []).map(([time_s, low, high]) => [time_s, pen.pick(low, high)]);
  const seen = (device ? (recent.get(device.id) ?? []) : recentEstimates).map((each) => [each.time_s, each[quantity]]);
  // A page that slept, or a simulation that runs ahead, has seen less than the journal has.
  const dense = seen.slice(seen.findLastIndex(([time_s], at) => !at || time_s - seen[at - 1][0] > 30));
  const earlier = kept.filter(([time_s]) => time_s < (dense[0]?.[0] ?? Infinity));
  const ranges = quantity === "v_pct" ? (stored.samples ?? []).filter((each) => each.high_pct > each.low_pct).map((each) => [each.time_s, each.low_pct, each.high_pct]) : [];
  return { points: within([...earlier, ...dense]), ranges: within(ranges), step_s, gap_s: Math.max(2.5 * step_s, 2.5 * (store.status.supervisor?.period_s ?? 0) * !device), problem };
}

/** Steps stand at their journalled times. A minute's sample fills in only where no step is near it. */
function positions(device, { samples = [], steps = [] }, since_s) {
  const stepped = new Set(steps.map(({ time_s }) => Math.floor(time_s / 60)));
  const quiet = samples.filter(({ time_s }) => !stepped.has(time_s / 60) && !stepped.has(time_s / 60 - 1));
  const points = [
    ...quiet.map((each) => [each.time_s, each.position]),
    ...steps.flatMap((step) => [[step.time_s, step.from_position], [step.time_s, step.to_position]]),
  ].sort((a, b) => a[0] - b[0]);
  if (steps.length && samples[0]?.time_s < points[0][0]) points.unshift([samples[0].time_s, points[0][1]]);
  return [...points.map(([time_s, value]) => [Math.max(time_s, since_s), value]), [store.status.time_s, device.link_up ? device.position : null]];
}
