// Each class's deepest, most outlying and suspect points: pictures for square images, else tables.

import { byId, counted, element, keyOf } from "./dom.js";

/** Points in each list. */
export const SHOWN = 6;
const CLASSES_AT_ONCE = 40;
/** Above this, a label is more likely right than wrong. */
const SUSPECT_SUPPORT = 0.5;
const HEADINGS = ["Most typical", "Most outlying", "Suspect labels"];

/** The side and the channels of the images, or null. A square number of columns can be chance, as with
 * many embeddings, so adjacent pixels must also be more alike than distant ones. @param {number[][]} vectors */
function imageShape(vectors) {
  const length = vectors[0]?.length ?? 0;
  const gap = (step) => vectors.reduce((sum, row) => sum + row.reduce((sum, value, at) => sum + Math.abs(value - row[(at + step) % length]), 0), 0);
  for (const channels of [1, 3]) {
    const side = Math.sqrt(length / channels);
    const far = channels * (Math.floor(side / 2) * side + Math.floor(side / 3));
    if (Number.isInteger(side) && side >= 6 && gap(side * channels) < 0.8 * gap(far)) return { side, channels };
  }
  return null;
}

/** @param {number[]} vector @param {{side: number, channels: number}} shape */
function picture(vector, { side, channels }) {
  const [low, high] = [Math.min, Math.max].map((pick) => vector.reduce((a, b) => pick(a, b)));
  const image = new ImageData(side, side);
  for (let at = 0; at < image.data.length; at++) {
    const value = vector[(at >> 2) * channels + ((at % 4) % channels)];
    image.data[at] = at % 4 === 3 ? 255 : (255 * (value - low)) / (high - low || 1);
  }
  const canvas = element("canvas", { width: side, height: side });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** @param {object} answer of /v1/rank @param {(id: import("./api.js").Name) => void} onSeed */
export function showClasses(answer, onSeed) {
  const shape = imageShape(answer.rankings.slice(0, 20).flatMap((ranking) => ranking.points.slice(0, SHOWN)).flatMap((point) => (point.vector ? [point.vector] : [])));
  const fitsAnother = (suspect) => suspect.label_support < SUSPECT_SUPPORT && keyOf(suspect.suggested_label) !== keyOf(suspect.label);
  const suspects = Map.groupBy((answer.suspects ?? []).filter(fitsAnother), (suspect) => keyOf(suspect.label));
  const headings = HEADINGS.slice(0, answer.suspects ? 3 : 2);
  const className = answer.suspects ? "class" : "class no-suspects";

  const isSuspect = (point) => "suggested_label" in point;
  const button = (point, ...children) => {
    const about = isSuspect(point) ? `looks like ${point.suggested_label}` : `depth ${point.depth.toFixed(3)}`;
    const title = `Point ${point.id}, ${about}. Rank from it`;
    return element("button", { type: "button", title, ariaLabel: title, onclick: () => onSeed(point.id) }, ...children);
  };
  const pictures = (points) => {
    const one = (point) => button(point, point.vector ? picture(point.vector, shape) : `${point.id} `, isSuspect(point) ? `${point.suggested_label}?` : "");
    return element("div", { className: "pictures" }, ...points.map(one));
  };
  const table = (points) => {
    const names = isSuspect(points[0]) ? ["Id", "Looks like", "Support"] : ["Id", "Rank", "Depth"];
    const cells = (point) => (isSuspect(point) ? [point.suggested_label, point.label_support.toFixed(2)] : [counted(point.rank), point.depth.toFixed(3)]);
    const row = (point) => element("tr", {}, element("td", {}, button(point, String(point.id))), ...cells(point).map((cell) => element("td", {}, String(cell))));
    return element("table", {}, element("tr", {}, ...names.map((name) => element("th", {}, name))), ...points.map(row));
  };
  const section = (ranking) => {
    const count = Math.min(SHOWN, Math.ceil(ranking.size / 2));
    const lists = [ranking.points.slice(0, count), ranking.points.slice(count).slice(-count).reverse(), (suspects.get(keyOf(ranking.label)) ?? []).slice(0, SHOWN)];
    const list = (heading, at) => {
      const content = lists[at].length ? (shape ? pictures : table)(lists[at]) : element("span", { className: "muted" }, "None");
      return element("div", { className: "scroll", role: "group", ariaLabel: heading }, element("h4", {}, heading), content);
    };
    const title = element("h3", {}, String(ranking.label ?? "All"), element("small", {}, `${counted(ranking.size)} ${ranking.size === 1 ? "point" : "points"}`));
    return element("div", { className }, title, ...headings.map(list));
  };

  const showFrom = (first) => {
    byId("classes").append(...answer.rankings.slice(first, first + CLASSES_AT_ONCE).map(section));
    if (first + CLASSES_AT_ONCE >= answer.rankings.length) return;
    const onclick = ({ target }) => {
      target.remove();
      showFrom(first + CLASSES_AT_ONCE);
    };
    byId("classes").append(element("button", { type: "button", onclick }, "Show more classes"));
  };
  byId("classes").replaceChildren(element("div", { className: `${className} headings`, ariaHidden: "true" }, ...["Class", ...headings].map((text) => element("span", {}, text))));
  showFrom(0);
}
