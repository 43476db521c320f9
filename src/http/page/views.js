// The views. Each says which rows the table lists, what it adds to them, and what stands above.

import { button, counted, element, rounded } from "./dom.js";
import { histogram } from "./histogram.js";

const MOST_STRIPS = 60;
const USUAL_CUT = 5;

/**
 * @typedef {object} Desk what a view may use
 * @property {import("./cloud.js").Cloud} cloud
 * @property {?(row: number) => ?Node} picture
 * @property {(row: number) => void} pick
 * @property {(change: () => void) => void} edit
 * @property {() => number[]} listed
 * @property {() => void} relist
 * @property {number} [cut]
 *
 * @typedef {{rows: () => number[], columns?: import("./table.js").Column[], panel?: Node[]}} View
 */

const note = (text, ...more) => element("div", { className: "bar" }, element("p", { className: "muted grow" }, text), ...more);

/** @param {Desk} desk @param {[string, number[]][]} groups */
function strips({ cloud, picture, pick }, groups) {
  const one = (row) => {
    const title = `Point ${cloud.rows.id[row]}`;
    return element("button", { type: "button", title, ariaLabel: title, onclick: () => pick(row) }, picture?.(row) ?? String(cloud.rows.id[row]));
  };
  const strip = ([title, rows]) => element("div", { className: "strip" }, element("h3", {}, title), ...rows.slice(0, 12).map(one));
  return element("div", { className: "strips" }, ...groups.slice(0, MOST_STRIPS).map(strip));
}

/** @param {Desk} desk @returns {View} */
function all({ cloud }) {
  const { depth, outlyingness } = cloud.rows;
  const oddness = (row) => (depth[row] === null ? -Infinity : (outlyingness?.[row] ?? -depth[row]));
  cloud.oddestFirst ??= cloud.all.toSorted((a, b) => oddness(b) - oddness(a) || a - b);
  return { rows: () => cloud.oddestFirst };
}

/** @param {Desk} desk @returns {View} */
function typical(desk) {
  const [{ cloud }, parts] = [desk, new Map()];
  const groups = cloud.answer.rankings.map(({ label, median, exemplars = [] }) => {
    for (const { id, covers } of exemplars) parts.set(cloud.rowOf(id), `covers ${counted(covers)}`);
    parts.set(cloud.rowOf(median.id), "median");
    return [String(label ?? "All"), [...new Set([median, ...exemplars].map(({ id }) => cloud.rowOf(id)))]];
  });
  return {
    rows: () => groups.flatMap(([, rows]) => rows),
    columns: [{ name: "Stands as", width: "15ch", value: (row) => parts.get(row) }],
    panel: [note("Each class's median, then exemplars that together cover it."), strips(desk, groups)],
  };
}

/** @param {Desk} desk @returns {View} */
function outliers(desk) {
  const [{ outlyingness }, sorted] = [desk.cloud.rows, all(desk).rows()];
  // The usual cut, or in clean data the last hundredth.
  desk.cut ??= Math.min(USUAL_CUT, Math.floor(100 * outlyingness[sorted[Math.floor(sorted.length / 100)]]) / 100);
  const said = element("output", { id: "cut-value" }, rounded(desk.cut));
  const onCut = (cut) => {
    desk.cut = cut;
    said.textContent = rounded(cut);
    desk.relist();
  };
  const text = element("span", {}, "Outlyingness of at least ", said, `. The middle point has 1, and clean data seldom reaches ${USUAL_CUT}. Drag the cut.`);
  return { rows: () => sorted.filter((row) => outlyingness[row] >= desk.cut), panel: [note(text), histogram(outlyingness, desk.cut, onCut)] };
}

/** @param {Desk} desk @returns {View} */
function suspects({ cloud, edit, listed }) {
  const support = cloud.rows.label_support;
  const rows = cloud.all.filter((row) => cloud.suggestion(row) !== undefined).sort((a, b) => support[a] - support[b]);
  const accept = (row) => {
    const properties = { type: "button", tabIndex: -1, disabled: cloud.relabelled.has(row), onclick: () => edit(() => cloud.relabel([row])) };
    return element("button", properties, `Accept ${cloud.suggestion(row)}`);
  };
  return {
    rows: () => rows,
    columns: [
      { name: "Looks like", width: "20ch", value: (row) => cloud.suggestion(row), show: accept },
      { name: "Support", width: "11ch", value: (row) => support[row], show: (row) => rounded(support[row]) },
    ],
    panel: [note("Points whose surroundings mostly carry another label.", button("accept-listed", "Accept all listed", () => edit(() => cloud.relabel(listed()))))],
  };
}

/** @param {Desk} desk @returns {View} */
function duplicates(desk) {
  const { cloud, edit } = desk;
  const groups = cloud.answer.duplicates.map((group) => ({ ...group, rows: group.ids.map((id) => cloud.rowOf(id)) }));
  const groupOf = new Map(groups.flatMap((group, at) => group.rows.map((row) => [row, at])));
  const title = (at) => `${at + 1}${groups[at].labels_disagree ? ", labels differ" : ""}`;
  const keepFirst = button("keep-first", "Keep the first of each group", () => edit(() => cloud.drop(groups.flatMap((group) => group.rows.slice(1)))));
  const text = `Groups within ${rounded(cloud.answer.duplicate_distance)} of one of their points, tightest first: ${counted(groups.length)}.`;
  return {
    rows: () => [...groupOf.keys()],
    columns: [
      { name: "Group", width: "17ch", value: (row) => groupOf.get(row), show: (row) => title(groupOf.get(row)) },
      { name: "Distance", width: "11ch", value: (row) => groups[groupOf.get(row)].distance, show: (row) => rounded(groups[groupOf.get(row)].distance) },
    ],
    panel: [note(text, groups.length ? keepFirst : ""), desk.picture ? strips(desk, groups.map((group, at) => [title(at), group.rows])) : ""],
  };
}

/** @type {Record<string, {title: string, make: (desk: Desk) => View, suits: (cloud: import("./cloud.js").Cloud) => any}>} */
export const VIEWS = {
  all: { title: "All, oddest first", make: all, suits: () => true },
  typical: { title: "Medians and exemplars", make: typical, suits: (cloud) => cloud.answer.rankings },
  outliers: { title: "Outliers", make: outliers, suits: (cloud) => cloud.rows.outlyingness },
  suspects: { title: "Suspect labels", make: suspects, suits: (cloud) => cloud.rows.label_support },
  duplicates: { title: "Duplicates", make: duplicates, suits: (cloud) => cloud.answer.duplicates },
};
