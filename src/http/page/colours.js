// The points' colours and their legend. They are the same in both themes.

import { element, keyOf } from "./dom.js";

/** From outlying to typical. */
const RAMP = [[232, 89, 12], [240, 186, 60], [42, 167, 160], [59, 99, 222]];
const CLASSES = [
  [66, 105, 208], [239, 177, 24], [255, 114, 92], [108, 197, 176], [60, 169, 81],
  [255, 138, 183], [164, 99, 242], [151, 187, 245], [156, 107, 78], [190, 60, 110],
];
const NONE = [148, 152, 160];
const LEGEND_CLASSES = 12;

const css = (colour) => `rgb(${colour.map(Math.round).join(" ")})`;

/** @param {number} share from 0 to 1 */
function along(share) {
  const place = Math.min(Math.max(share, 0), 1) * (RAMP.length - 1);
  const from = Math.min(Math.floor(place), RAMP.length - 2);
  return RAMP[from].map((value, channel) => value + (RAMP[from + 1][channel] - value) * (place - from));
}

/** Past the palette, each round is darker or lighter. @param {number} at */
const ofClass = (at) => CLASSES[at % CLASSES.length].map((value) => [value, 0.65 * value, 0.55 * value + 110][Math.floor(at / CLASSES.length) % 3]);

function swatch(background, className = "") {
  const made = element("i", { className });
  made.style.background = background;
  return made;
}

/** @param {number} at the class's index */
export const classSwatch = (at) => swatch(css(ofClass(at)));

/** @param {import("./cloud.js").Cloud} cloud @param {string} by @returns {{pixels: Uint32Array, legend: (Node|string)[]}} */
export function colouring(cloud, by) {
  const { depth, outlyingness } = cloud.rows;
  const places = new Map(cloud.classes.map((label, at) => [keyOf(label), at]));
  const most = Math.log((outlyingness ?? []).reduce((a, b) => Math.max(a, b), 2));
  const colour = {
    depth: (row) => (depth[row] === null ? NONE : along(Math.sqrt(depth[row]))),
    outlyingness: (row) => (depth[row] === null ? NONE : along(1 - Math.log(outlyingness[row]) / Math.min(most, Math.log(10)))),
    class: (row) => (places.has(keyOf(cloud.classOf(row))) ? ofClass(places.get(keyOf(cloud.classOf(row)))) : NONE),
    confidence: (row) => (cloud.classOf(row) === null ? NONE : along(cloud.propagated.confidence[row] ?? 1)),
  }[by];
  const pixels = Uint32Array.from(cloud.all, (row) => colour(row).reduce((pixel, value, channel) => pixel | (value << (8 * channel)), 0));
  const legend = by === "class"
    ? cloud.classes.slice(0, LEGEND_CLASSES).map((label, at) => element("span", {}, classSwatch(at), String(label).slice(0, 24)))
    : [by === "confidence" ? "doubtful" : "outlying", swatch(`linear-gradient(to right, ${RAMP.map(css).join(", ")})`, "ramp"), by === "confidence" ? "confident" : "typical"];
  return { pixels, legend };
}
