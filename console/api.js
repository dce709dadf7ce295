// Calls to the broker. Paths are relative, so that the console works under any prefix.

export class Refusal extends Error {
  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail.charAt(0).toUpperCase() + detail.slice(1));
    this.status = status;
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 * @param {Record<string, string>} [headers]
 * @returns {Promise<any>} JSON, or text where the route gives text.
 */
export async function call(method, path, body, headers = {}) {
  const response = await fetch(path, {
    method,
    headers: { "X-Countersign-Console": "1", "Content-Type": "application/json", ...headers },
    body: body === undefined ? null : JSON.stringify(body),
  }).catch(() => {
    throw new Refusal(0, "the broker does not answer; check your connection, and try again");
  });
  const answer = response.headers.get("Content-Type")?.includes("json") ? await response.json() : await response.text();
  if (!response.ok) throw new Refusal(response.status, answer.detail ?? `the broker answered ${response.status}`);
  return answer;
}

/** @param {string} path */
export const get = (path) => call("GET", path);

/** @param {Me} me @param {...string} permissions */
export const may = (me, ...permissions) => permissions.some((permission) => me.permissions.includes(permission));

/** The policy in force, for those who may read it. @param {Me} me @returns {Promise<Overview | null>} */
export const overview = async (me) => (may(me, "policy.read") ? get("v1/policy/overview") : null);

/** @param {string} id */
export const requestPath = (id) => `v1/requests/${encodeURIComponent(id)}`;
