// A device on the one-line diagram: its symbol, its marks, and a label where there is room for one.

import { h } from "../dom.js";
import { power } from "../format.js";
import { KINDS, position } from "../kinds.js";
import { outOfLimits, SHAPES } from "../parts.js";
import { change, device, store, worstAlarm } from "../store.js";
import { voltsText } from "../units.js";

const MOST_LABELS = 150;
const LONGEST_NAME = 22;

const ruler = document.createElement("canvas").getContext("2d");

/** A label's width in pixels, in whichever font this browser has. */
function widthOf(name, detail) {
  const family = getComputedStyle(document.documentElement).fontFamily;
  const measure = (weight, text) => ((ruler.font = `${weight} 11px ${family}`), ruler.measureText(text).width);
  return Math.ceil(measure(700, name) + measure(400, ` ${detail}`)) + 6;
}

export const TAG_SHAPE = "M0 0l4-4h9v8h-9z";
const shortened = (name) => (name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name);

function caption(each) {
  if (each.link_up === false) return "no link";
  if (each.stale) return "stale";
  if (KINDS[each.kind].caption) return KINDS[each.kind].caption(each);
  const volts = each.v_pct != null && `${outOfLimits(each.v_pct) ?? ""}${voltsText(each.v_pct, each.nominal_kv)}`;
  return [each.positions && position(each, each.position), volts].filter(Boolean).join(" · ");
}

/** The steps of the switching that is under way, or else of the proposal pointed at, or else of the first. */
export function switchingSteps() {
  const { switching_steps: underWay, proposals } = store.status;
  const waiting = proposals.filter((each) => each.steps.length);
  return underWay.length ? underWay : ((waiting.find(({ id }) => id === store.pointedProposal) ?? waiting[0])?.steps ?? []);
}

/** `heads` are {name, kw, spot}. Labels go first to the devices in trouble, then to the feeders, then to the rest. */
export function deviceMarks(placed, heads, wiresNear, width, height) {
  const steps = new Map();
  switchingSteps().forEach(({ device: id, close }, at) => steps.set(id, [...(steps.get(id) ?? []), `${at + 1}. ${close ? "close" : "open"}`]));
  const zoomButtons = [width - 136, height - 46, 136, 46];
  const taken = [zoomButtons, ...placed.map(({ spot: [x, y] }) => [x - 10, y - 9, 20, 18])];
  const overlaps = ([x, y, w, tall]) => taken.some(([a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + tall);
  const fits = (box) => box[0] > 0 && box[1] > 0 && box[0] + box[2] < width && box[1] + box[3] < height && !overlaps(box);
  const wiresUnder = ([x, y, w]) => Array.from({ length: Math.ceil(w / 12) }, (_, at) => wiresNear([x + 6 + 12 * at, y + 7], 6)).filter((found) => found.length).length;

  function take(offsets, [x, y], w, allowed = () => true) {
    const boxes = offsets.map(([dx, dy]) => [Math.round(x + dx), Math.round(y + dy), w, 14]).filter((box) => fits(box) && allowed(box));
    const box = boxes.map((each) => [wiresUnder(each), each]).sort((a, b) => a[0] - b[0])[0]?.[1];
    if (box) taken.push(box);
    return box;
  }

  const drawn = (box, kind, name, detail) => h("g.label", { class: kind, transform: `translate(${box[0]} ${box[1]})` },
    h("rect", { width: box[2], height: 14, rx: 3 }), h("text.middle", { x: box[2] / 2, y: 11 }, h("tspan.name", name), ` ${detail}`));

  function label({ id, spot }) {
    const [each, alarm, step] = [device(id), worstAlarm(id), steps.get(id)];
    const name = `${alarm ? `${SHAPES[alarm.priority]} ` : ""}${shortened(id)}`;
    const states = [each.tag != null && "tagged", each.manual && "manual"];
    for (const detail of [[step?.join(", ") ?? caption(each), ...states].filter(Boolean).join(" · "), ""]) {
      const w = widthOf(name, detail);
      // A label nearer to another device would be read as that one's.
      const away = ([left, top], [a, b]) => Math.hypot(Math.max(left - a, a - left - w, 0), top + 7 - b);
      const isOwn = (box) => placed.every((other) => away(box, other.spot) >= away(box, spot));
      const box = take([[-w / 2, -24], [-w / 2, 10], [13, -7], [-w - 13, -7], [-8, -24], [8 - w, -24], [-8, 10], [8 - w, 10]], spot, w, isOwn);
      if (box) return drawn(box, alarm?.priority ?? (step && "step"), name, detail);
    }
    return null;
  }

  function feederLabel({ name, kw, spot }) {
    const [text, detail] = [shortened(name), power(kw)];
    const w = widthOf(text, detail);
    const box = take([[-w - 4, -7], [4, -18], [4, 4], [-w - 4, -18]], spot, w);
    return box && drawn(box, "feeder", text, detail);
  }

  const urgent = ({ id }) => id === store.selected || worstAlarm(id) || steps.has(id) || device(id).tag != null;
  const labels = [placed.filter(urgent).slice(0, MOST_LABELS).map(label), heads.map(feederLabel), placed.filter((each) => !urgent(each)).slice(0, MOST_LABELS).map(label)];
  const leaders = placed.filter(({ spot, anchor }) => spot !== anchor);
  return [
    h("path.leader", { d: leaders.map(({ spot, anchor }) => `M${anchor.join(" ")}L${spot.join(" ")}`).join("") }),
    h("path.anchors", { d: leaders.map(({ anchor }) => `M${anchor.join(" ")}h0.01`).join("") }),
    h("g", labels),
    h("g", placed.map((each) => mark(each, steps.has(each.id)))),
  ];
}

function mark({ id, spot, anchor }, isStep) {
  const each = device(id);
  const choose = () => change({ selected: id });
  const unknown = each.stale || each.link_up === false;
  return h("g.device", {
    key: id,
    class: [worstAlarm(id)?.priority, unknown && "unknown", id === store.selected && "chosen", isStep && "step", spot !== anchor && "aside"].filter(Boolean).join(" "),
    transform: `translate(${spot.map((value) => value.toFixed(1)).join(" ")})`,
    role: "button",
    tabindex: 0,
    "aria-label": id,
    onclick: choose,
    onkeydown: (event) => event.key === "Enter" && choose(),
  }, h("title", `${id}: ${each.reason}`), h("circle.halo", { r: 13 }), KINDS[each.kind].symbol(each),
  each.tag != null && h("path.tag", { d: TAG_SHAPE, transform: "translate(5 -5) rotate(-35)" }));
}
