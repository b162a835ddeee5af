// A device on the one-line diagram: its symbol, and a label where there is room for one.

import { h } from "./dom.js";
import { number } from "./format.js";
import { KINDS, position } from "./kinds.js";
import { outOfLimits, SHAPES } from "./parts.js";
import { change, store, worstAlarm } from "./store.js";

const LETTER_PX = 5.8;
const MOST_LABELS = 150;

function caption(device) {
  if (device.link_up === false) return "no link";
  if (device.stale) return "stale";
  if (KINDS[device.kind].caption) return KINDS[device.kind].caption(device);
  const volts = `${outOfLimits(device.v_pct) ?? ""}${number(device.v_pct, 1)}%`;
  return device.positions ? `${position(device, device.position)} · ${volts}` : volts;
}

/** `placed` is a list of [device, x, y]. Those in trouble get their labels first. */
export function deviceMarks(placed, width, height) {
  const taken = placed.map(([, x, y]) => [x - 9, y - 8, 18, 16]);
  const overlaps = ([x, y, w, tall]) => taken.some(([a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + tall);
  const fits = (box) => box[0] > 0 && box[1] > 0 && box[0] + box[2] < width && box[1] + box[3] < height && !overlaps(box);

  // A label nearer to another device would be read as that one's.
  function roomFor(letters, x, y) {
    const w = LETTER_PX * letters + 12;
    const away = ([left, top], a, b) => Math.hypot(left + w / 2 - a, top + 7 - b);
    const isOwn = (box) => placed.every(([, a, b]) => away(box, a, b) >= away(box, x, y));
    const spots = [[-w / 2, -26], [-w / 2, 11], [13, -7], [-w - 13, -7], [-8, -26], [8 - w, -26], [-8, 11], [8 - w, 11]];
    return spots.map(([dx, dy]) => [x + dx, y + dy, w, 15]).find((box) => fits(box) && isOwn(box));
  }

  function label([device, x, y]) {
    const alarm = worstAlarm(device.id);
    const name = `${alarm ? `${SHAPES[alarm.priority]} ` : ""}${device.id.length > 22 ? `${device.id.slice(0, 21)}…` : device.id}`;
    for (const detail of [[caption(device), device.mode === "manual" && "manual"].filter(Boolean).join(" · "), ""]) {
      const box = roomFor(name.length + detail.length, x, y);
      if (!box) continue;
      taken.push(box);
      return h("g.label", { class: alarm?.priority, transform: `translate(${box[0]} ${box[1]})` },
        h("rect", { width: box[2], height: 15, rx: 3 }),
        h("text.middle", { x: box[2] / 2, y: 11.5 }, h("tspan.name", name), ` ${detail}`));
    }
    return null;
  }

  const urgency = ([{ id }]) => (id === store.selected ? 2 : worstAlarm(id) ? 1 : 0);
  const labelled = [...placed].sort((a, b) => urgency(b) - urgency(a)).slice(0, MOST_LABELS);
  return [h("g", labelled.map(label)), h("g", placed.map(mark))];
}

function mark([device, x, y]) {
  const choose = () => change({ selected: device.id });
  const unknown = device.stale || device.link_up === false;
  return h("g.device", {
    key: device.id,
    class: [worstAlarm(device.id)?.priority, unknown && "unknown", device.id === store.selected && "chosen"].filter(Boolean).join(" "),
    transform: `translate(${x} ${y})`,
    role: "button",
    tabindex: 0,
    "aria-label": device.id,
    onclick: choose,
    onkeydown: (event) => event.key === "Enter" && choose(),
  }, h("title", `${device.id}: ${device.reason}`), h("circle.halo", { r: 14 }), KINDS[device.kind].symbol(device));
}
