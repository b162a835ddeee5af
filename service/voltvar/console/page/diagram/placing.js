// Where each device's symbol goes. It stands on its own line, or else clear of every line, with a leader to its place.

import { device, store } from "../store.js";

const CLEAR_PX = 10;
const APART_PX = 19;
const TIE_PX = 28;
const RINGS_PX = [22, 32, 44, 58, 74, 92, 112, 136, 164];
// Straight up and down first, as a one-line diagram has it.
const BEARINGS = [4, 12, 2, 6, 10, 14, 3, 5, 11, 13, 1, 7, 9, 15, 0, 8].map((step) => (step * Math.PI) / 8);

/** A list of {id, spot, anchor}. Devices in series come first, since they have least room to give. */
export function placeDevices(plan, toScreen, wiresNear, inside) {
  const placed = [];
  const crowded = ([x, y]) => placed.some(({ spot }) => Math.hypot(spot[0] - x, spot[1] - y) < APART_PX);
  const marks = store.diagram.marks.filter((mark) => device(mark.device));
  const inSeries = (mark) => mark.to_bus != null && device(mark.device).positions != null;
  for (const mark of marks.sort((a, b) => inSeries(b) - inSeries(a))) {
    const anchors = ownSpots(mark, plan, toScreen).filter(inside);
    if (!anchors.length) continue;
    const onTie = plan.wires.some((wire) => !wire.radial && wire.start === mark.bus && wire.end === mark.to_bus);
    const here = (bus) => plan.x[bus] === plan.x[mark.bus] && plan.y[bus] === plan.y[mark.bus];
    const isOwn = (spot, { wire, ends }) =>
      (!onTie && inLine(spot, ends)) || (mark.to_bus == null ? here(wire.start) || here(wire.end) : wire.start === mark.bus && wire.end === mark.to_bus);
    // On a map a device is where it is, however close the next street runs.
    const free = (spot) => !crowded(spot) && (plan.onMap || wiresNear(spot, CLEAR_PX).every((piece) => isOwn(spot, piece)));
    const own = anchors.find(free);
    const aside = () => around(anchors[0]).find((spot) => inside(spot, 12) && !crowded(spot) && !wiresNear(spot, CLEAR_PX + 1).length);
    placed.push({ id: mark.device, anchor: own ?? anchors[0], spot: own ?? aside() ?? anchors[0] });
  }
  return placed;
}

/** A piece of the same horizontal run. */
const inLine = (spot, ends) => ends.every((end) => Math.abs(end[1] - spot[1]) < 0.5);

const around = ([x, y]) => RINGS_PX.flatMap((reach) => BEARINGS.map((angle) => [x + reach * Math.cos(angle), y + reach * Math.sin(angle)]));

/** The spots that truly are a device's, the best first. A long tie's switch stays near one end. */
function ownSpots({ bus, to_bus: far }, plan, toScreen) {
  const wire = far != null && plan.wires.find(({ start, end }) => start === bus && end === far);
  if (!wire) return [toScreen([plan.x[bus], plan.y[bus]])];
  const [from, to] = wire.points.slice(-2).map(toScreen);
  const length = Math.hypot(to[0] - from[0], to[1] - from[1]);
  const tie = !wire.radial && length > 2 * TIE_PX;
  const shares = tie ? Array.from({ length: Math.min(Math.floor((length - 2 * TIE_PX) / 5), 200) + 1 }, (_, at) => (TIE_PX + 5 * at) / length) : [0.5, 0.7, 0.3];
  return shares.map((share) => from.map((start, axis) => start + share * (to[axis] - start)));
}
