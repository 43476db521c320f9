// Builds elements. Text only ever goes in as text, so an id such as <b>x</b> cannot become markup.

/** @param {string} id */
export const byId = (id) => document.getElementById(id);

/**
 * @param {string} tag
 * @param {object} properties
 * @param {...(Node|string)} children
 */
export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** @param {string} id @param {string} text @param {() => void} onclick */
export const button = (id, text, onclick) => element("button", { id, type: "button", onclick }, text);

/** @param {string|number} value @param {string} text */
export const option = (value, text, selected = false) => element("option", { value, selected }, text);

/** @param {number} count */
export const counted = (count) => count.toLocaleString("en");

/** A cell as it is shown. A long vector is cut short. @param {any} cell */
export function asText(cell) {
  if (Array.isArray(cell)) return `[${cell.slice(0, 8).join(", ")}${cell.length > 8 ? ", …" : ""}]`;
  return cell !== null && typeof cell === "object" ? JSON.stringify(cell) : String(cell ?? "").slice(0, 2000);
}

/** Tells the id 7 from the id "7". @param {import("./api.js").Name} name */
export const keyOf = (name) => (typeof name === "string" ? `"${name}` : String(name));

/** The server's messages begin in lower case and mark options with backticks. @param {string} message */
export function inPlainWords(message) {
  const text = message.replace(/`([\w=]+)`/g, (_, name) => `“${name.replaceAll("_", " ")}”`);
  return text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
}

/** To a few digits; empty for null. @param {?number} value */
export function rounded(value, digits = 3) {
  if (value === null || value === undefined) return "";
  return Math.abs(value) >= 1e7 ? value.toExponential(2) : String(Number(value.toPrecision(Math.max(digits, String(Math.trunc(Math.abs(value))).length))));
}
