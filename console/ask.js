// The form for a new request, built from the policy.

import { call, may, overview } from "./api.js";
import { badge, empty, field, form, h, nodes, notice } from "./dom.js";

const SENSITIVITIES = ["low", "medium", "high", "critical"];

/** For an operation that takes any parameters. */
function freeParameters() {
  const row = () =>
    h(
      "div",
      { class: "pair" },
      h("input", { name: "name", placeholder: "Such as device", "aria-label": "A detail's name", autocapitalize: "none" }),
      h("input", { name: "value", placeholder: "Value", "aria-label": "Its value" }),
    );
  const rows = h("div", {}, row());
  const add = () => rows.appendChild(row()).querySelector("input")?.focus();
  return h(
    "fieldset",
    {},
    h("legend", {}, "Details"),
    rows,
    h("button", { type: "button", class: "quiet", click: add }, "Add a detail"),
  );
}

/** @param {Operation} operation @returns {Child} */
function parameters({ params, needs, sensitivity }) {
  /** @param {string} name */
  const declared = (name) => [
    h("input", { type: "hidden", name: "name", value: name }),
    field(name, h("input", { name: "value", required: true })),
  ];
  return [
    notice("plain", h("p", {}, badge(sensitivity), ` It needs ${needs}.`)),
    params ? params.map(declared) : freeParameters(),
  ];
}

/** @param {FormData} values */
function action(values) {
  const texts = values.getAll("value").map(String);
  const pairs = values
    .getAll("name")
    .map((name, index) => [String(name).trim(), texts[index] ?? ""])
    .filter(([name, value]) => name || value);
  const names = pairs.map(([name]) => name);
  if (names.includes("")) throw new Error("Give each detail a name.");
  if (new Set(names).size < names.length) throw new Error("Two details have the same name. Keep one of them.");
  return { operation: values.get("operation"), params: Object.fromEntries(pairs), reason: values.get("reason") };
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function ask({ me, query }) {
  const allowed = me.limited_to["request.create"];
  const operations = ((await overview(me))?.operations ?? []).filter(
    ({ name, changes_policy }) => !changes_policy && (allowed?.includes(name) ?? true),
  );
  const heading = h("h1", {}, "New request");
  if (operations.length === 0)
    return { title: "New request", content: [heading, empty("The policy shows you no operation to ask for.")] };

  const wanted = query.get("operation");
  /** @param {Operation} operation */
  const option = ({ name, description }) => h("option", { value: name, selected: name === wanted }, description || name);
  const groups = SENSITIVITIES.map((level) => {
    const members = operations.filter(({ sensitivity }) => sensitivity === level);
    return members.length > 0 && h("optgroup", { label: level }, members.map(option));
  });
  const details = h("div", { "aria-live": "polite" });
  const update = () => details.replaceChildren(...nodes(operations.filter(({ name }) => name === choice.value).map(parameters)));
  /** @type {HTMLSelectElement} */
  const choice = h(
    "select",
    { name: "operation", required: true, change: update },
    h("option", { value: "" }, "Choose…"),
    groups,
  );
  update();

  // Sending the same thing again after a lost answer must not ask twice.
  const keys = new Map();
  /** @param {FormData} values */
  const send = async (values) => {
    const body = action(values);
    const key = keys.get(JSON.stringify(body)) ?? crypto.getRandomValues(new Uint32Array(4)).join("-");
    keys.set(JSON.stringify(body), key);
    const { id } = await call("POST", "v1/requests", body, { "Idempotency-Key": key });
    if (may(me, "request.read")) location.hash = `#/requests/${id}`;
    else details.replaceChildren(notice("good", `Request ${id} is waiting for its signatures.`));
  };
  const reason = field(
    "Reason",
    h("textarea", { name: "reason", rows: "3" }),
    "The people who sign will read this. Their time to sign starts when you ask.",
  );
  return {
    title: "New request",
    content: h(
      "div",
      { class: "narrow" },
      heading,
      h("div", { class: "card" }, form("Ask", send, [field("What do you need?", choice), details, reason])),
    ),
  };
}
