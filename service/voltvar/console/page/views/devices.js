// The faceplates, and the tables of all other devices.

import { deviceControls } from "../controls.js";
import { h } from "../dom.js";
import { faceplate, why } from "../faceplate.js";
import { number, words } from "../format.js";
import { KINDS } from "../kinds.js";
import { card, deviceVoltage, empty, figure, flags, standing, table, value } from "../parts.js";
import { devices } from "../store.js";
import { symbol, volts } from "../units.js";

const reading = (name) => (device) => value(number(device[name]), device.stale);
const COLUMNS = {
  closed: [">Closed", standing],
  voltage: [">Voltage, UNIT", (device) => deviceVoltage(device)],
  kw: [">kW", reading("p_kw")],
  kvar: [">kvar", reading("q_kvar")],
  operations: [">Steps, 24 h", (device) => number(device.operations_last_day)],
  phases: [">Phases, UNIT", (device) => value(device.phases_pct.map((pct) => volts(pct, device.phase_nominal_kv)).join(" · ") || "–", device.stale)],
};
const TABLES = Object.entries(KINDS).flatMap(([kind, { table: [title, ...names] = [] }]) => (title ? [[title, kind, names.map((name) => COLUMNS[name])]] : []));

export function tapChangers() {
  const taps = devices("tap_changer");
  return taps.length ? h(".tiles", taps.map((each) => ({ ...faceplate(each), key: each.id }))) : empty("This site has no tap changers.");
}

export function deviceTables() {
  const cards = TABLES.filter(([, kind]) => devices(kind).length).map(([title, kind, columns]) =>
    card(title, {}, table(["Device", ...columns.map(([name]) => name.replace("UNIT", symbol())), "State", ""], devices(kind).map((device) => ({
      key: device.id,
      cells: [[h("b", device.id), " ", flags(device)], ...columns.map(([, of]) => of(device)), why(device), deviceControls(device)],
    })))));
  return cards.length ? cards : empty("This site has no capacitors, generators, switches or meters.");
}

export function deviceCard(device, onclose) {
  const close = onclose && h("button.plain", { onclick: onclose, "aria-label": "Close the panel" }, "✕");
  return card(device.id, { aside: [flags(device), words(device.kind), close], kind: "chosen" },
    h(".figures",
      device.positions && figure("Position", standing(device)),
      (device.stale || device.v_pct != null) && figure("Voltage", deviceVoltage(device), symbol()),
      !device.positions && device.p_kw != null && [figure("kW", reading("p_kw")(device)), figure("kvar", reading("q_kvar")(device))],
    ),
    why(device),
    deviceControls(device),
  );
}
