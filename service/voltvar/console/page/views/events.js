// The event log: searched, and exported as CSV.

import { latest, query, request, save } from "../api.js";
import { h } from "../dom.js";
import { stamp, words } from "../format.js";
import { card, choice, empty, field, table } from "../parts.js";
import { change, devices, store, toast } from "../store.js";

const KINDS = ["advice", "alarm", "command", "daemon", "generation", "lockout", "login", "move", "order", "plan", "proposal", "refusal", "settings", "switching", "trial"];
const SPANS = [["1", "Last day"], ["7", "Last week"], ["31", "Last month"], ["", "All"]];
const MOST_SHOWN = 5000;

const search = { text: "", kind: "", device: "" };
let days = "7";
let limit = 200;
let typing;

function filters() {
  const since_s = days && 3600 * Math.floor(store.status.time_s / 3600) - 86400 * days;
  return { ...search, since_s };
}

const narrow = (name) => (chosen) => ((search[name] = chosen), (limit = 200), change());

function type(event) {
  clearTimeout(typing);
  typing = setTimeout(narrow("text"), 250, event.target.value);
}

async function download() {
  try {
    save(await (await request("GET", `events.csv?${query(filters())}`, undefined, 60000)).blob(), "events.csv");
  } catch (problem) {
    toast(`Not exported: ${problem.message}`);
  }
}

export function events() {
  const found = latest("events", `events?${query({ ...filters(), limit })}`, 3000);
  const rows = found?.entries?.map((entry) => ({
    cells: [h("time", stamp(entry.time_s)), words(entry.kind), h("b", entry.device), entry.sentence, entry.user],
  }));
  const showMore = () => ((limit = Math.min(5 * limit, MOST_SHOWN)), change());
  return [
    h(".toolbar",
      field("Search", h("input", { type: "search", maxlength: 200, value: search.text, placeholder: "Text, device or user", oninput: type })),
      choice("Kind", [["", "All"], ...KINDS.map((kind) => [kind, words(kind)])], search.kind, narrow("kind")),
      choice("Device", [["", "All"], ...devices().map(({ id }) => [id, id])], search.device, narrow("device")),
      choice("Span", SPANS, days, (chosen) => ((days = chosen), change())),
      h("button", { onclick: download }, "Export CSV"),
    ),
    card("Event log", { aside: found?.problem },
      rows?.length ? table(["Time", "Kind", "Device", "Event", "By"], rows) : empty(found ? "Nothing was found." : "Searching…"),
      found?.more && (limit < MOST_SHOWN ? h(".buttons", h("button", { onclick: showMore }, "Show more")) : empty("Narrow the search, or export it, to see the rest.")),
    ),
  ];
}
