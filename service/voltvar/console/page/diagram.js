// The one-line diagram. However many lines there are they make three paths, so a large feeder pans freely.

import { h } from "./dom.js";
import { number } from "./format.js";
import { outOfLimits, sized } from "./parts.js";
import { change, device, store } from "./store.js";
import { deviceMarks } from "./symbols.js";

const MARGIN_PX = 44;
const TIE_PX = 30;
const MOST_BUS_DOTS = 400;
const MOST_ZOOM = 200;

let view = { zoom: 1, x: 0, y: 0 };
let dragged = null;
let pointed = null;
let cached = {};

export const diagram = () => sized("diagram", "one-line", draw);

/** Pixels at a zoom of 1. A map keeps its proportions, and a schematic fills the frame. */
function layOut(width, height) {
  const { diagram: drawing, feeder } = store;
  const key = [drawing.id, feeder.advised, width, height].join();
  if (cached.key === key) return cached;
  const axes = [[drawing.x, width], [drawing.y, height]].map(([values, room]) => {
    const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
    return { values, room, middle: (low + high) / 2, scale: (room - 2 * MARGIN_PX) / (high - low || 1e-9) };
  });
  const [x, y] = axes.map(({ values, room, middle, scale }) => {
    const used = drawing.geographic ? Math.min(axes[0].scale, axes[1].scale) : Math.min(scale, 120);
    return values.map((value) => +(room / 2 + (value - middle) * used).toFixed(3));
  });
  const volts = drawing.buses.map((_, bus) => feeder.phases_pct.map((phase) => phase[bus]).filter((pct) => pct != null));
  const paths = { live: "", dead: "", open: "" };
  const square = new Set();
  for (const { start, end, switch: at, square: branch } of drawing.links) {
    if (branch) square.add(`${start} ${end}`);
    const kind = at != null && !feeder.closed[at] ? "open" : volts[end].length ? "live" : "dead";
    paths[kind] += `M${x[start]} ${y[start]}${branch ? `V${y[end]}H${x[end]}` : `L${x[end]} ${y[end]}`}`;
  }
  return (cached = { key, x, y, volts, paths, square });
}

function zoomBy(factor, atX, atY) {
  const zoom = Math.min(Math.max(view.zoom * factor, 1), MOST_ZOOM);
  const ratio = zoom / view.zoom;
  view = zoom === 1 ? { zoom, x: 0, y: 0 } : { zoom, x: atX - (atX - view.x) * ratio, y: atY - (atY - view.y) * ratio };
  change();
}

function draw(width, height) {
  const plan = layOut(width, height);
  const at = (bus) => [plan.x[bus] * view.zoom + view.x, plan.y[bus] * view.zoom + view.y];
  const inside = ([x, y]) => x > 0 && y > 0 && x < width && y < height;
  const shown = plan.x.map((_, bus) => bus).filter((bus) => inside(at(bus)));
  const blots = (buses, shape) => [...new Set(buses.map((bus) => `M${at(bus).map(Math.round).join(" ")}${shape}`))].join("");
  const beyond = (way) => shown.filter((bus) => plan.volts[bus].some((pct) => outOfLimits(pct) === way));
  const button = (label, text, factor) => h("button", { "aria-label": label, onclick: () => zoomBy(factor, width / 2, height / 2) }, text);
  return [
    h("svg", { width, height, class: !store.status.supervisor?.fresh && "old", "aria-label": "One-line diagram", ...gestures(shown, at) },
      h("g", { class: view.zoom > 1 && "zoomed", transform: `translate(${view.x} ${view.y}) scale(${view.zoom})` },
        Object.entries(plan.paths).map(([kind, d]) => h("path.wire", { class: kind, d }))),
      h("path.buses", { d: shown.length <= MOST_BUS_DOTS ? blots(shown, "h0.01") : "" }),
      h("path.beyond", { d: blots(beyond("▼"), "m-4-3h8l-4 7z") + blots(beyond("▲"), "m-4 3h8l-4-7z") }),
      h("path.supply", { d: blots([0], "m0-11v22") }),
      deviceMarks(placeDevices(plan, at).filter(([, ...spot]) => inside(spot)), width, height),
    ),
    h(".zoom", button("Zoom in", "+", 2), button("Zoom out", "−", 0.5), button("Show all", "Fit", 0)),
    h(".readout", plan.volts[pointed] && `Bus ${store.diagram.buses[pointed]}: ${plan.volts[pointed].map((pct) => `${number(pct, 1)}%`).join(" · ") || "dead"}`),
  ];
}

/** Devices that fall on one spot, as a bank's three regulators do, are stacked. */
function placeDevices(plan, at) {
  const spots = [];
  for (const { device: id, bus, to_bus: far } of store.diagram.marks) {
    if (!device(id)) continue;
    const [from, to] = [at(bus), at(far ?? bus)];
    // On a long tie the switch stays near one end, where it cannot be taken for part of another feeder.
    const share = Math.min(0.5, TIE_PX / Math.hypot(to[0] - from[0], to[1] - from[1]));
    let [x, y] = plan.square.has(`${bus} ${far}`)
      ? [(from[0] + to[0]) / 2, to[1]]
      : from.map((start, axis) => start + share * (to[axis] - start));
    const crowded = () => spots.some(([, a, b]) => Math.abs(a - x) < 15 && Math.abs(b - y) < 15);
    for (let tries = 0; tries < 6 && crowded(); tries++) y += 17;
    spots.push([device(id), Math.round(x), Math.round(y)]);
  }
  return spots;
}

function gestures(shown, at) {
  function spot(event) {
    const box = event.currentTarget.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }
  function point(event) {
    const [x, y] = spot(event);
    const away = (bus) => Math.hypot(at(bus)[0] - x, at(bus)[1] - y);
    const nearest = shown.filter((bus) => away(bus) < 16).sort((a, b) => away(a) - away(b))[0] ?? null;
    if (nearest !== pointed) (pointed = nearest), change();
  }
  return {
    onwheel(event) {
      event.preventDefault();
      zoomBy(event.deltaY < 0 ? 1.25 : 0.8, ...spot(event));
    },
    onpointerdown(event) {
      dragged = [event.clientX - view.x, event.clientY - view.y];
      point(event);
    },
    onpointermove(event) {
      if (!event.buttons) dragged = null;
      if (!dragged || view.zoom === 1) return point(event);
      view = { ...view, x: event.clientX - dragged[0], y: event.clientY - dragged[1] };
      change();
    },
  };
}
