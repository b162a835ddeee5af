// The one-line diagram, as a schematic or on a map, with its zoom and its gestures.

import { h } from "../dom.js";
import { power } from "../format.js";
import { outOfLimits, segments, sized } from "../parts.js";
import { change, store } from "../store.js";
import { voltsText } from "../units.js";
import { findWires, layOut } from "./geometry.js";
import { key } from "./key.js";
import { placeDevices } from "./placing.js";
import { deviceMarks } from "./symbols.js";

const MOST_BUS_DOTS = 400;
const MOST_ZOOM = 200;
const ARROW_EVERY_PX = 64;
const WHOLE = { zoom: 1, x: 0, y: 0 };

let view = WHOLE;
let wantsMap = false;
let dragged = null;
let pointed = null;
let scene = {};

export const diagram = () => [sized("diagram", "one-line", draw), key()];

export function layoutChoice() {
  const choose = (chosen) => ((wantsMap = chosen), (view = WHOLE), change());
  return store.diagram.geographic && segments("Layout", [[false, "Schematic"], [true, "Map"]], wantsMap, choose);
}

function zoomBy(factor, atX, atY) {
  const zoom = Math.min(Math.max(view.zoom * factor, 1), MOST_ZOOM);
  const ratio = zoom / view.zoom;
  view = zoom === 1 ? WHOLE : { zoom, x: atX - (atX - view.x) * ratio, y: atY - (atY - view.y) * ratio };
  change();
}

/** All that changes only with the estimate or the view, and not with each reading. */
function compose(plan, width, height) {
  const toScreen = ([x, y]) => [x * view.zoom + view.x, y * view.zoom + view.y];
  const at = (bus) => toScreen([plan.x[bus], plan.y[bus]]);
  const inside = ([x, y], by = 0) => x > by && y > by && x < width - by && y < height - by;
  const shown = plan.x.map((_, bus) => bus).filter((bus) => inside(at(bus)));
  const blots = (buses, shape) => [...new Set(buses.map((bus) => `M${at(bus).map(Math.round).join(" ")}${shape}`))];
  const beyond = (way) => shown.filter((bus) => plan.volts[bus].some((pct) => outOfLimits(pct) === way));
  const wiresNear = findWires(plan.wires, toScreen, width, height);
  const placed = placeDevices(plan, toScreen, wiresNear, inside);
  const heads = store.diagram.feeders.map(({ name, bus }) => {
    const corner = !plan.onMap && plan.wires.find((wire) => wire.radial && wire.end === bus)?.points.at(-2);
    return { name, kw: store.feeder.flows_kw[bus], spot: corner ? toScreen(corner) : at(bus) };
  });
  const dots = blots(shown, "h0.01");
  return {
    plan, view, at, shown, wiresNear, placed,
    heads: heads.filter(({ spot }) => inside(spot)),
    dots: dots.length <= MOST_BUS_DOTS ? dots.join("") : "",
    beyond: [...blots(beyond("▼"), "m-4-3h8l-4 7z"), ...blots(beyond("▲"), "m-4 3h8l-4-7z")].join(""),
    supply: blots([0], "m0-11v22")[0],
    arrows: arrows(plan, toScreen, inside, placed),
  };
}

/** The heaviest flows first, and never two close together. */
function arrows(plan, toScreen, inside, placed) {
  const spots = [];
  let path = "";
  for (const { kw, points } of plan.wires.filter((wire) => Math.abs(wire.kw) >= 1).sort((a, b) => Math.abs(b.kw) - Math.abs(a.kw))) {
    const [from, to] = points.slice(-2).map(toScreen);
    const [x, y] = [0, 1].map((axis) => (from[axis] + to[axis]) / 2);
    const length = Math.hypot(to[0] - from[0], to[1] - from[1]);
    const near = ([a, b], across, down) => Math.abs(a - x) < across && Math.abs(b - y) < down;
    const down = plan.onMap ? ARROW_EVERY_PX : 8;
    if (length < 4 || !inside([x, y]) || spots.some((spot) => near(spot, ARROW_EVERY_PX, down)) || placed.some(({ spot }) => near(spot, 16, 12))) continue;
    spots.push([x, y]);
    const [dx, dy] = [0, 1].map((axis) => (Math.sign(kw) * (to[axis] - from[axis])) / length);
    const corner = (ahead, aside) => `${(x + ahead * dx - aside * dy).toFixed(1)} ${(y + ahead * dy + aside * dx).toFixed(1)}`;
    path += `M${corner(-2.5, -3.5)}L${corner(2, 0)}L${corner(-2.5, 3.5)}`;
  }
  return path;
}

function draw(width, height) {
  const plan = layOut(width, height, wantsMap && store.diagram.geographic);
  if (scene.plan !== plan || scene.view !== view) scene = compose(plan, width, height);
  const button = (label, text, factor) => h("button", { "aria-label": label, onclick: () => zoomBy(factor, width / 2, height / 2) }, text);
  return [
    h("svg", { width, height, class: !store.status.supervisor?.fresh && "old", "aria-label": "One-line diagram", ...gestures() },
      h("g", { class: view.zoom > 1 && "zoomed", transform: `translate(${view.x} ${view.y}) scale(${view.zoom})` },
        Object.entries(plan.paths).map(([kind, d]) => h("path.wire", { class: kind, d }))),
      h("path.buses", { d: scene.dots }),
      h("path.arrows", { d: scene.arrows }),
      h("path.beyond", { d: scene.beyond }),
      h("path.supply", { d: scene.supply }),
      deviceMarks(scene.placed, scene.heads, scene.wiresNear, width, height),
    ),
    h(".zoom", button("Zoom in", "+", 2), button("Zoom out", "−", 0.5), button("Show all", "Fit", 0)),
    h(".readout", plan.volts[pointed] && readout(plan.volts[pointed], pointed)),
  ];
}

function readout(phases, bus) {
  const { buses, base_kv } = store.diagram;
  if (!phases.length) return `Bus ${buses[bus]}: dead`;
  return `Bus ${buses[bus]}: ${phases.map((pct) => voltsText(pct, base_kv[bus])).join(" · ")} · takes about ${power(store.feeder.flows_kw[bus])}`;
}

function gestures() {
  function spot(event) {
    const box = event.currentTarget.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }
  // Of buses on one spot, as a schematic's hidden laterals are, one outside the limits is the one to name.
  function point(event) {
    const [x, y] = spot(event);
    const away = (bus) => Math.hypot(scene.at(bus)[0] - x, scene.at(bus)[1] - y) - (scene.plan.volts[bus].some(outOfLimits) ? 0.01 : 0);
    const nearest = scene.shown.filter((bus) => away(bus) < 16).sort((a, b) => away(a) - away(b))[0] ?? null;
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
