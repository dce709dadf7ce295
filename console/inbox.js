// What is waiting, and for whom.

import { passkeyOffer } from "./account.js";
import { get, may, overview } from "./api.js";
import { badge, empty, h, muted, section, theirs } from "./dom.js";
import { moment } from "./time.js";
import { needsMe, shownValue, standing, stateBadge, titleOf } from "./words.js";

/** @param {Asked} request @param {Overview | null} policy */
function card(request, policy) {
  const params = Object.entries(request.action.params).map(([name, value]) => [muted(name, " "), theirs(shownValue(value)), " "]);
  const title = h("a", { href: `#/requests/${request.id}` }, titleOf(request, policy));
  return h("li", { class: "card request" },
    h("div", { class: "line" }, h("h3", {}, title), badge(request.sensitivity), stateBadge(request)),
    params.length > 0 && h("p", { class: "clipped" }, params),
    h("p", {}, standing(request)),
    h("small", {}, "Asked by ", theirs(request.requested_by), ", ", moment(request.created_at)));
}

/** @param {Visit} visit @returns {Promise<Page>} */
export async function inbox(visit) {
  const { me, query } = visit;
  const before = query.get("before");
  /** @param {Record<string, string>} filter @returns {Promise<{requests: Asked[], next: number | null}>} */
  const list = (filter) => get(`v1/requests?${new URLSearchParams(filter)}`);
  const ended = { state: "applied,failed,cancelled,expired,void", limit: before ? "50" : "5", ...(before && { cursor: before }) };
  // Each state is asked for by itself, so that a flood of one cannot hide a request that is in its delay.
  const [policy, offer, past, collecting, scheduled, underWay] = await Promise.all([
    overview(me), passkeyOffer(visit), list(ended), list({ state: "collecting" }), list({ state: "scheduled" }), list({ state: "approved,claimed", limit: "20" }),
  ]);
  /** @param {Asked[]} requests */
  const cards = (requests) => h("ul", { class: "cards" }, requests.map((request) => card(request, policy)));
  /** @param {string} title @param {{requests: Asked[], next: number | null}} page */
  const group = (title, { requests, next }) => {
    const others = requests.filter((request) => !needsMe(request, me));
    return others.length > 0 && section(title, cards(others), next !== null && h("p", {}, muted("There are more; `countersign list` shows them all.")));
  };
  const history = past.requests.length > 0 &&
    section("Ended", cards(past.requests), past.next !== null && h("p", {}, h("a", { href: `#/inbox?before=${past.next}` }, "Older requests")));
  if (before) return { title: "Older requests", content: [h("h1", {}, "Older requests"), history || empty("There are none.")] };

  const mine = [...collecting.requests, ...scheduled.requests].filter((request) => needsMe(request, me));
  const isQuiet = [collecting, scheduled, underWay].every(({ requests }) => requests.length === 0);
  scheduled.requests.sort((a, b) => Date.parse(a.release_at ?? "") - Date.parse(b.release_at ?? ""));
  const content = [
    h("div", { class: "line" }, h("h1", {}, "Inbox"), may(me, "request.create") && h("a", { class: "button primary", href: "#/ask" }, "New request")),
    offer,
    isQuiet
      ? empty("Nothing is waiting. New requests appear here by themselves.")
      : me.kind !== "credential" && section("Needs your signature", mine.length > 0 ? cards(mine) : empty("Nothing needs you now.")),
    group("Signed, and waiting", scheduled),
    group("Collecting signatures", collecting),
    group("Approved", underWay),
    history,
  ];
  return { title: mine.length > 0 ? `(${mine.length}) Inbox` : "Inbox", content, live: true };
}
