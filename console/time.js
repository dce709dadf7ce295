// Times and countdowns, by the broker's clock.

import { h } from "./dom.js";

/** @type {[string, number][]} */
const UNITS = [
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
];
let offset = 0;

/** @param {string} brokerTime */
export function setClock(brokerTime) {
  offset = Date.parse(brokerTime) - Date.now();
}

/** @param {string} time */
export const secondsUntil = (time) => Math.ceil((Date.parse(time) - Date.now() - offset) / 1000);

/** The two largest units: "9 days 3 hours". @param {number} seconds */
function inWords(seconds) {
  const largest = UNITS.findIndex(([, size]) => seconds >= size);
  if (largest < 0) return "a moment";
  let left = seconds;
  const words = UNITS.slice(largest, largest + 2).flatMap(([unit, size]) => {
    const count = Math.floor(left / size);
    left %= size;
    return count > 0 ? [`${count} ${unit}${count === 1 ? "" : "s"}`] : [];
  });
  return words.join(" ");
}

/** @param {string} time */
export const countdown = (time) =>
  h("time", { datetime: time, class: "countdown", title: new Date(time).toLocaleString() }, inWords(secondsUntil(time)));

/** @param {string} time @param {Intl.DateTimeFormatOptions} style */
const shown = (time, style) => h("time", { datetime: time, title: time }, new Date(time).toLocaleString(undefined, style));

/** @param {string} time */
export const moment = (time) => shown(time, { dateStyle: "medium", timeStyle: "short" });

/** @param {string} time */
export const exactMoment = (time) => shown(time, { dateStyle: "medium", timeStyle: "medium" });

/** @param {string} time */
export const day = (time) => shown(time, { dateStyle: "medium" });

export function tick() {
  for (const element of document.querySelectorAll("time.countdown")) {
    const words = inWords(secondsUntil(element.getAttribute("datetime") ?? ""));
    if (element.textContent !== words) element.textContent = words;
  }
}
