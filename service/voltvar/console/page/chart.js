// Axes and lines, in SVG.

import { h } from "./dom.js";
import { clock, date, number } from "./format.js";
import { inUnit, voltsText } from "./units.js";

const TIME_STEPS_S = [10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200, 86400, 172800];

/** The range of some values with a margin, and at least `least` wide. */
export function extent(values, least) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) [low, high] = [0, 0];
  const half = Math.max(high - low, least) * 0.56;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

function multiples([low, high], step, offset = 0) {
  const first = Math.ceil((low - offset) / step);
  return Array.from({ length: Math.floor((high - offset) / step) - first + 1 }, (_, at) => (first + at) * step + offset);
}

function numberTicks(range, most) {
  const least = (range[1] - range[0]) / Math.max(most, 2);
  const power = 10 ** Math.floor(Math.log10(least));
  const step = [1, 2, 5, 10].find((each) => each * power >= least) * power;
  const digits = Math.min(Math.max(-Math.floor(Math.log10(step)), 0), 3);
  return multiples(range, step).map((value) => [value, number(value, digits)]);
}

export function timeTicks(range, most) {
  const step = TIME_STEPS_S.find((each) => (range[1] - range[0]) / each <= most) ?? TIME_STEPS_S.at(-1);
  const label = (time_s) => (step >= 86400 || (step >= 3600 && clock(time_s) === "00:00:00") ? date(time_s).slice(5) : clock(time_s).slice(0, step < 60 ? 8 : 5));
  return multiples(range, step, new Date().getTimezoneOffset() * 60).map((time_s) => [time_s, label(time_s)]);
}

export const wholeTicks = (range, most) => numberTicks(range, Math.min(most, range[1] - range[0]));

/** `content` gets the two functions that turn values into pixels. `onpoint` hears the x pointed at, or null. */
export function chart(width, height, { label, xs, ys, xTitle, xTicks = numberTicks, yTicks, onpoint }, content) {
  yTicks ||= numberTicks;
  const [left, right, top, bottom] = [52, width - 16, 8, height - (xTitle ? 38 : 22)];
  const x = (value) => +(left + ((value - xs[0]) / (xs[1] - xs[0])) * (right - left)).toFixed(1);
  const y = (value) => +(bottom - ((value - ys[0]) / (ys[1] - ys[0])) * (bottom - top)).toFixed(1);
  function point(event) {
    const share = (event.clientX - event.currentTarget.getBoundingClientRect().left - left) / (right - left);
    onpoint(share >= 0 && share <= 1 ? xs[0] + share * (xs[1] - xs[0]) : null);
  }
  // A finger that lifts leaves the cursor where it was.
  const pointing = onpoint && { onpointermove: point, onpointerdown: point, onpointerleave: (event) => event.pointerType === "mouse" && onpoint(null) };
  return h("svg.chart", { width, height, role: "img", "aria-label": label, ...pointing },
    h("rect.plot", { x: left, y: top, width: Math.max(right - left, 0), height: Math.max(bottom - top, 0) }),
    h("g", yTicks(ys, (bottom - top) / 26).map(([value, text]) => [
      h("path.grid", { d: `M${left} ${y(value)}H${right}` }),
      h("text.end", { x: left - 6, y: y(value) + 4 }, text),
    ])),
    h("g", xTicks(xs, (right - left) / 70).map(([value, text]) => [
      h("path.grid", { d: `M${x(value)} ${top}V${bottom}` }),
      h("text.middle", { x: x(value), y: bottom + 15 }, text),
    ])),
    xTitle && h("text.middle", { x: (left + right) / 2, y: height - 5 }, xTitle),
    h("g", content(x, y)),
  );
}

/** A path through [x, y] pixels, which breaks at each null. */
export function through(points, stepped) {
  const joined = ([x, y]) => (stepped ? `H${x}V${y}` : `L${x} ${y}`);
  return points.map((point, at) => (!point ? "" : points[at - 1] ? joined(point) : `M${point[0]} ${point[1]}h0.1`)).join("");
}

/** Those of the limits, given in percent, that fall within `ys`. */
export function limitLines(limits, ys, [left, right], y) {
  return limits.filter((pct) => inUnit(pct) > ys[0] && inUnit(pct) < ys[1]).map((pct) => [
    h("path.limit", { d: `M${left} ${y(inUnit(pct))}H${right}` }),
    h("text", { x: left + 5, y: y(inUnit(pct)) - 4 }, `limit ${voltsText(pct)}`),
  ]);
}

export function legend(...items) {
  return h(".legend", items.filter(Boolean).map(([kind, text]) =>
    h("span", h("svg", { width: 22, height: 10 }, h("path", { class: kind, d: kind.includes("band") ? "M0 0h22v10h-22z" : "M0 5h22" })), text)));
}
