// What a selected command would change, for its confirmation: from, to, and the voltages to expect.

import { h } from "./dom.js";
import { count, number, words } from "./format.js";
import { position, wanted } from "./kinds.js";
import { outOfLimits, table } from "./parts.js";
import { device, devices, store } from "./store.js";
import { rangeText, voltsText } from "./units.js";

const MOST_NAMED = 12;
const MOST_ROWS = 6;

const marked = (text, ...pcts) => (pcts.some(outOfLimits) ? h("span.outside", `${pcts.map(outOfLimits).find(Boolean)} ${text}`) : text);
const expected = (pct, kv) => (pct == null ? "not known" : marked(`about ${voltsText(pct, kv)}`, pct));
const names = (ids) => ids.slice(0, MOST_NAMED).join(", ") + (ids.length > MOST_NAMED ? ` and ${ids.length - MOST_NAMED} more` : "");

/** The estimated range of the buses that a three-phase tap changer feeds. */
function fedBy(each) {
  const first = store.diagram?.marks.find((mark) => mark.device === each.id)?.to_bus;
  if (first == null || !each.relay || each.phases_pct.length !== 3 || !store.status.supervisor?.fresh) return null;
  const { parents, phases_pct } = store.feeder;
  const below = new Map([[first, true], [null, false]]);
  const isBelow = (bus) => below.get(bus) ?? below.set(bus, isBelow(parents[bus])).get(bus);
  const pcts = phases_pct.flatMap((phase) => phase.filter((pct, bus) => pct != null && isBelow(bus)));
  return pcts.length ? [Math.min, Math.max].map((pick) => pcts.reduce((a, b) => pick(a, b))) : null;
}

function ofStep(each, { from_position, to_position, from_pct, to_pct }) {
  const range = to_pct != null && fedBy(each);
  const after = range && range.map((pct) => pct + to_pct - from_pct);
  return [
    ["Position", position(each, from_position), position(each, to_position)],
    from_pct != null && ["Its voltage", voltsText(from_pct, each.nominal_kv), expected(to_pct, each.nominal_kv)],
    range && ["Buses that it feeds", rangeText(range), marked(rangeText(after), ...after)],
  ];
}

/** Its summary names the tap changers that cannot follow. These are the voltages if all of them do. */
function ofReduction(stage) {
  const { reduction_pct: now, reduction_stages_pct: stages } = store.status;
  const then = stages[stage - 1] ?? 0;
  const aim = ({ relay }) => Math.max(wanted(relay.own_settings.law, relay.load_pu) - then, relay.own_settings.law.min_pct);
  return [
    ["Reduction", now ? `${now}%` : "none", then ? `${then}%` : "none"],
    ...devices("tap_changer").filter((each) => then && each.mode === "auto" && !each.stale && each.v_pct != null).slice(0, MOST_ROWS)
      .map((each) => [each.id, voltsText(each.v_pct, each.nominal_kv), expected(aim(each), each.nominal_kv)]),
  ];
}

function changes(command, preview) {
  const each = device(command.device);
  if (preview.to_position != null) return ofStep(each, preview);
  if (command.action === "mode") return [["Mode", words(each?.mode ?? store.status.mode), words(command.mode)]];
  if (command.action === "reduce") return ofReduction(command.stage);
  if (command.action === "setpoint") {
    return [
      ["Reactive power, kvar", number(each.q_kvar), number(command.q_kvar)],
      ["Power, kW", number(each.p_kw), `${each.generator.type === "pv" ? "up to " : ""}${number((command.p_pct * each.generator.rated_kw) / 100)}`],
    ];
  }
  const steps = command.action === "approve" ? store.status.proposals.find(({ id }) => id === command.proposal)?.steps : [];
  return (steps ?? []).map((step, at) => [`${at + 1}. ${step.device}`, step.close ? "open" : "closed", step.close ? "closed" : "open"]);
}

function release({ released, will_move }) {
  const resting = released.filter((id) => !will_move.some(([moving]) => moving === id));
  return h(".release",
    h("p", h("b", will_move.length ? `${count(will_move.length, "device")} will start to move:` : "No device will move at once.")),
    h("ul", will_move.slice(0, MOST_NAMED).map(([id, how]) => h("li", h("b", id), ` ${how}`))),
    will_move.length > MOST_NAMED && h("p", `And ${names(will_move.slice(MOST_NAMED).map(([id]) => id))}.`),
    resting.length > 0 && h("p.muted", `Free to move from then on: ${names(resting)}.`),
  );
}

/** Worked out once, so that what the operator reads does not change before it is confirmed. */
export function effects(command, preview) {
  const rows = changes(command, preview).filter(Boolean).map(([what, from, to]) => ({ cells: [what, from, h("b", [to])] }));
  const staying = command.action === "mode" && command.mode === "auto" && !command.device ? devices().filter((each) => each.manual).map(({ id }) => id) : [];
  return [
    rows.length > 0 && table(["", ">From", ">To"], rows),
    preview.released.length > 0 && release(preview),
    staying.length > 0 && h("p.muted", `Put in manual on their own, and staying so: ${names(staying)}.`),
  ];
}
