// What waits for an operator, the plan in force, and the hours ahead.

import { select, send } from "../commands.js";
import { h } from "../dom.js";
import { clock, number, sentence } from "../format.js";
import { position } from "../kinds.js";
import { act, card, chip, empty, priority, table, voltage } from "../parts.js";
import { change, device, store } from "../store.js";
import { siteSymbol } from "../units.js";

export function proposals() {
  const { proposals: pending, switching } = store.status;
  return card("Proposals", {},
    switching && h("p", chip("Under way", "note"), " ", switching),
    pending.map(({ id, summary, benefit }) => h(".proposal", { key: id, onpointerenter: () => change({ pointedProposal: id }) },
      h("p", h("b", summary)),
      h("p.muted", `${benefit}.`),
      h(".buttons",
        act("Approve", () => select({ action: "approve", proposal: id }), { kind: "primary" }),
        act("Reject", () => select({ action: "reject", proposal: id })),
      ))),
    !pending.length && !switching && empty("Nothing waits for a decision."),
  );
}

export function plan() {
  const { supervisor } = store.status;
  const reload = act("Reload the site file", () => send("reload"));
  return [
    h(".tiles", proposals(), card("Plan in force", {}, inForce(supervisor), h(".buttons", reload))),
    supervisor && ahead(supervisor),
  ];
}

function inForce(supervisor) {
  if (!supervisor) return h("p", "This site has no supervisor. The relays run on the settings in the site file.");
  const { plan_reason: reason, advised_s, disagreement, estimate } = supervisor;
  return [
    h("p.lead", store.status.plan_in_force ? sentence(reason) : "None. The relays run on their own settings."),
    disagreement && h("p", priority("medium", "Not trusted"), " ", sentence(disagreement)),
    estimate && h("p.muted", `At ${clock(advised_s)} the model was within ${number(estimate.disagreement_pct, 2)}% of every meter.`),
  ];
}

function ahead({ outlook, fresh }) {
  if (!outlook.length) return card("The hours ahead", {}, empty("There is no plan for the hours ahead yet."));
  const row = (label, now, of) => ({ cells: [label, now, ...outlook.map(of)] });
  const { estimate } = store.status.supervisor;
  const figures = [["Load, kW", "load_kw"], ["Generation, kW", "generation_kw"], ["Losses, kW", "loss_kw"]]
    .map(([label, name]) => row(label, number(estimate?.[name]), (hour) => number(hour[name])));
  const volts = [[`Lowest customer voltage, ${siteSymbol()}`, "lowest_pct"], [`Highest customer voltage, ${siteSymbol()}`, "highest_pct"]]
    .map(([label, name]) => row(label, voltage(estimate?.[name]), (hour) => voltage(hour[name])));
  const listed = (each) => each && (each.actions.length || each.relay || outlook.some((hour) => hour.positions[each.id] !== each.position));
  const moves = Object.keys(outlook[0].positions).map(device).filter(listed).map((each) =>
    row(h("b", each.id), position(each, each.position), (hour, at) => {
      const [before, planned] = [at ? outlook[at - 1].positions[each.id] : each.position, hour.positions[each.id]];
      return planned === before ? h("span.muted", position(each, planned)) : h("b", `→ ${position(each, planned)}`);
    }));
  const headers = outlook.map(({ ahead_s }) => (ahead_s ? `>In ${ahead_s / 3600} h` : ">This hour"));
  const { mode } = store.status;
  const meaning = mode === "auto" ? "This hour is the plan in force, and the rest a forecast; → marks a move" : `Nothing will move: the site is in ${mode}. → marks what auto would do`;
  const aside = fresh ? meaning : priority("medium", "Stale");
  return card("The hours ahead", { aside }, table(["", ">Now", ...headers], [...figures, ...volts, ...moves]));
}
