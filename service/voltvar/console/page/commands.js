// Select, then confirm; and the other dialogs in which an operator changes something.

import { logIn, post, request } from "./api.js";
import { h } from "./dom.js";
import { effects } from "./effects.js";
import { sentence } from "./format.js";
import { pollNow } from "./live.js";
import { field, priority } from "./parts.js";
import { change, store, toast } from "./store.js";

let opened = 0;
const open = (dialog) => change({ dialog: { ...dialog, key: ++opened } });

function close() {
  const { selection } = store.dialog ?? {};
  if (selection) request("DELETE", `commands/${selection}`).catch(() => {});
  change({ dialog: null });
}

function refused(reason) {
  open({ title: "Refused", body: () => [h("p", priority("medium", "Nothing was done")), h("p.lead", `${sentence(reason)}.`)] });
}

function inDoubt(reason) {
  const advice = "It may or may not have been done. Look at the device and the event log before you try again.";
  open({ title: "No answer", body: () => [h("p", priority("medium", "In doubt")), h("p.lead", `${sentence(reason)}.`), h("p", advice)] });
}

/** For what needs no confirming, such as acknowledging an alarm. */
export async function send(path, body) {
  try {
    toast(sentence((await post(path, body)).summary));
  } catch (problem) {
    if (problem.status && problem.status < 500) refused(problem.message);
    else inDoubt(problem.message);
  }
  pollNow();
}

export async function select(command) {
  const answer = await post("commands", command).catch((problem) => ({ reason: problem.message }));
  if (!answer.allowed) return refused(answer.reason);
  const endsMs = performance.now() + 1000 * answer.expires_in_s;
  const left_s = () => Math.max(Math.floor((endsMs - performance.now()) / 1000), 0);
  const shown = effects(command, answer.preview);
  open({
    title: "Confirm the command",
    selection: answer.selection,
    body: () => [
      h("p.lead", sentence(answer.summary)),
      shown,
      h("p.muted", left_s() ? `The interlocks allow it. This selection lapses in ${left_s()} s.` : "This selection has lapsed."),
    ],
    button: "Confirm",
    ready: () => left_s() > 0 && !store.linkLost,
    submit() {
      change({ dialog: null });
      return send(`commands/${answer.selection}/confirm`);
    },
  });
}

/** `fields` are form controls, and `submit` gets their values by name. */
export function ask(title, button, fields, submit) {
  open({ title, button, body: () => fields, submit: (values) => (change({ dialog: null }), submit(values)) });
}

const loginFields = () => [
  field("Name", h("input", { name: "name", required: true, autocomplete: "username", autocapitalize: "none", maxlength: 64 })),
  field("Password", h("input", { name: "password", type: "password", required: true, autocomplete: "current-password" })),
];

export function askToLogIn() {
  const hint = store.session.demo
    ? "The name is operator. The password is in the terminal where you started voltvar demo."
    : !store.session.has_users && "There are no logins yet. Add one with: voltvar user add SITE NAME --role operator";
  let problem = null;
  open({
    title: "Log in",
    button: "Log in",
    body: () => [hint && h("p.muted", hint), loginFields(), problem && h("p", { role: "alert" }, priority("medium", sentence(problem)))],
    async submit({ name, password }) {
      await logIn(name, password).then(() => (store.dialog = null), (error) => (problem = error.message));
      change();
      pollNow();
    },
  });
}

export function dialog() {
  const { key, title, body, button, ready, submit } = store.dialog;
  function onsubmit(event) {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(event.target)));
  }
  // Cancel comes first and so takes the focus: a stray Enter confirms nothing.
  return h("dialog", { key, "aria-label": title, mounted: (node) => node.isConnected && node.showModal(), oncancel: close },
    h("form", { onsubmit }, h("h2", title), body(), h(".buttons",
      h("button", { type: "button", onclick: close }, button ? "Cancel" : "Close"),
      button && h("button.primary", { type: "submit", disabled: ready && !ready() }, button),
    )),
  );
}
