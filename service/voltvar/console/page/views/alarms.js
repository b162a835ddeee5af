// The alarm list, after ISA-18.2, and apart from it the states that operators have set.

import { ask, select, send } from "../commands.js";
import { h } from "../dom.js";
import { clock, sentence, stamp, words } from "../format.js";
import { act, card, chip, choice, empty, field, priority, table } from "../parts.js";
import { operatorStates, shelvedAlarms, standingAlarms } from "../store.js";

const SHELVES = [["900", "15 minutes"], ["3600", "1 hour"], ["28800", "8 hours"], ["86400", "24 hours"]];
const STATES = { unacknowledged: "Unacknowledged", acknowledged: "Acknowledged", returned: "Cleared, unacknowledged" };

const named = ({ device, code }) => ({ device, code });
const acknowledge = (alarm) => send("alarms/acknowledge", named(alarm));
const shelve = (alarm, for_s, reason) => send("alarms/shelve", { ...named(alarm), for_s, reason });
const waits = (alarm) => alarm.state === "unacknowledged" || alarm.state === "returned";

export function alarms() {
  const [standing, shelved, states] = [standingAlarms(), shelvedAlarms(), operatorStates()];
  const waiting = standing.filter(waits);
  const aside = waiting.length > 1 && act(`Acknowledge these ${waiting.length}`, () => waiting.forEach(acknowledge));
  return [
    card("Alarms", { aside }, standing.length ? list(standing) : empty("There are no alarms.")),
    shelved.length > 0 && card("Shelved", { aside: "Their interlocks stay in force" }, list(shelved)),
    states.length > 0 && card("Set by operators", { aside: "States, with nothing to acknowledge" }, table(["State", "Since", "Device", ""], states.map((state) => ({
      cells: [chip(words(state.code), "note"), h("time", stamp(state.since_s)), h("b", state.device ?? "Site"), sentence(state.text)],
    })))),
  ];
}

function list(found) {
  return table(["Priority", "Since", "Device", "Alarm", "State", ""], found.map((alarm) => ({
    key: `${alarm.code} ${alarm.device}`,
    class: [waits(alarm) && "waiting", alarm.state === "returned" && "cleared"].filter(Boolean).join(" "),
    cells: [
      priority(alarm.priority),
      h("time", stamp(alarm.since_s)),
      h("b", alarm.device ?? "Site"),
      [h("p", h("b", `${words(alarm.code)}. `), sentence(alarm.text)), h("p.muted", alarm.advice)],
      [h("span.condition", STATES[alarm.state] ?? `Shelved until ${clock(alarm.shelved_until_s)}`),
        alarm.shelved_by && h("p.muted", `by ${alarm.shelved_by}`, alarm.shelved_reason && `: ${alarm.shelved_reason}`)],
      buttons(alarm),
    ],
  })));
}

function buttons(alarm) {
  function askWhyAndHowLong() {
    let for_s = SHELVES[1][0];
    const fields = [
      field("Why", h("input", { name: "reason", required: true, maxlength: 200, pattern: ".*\\S.*" })),
      choice("For", SHELVES, for_s, (chosen) => (for_s = chosen)),
    ];
    ask(`Shelve: ${words(alarm.code)}`, "Shelve", fields, ({ reason }) => shelve(alarm, +for_s, reason));
  }
  return h(".buttons",
    waits(alarm) && act("Acknowledge", () => acknowledge(alarm), { kind: "primary" }),
    alarm.state === "shelved" ? act("Unshelve", () => shelve(alarm, 0)) : act("Shelve", askWhyAndHowLong),
    alarm.resettable && act("Reset", () => select({ action: "reset", device: alarm.device })),
  );
}
