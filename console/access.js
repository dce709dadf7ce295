// Credentials and roles, for those who may manage them.

import { call, get, may } from "./api.js";
import { badge, copyable, field, form, h, muted, notice, section, table, theirs } from "./dom.js";
import { day, moment, secondsUntil } from "./time.js";

/** Shows a new secret, this once, above the new list. @param {Visit} visit @param {{name: string, key_value: string}} issued */
async function reveal({ refresh }, { name, key_value }) {
  await refresh();
  const use = key_value.startsWith("cse_")
    ? ["Give this challenge to ", h("code", {}, "countersign auth enroll-key"), " on the machine of "]
    : "This is the token of ";
  const shown = notice(
    "good",
    h("p", { role: "status" }, use, theirs(name), ". Copy it now: it is not shown again."),
    copyable(key_value, "the secret"),
  );
  document.querySelector("h1")?.after(shown);
  shown.querySelector("button")?.focus();
}

/** A button that asks first. @param {string} label @param {string} question @param {() => Promise<unknown>} act */
const confirmed = (label, question, act) => form(label, async () => confirm(question) && act(), null, "quiet");

/** @param {Account} account @param {Visit} visit @returns {Child[]} */
function accountRow({ id, name, kind, grants, expires_at, revoked_at, last_used_at }, visit) {
  const path = `v1/auth/credentials/${id}`;
  const ended = revoked_at ? "revoked" : expires_at && secondsUntil(expires_at) <= 0 && "expired";
  const rotate = () => call("POST", `${path}/rotate`, { overlap: "1h" }).then((issued) => reveal(visit, issued));
  const sessionEnd = visit.me.expires_at;
  const endsWithSession = expires_at && sessionEnd && Date.parse(expires_at) <= Date.parse(sessionEnd);
  const consequence =
    kind === "bearer" ? "The old token works for one more hour." : "The old key ends when the new one is enrolled.";
  return [
    [theirs(name), h("small", {}, kind === "bearer" ? "token" : "machine key")],
    grants.map(({ role, operations }) => h("div", {}, role, operations && muted(` for ${operations.join(", ")}`))),
    last_used_at ? moment(last_used_at) : muted("never"),
    ended ? badge(ended, "plain") : expires_at ? day(expires_at) : muted("never"),
    !ended &&
      may(visit.me, "auth.manage") &&
      h(
        "div",
        { class: "buttons" },
        endsWithSession && confirmed("Rotate", `Replace this credential's secret? ${consequence}`, rotate),
        confirmed("Revoke", "Revoke this credential, at once and for good?", () => call("DELETE", path).then(visit.refresh)),
      ),
  ];
}

/** @param {Role[]} roles @param {Visit} visit */
function newAccount(roles, visit) {
  /** @param {FormData} values */
  const create = async (values) => {
    const operations = String(values.get("operations"))
      .split(/[\s,]+/)
      .filter(Boolean);
    const grants = [{ role: values.get("role"), operations: operations.length > 0 ? operations : null }];
    const body = { name: values.get("name"), kind: values.get("kind"), grants };
    await reveal(visit, await call("POST", "v1/auth/credentials", body));
  };
  /** @param {string} name @param {[string, string][]} choices */
  const select = (name, choices) =>
    h(
      "select",
      { name, required: name === "role" },
      choices.map(([value, label]) => h("option", { value }, label)),
    );
  const fields = h(
    "div",
    { class: "filters" },
    field("Name", h("input", { name: "name", required: true })),
    field("Role", select("role", [["", "Choose…"], ...roles.map(({ name }) => /** @type {[string, string]} */ ([name, name]))])),
    field("Only for these operations", h("input", { name: "operations", placeholder: "all", autocapitalize: "none" })),
    field(
      "Kind",
      select("kind", [
        ["bearer", "token"],
        ["machine_key", "machine key"],
      ]),
    ),
  );
  const life = h(
    "p",
    {},
    muted("A credential made here ends with this session. For one that lasts, run "),
    h("code", {}, "countersign auth credential create"),
    muted("."),
  );
  return h("details", { class: "card" }, h("summary", {}, "New credential"), life, form("Make the credential", create, fields));
}

/** @param {{name: string, description: string}[]} permissions @param {Visit} visit */
function newRole(permissions, { refresh }) {
  /** @param {FormData} values */
  const save = (values) =>
    call("PUT", `v1/auth/roles/${encodeURIComponent(String(values.get("name")))}`, {
      permissions: values.getAll("permission"),
    }).then(refresh);
  const boxes = permissions.map(({ name, description }) =>
    h(
      "label",
      { class: "check" },
      h("input", { type: "checkbox", name: "permission", value: name }),
      h("span", {}, h("code", {}, name), " ", muted(description)),
    ),
  );
  const fields = [
    field(
      "Name",
      h("input", { name: "name", required: true, autocapitalize: "none" }),
      "A role of yours with this name is replaced.",
    ),
    h("fieldset", {}, h("legend", {}, "Permissions"), boxes),
  ];
  return h("details", { class: "card" }, h("summary", {}, "New role"), form("Save the role", save, fields));
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function access(visit) {
  /** @type {[{credentials: Account[]}, {roles: Role[]}, {permissions: {name: string, description: string}[]}]} */
  const [{ credentials }, { roles }, { permissions }] = await Promise.all([
    get("v1/auth/credentials"),
    get("v1/auth/roles"),
    get("v1/auth/permissions"),
  ]);
  const manages = may(visit.me, "auth.manage");
  /** @param {Role} role */
  const roleRow = ({ name, description, permissions, built_in }) => [
    [name, h("small", {}, theirs(description))],
    permissions.join(", "),
    built_in
      ? badge("built in", "plain")
      : manages && confirmed("Delete", "Delete this role?", () => call("DELETE", `v1/auth/roles/${name}`).then(visit.refresh)),
  ];
  const content = [
    h("h1", {}, "Access"),
    h("p", {}, muted("Credentials let programs ask, read and claim. None can approve anything, or take an admin's rights away.")),
    section(
      "Credentials",
      table(
        ["Name", "Roles", "Last used", "Expires", ""],
        credentials.map((account) => accountRow(account, visit)),
      ),
      manages && newAccount(roles, visit),
    ),
    section("Roles", table(["Role", "Permissions", ""], roles.map(roleRow)), manages && newRole(permissions, visit)),
  ];
  return { title: "Access", content };
}
