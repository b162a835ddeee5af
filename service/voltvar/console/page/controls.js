// The buttons of a device, and those of the site as a whole.

import { ask, select } from "./commands.js";
import { h } from "./dom.js";
import { words } from "./format.js";
import { act, field } from "./parts.js";
import { store } from "./store.js";

const group = (label, buttons) => h(".segments", { role: "group", "aria-label": label }, buttons);

export function deviceControls(device) {
  if (!device.mode) return null;
  const order = (action, fields) => select({ action, device: device.id, ...fields });
  const button = (label, action) => act(label, () => order(action));
  const note = field("Why", h("input", { name: "note", required: true, maxlength: 200 }));
  return h(".buttons",
    group("Mode", ["auto", "manual"].map((mode) => act(words(mode), () => order("mode", { mode }), { pressed: (device.manual ? "manual" : "auto") === mode }))),
    device.actions.map((action) => (action === "setpoint" ? act("Setpoint", () => askForSetpoint(device, order)) : button(words(action), action))),
    device.can_be_taken_over && (device.own_regulator_in_auto ? button("Take over", "take_over") : button("Hand back", "hand_back")),
    device.tag == null
      ? act("Tag", () => ask(`Tag out ${device.id}`, "Select", note, (values) => order("tag", values)))
      : button("Remove tag", "untag"),
    device.lockout && button("Reset", "reset"),
    device.relay?.retuned && button("Roll back", "roll_back"),
  );
}

function askForSetpoint({ id, generator, p_kw, q_kvar }, order) {
  const solar = generator.type === "pv";
  const p_pct = solar ? 100 : Math.round((100 * (p_kw ?? 0)) / generator.rated_kw);
  const now = generator.setpoint ?? { q_kvar: Math.round(q_kvar ?? 0), p_pct };
  const input = (name, limits) => h("input", { name, type: "number", step: "any", required: true, value: now[name], ...limits });
  const fields = [
    field("Reactive power, kvar (positive is injected)", input("q_kvar")),
    field(`${solar ? "Power ceiling" : "Power"}, % of ${generator.rated_kw} kW`, input("p_pct", { min: 0, max: 100 })),
  ];
  ask(`Setpoint of ${id}`, "Select", fields, (values) => order("setpoint", { q_kvar: +values.q_kvar, p_pct: +values.p_pct }));
}

export function siteControls() {
  const { mode: now, reduction_stage: inForce, reduction_stages_pct: stages } = store.status;
  const modes = ["auto", "advisory", "manual"].map((mode) =>
    act(words(mode), () => select({ action: "mode", mode }), { pressed: mode === now }));
  const reductions = ["None", ...stages.map((pct) => `${pct}%`)].map((label, stage) =>
    act(label, () => select({ action: "reduce", stage }), { pressed: stage === inForce }));
  return [
    h(".setting", h("span", "Mode"), group("Site mode", modes)),
    h(".setting", h("span", "Voltage reduction"), group("Voltage reduction", reductions)),
  ];
}
