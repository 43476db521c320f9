// The views. Each says which rows the table lists, what it adds to them, and what stands above.

import { button, counted, element, rounded } from "./dom.js";
import { histogram } from "./histogram.js";
import { labelView } from "./label-view.js";
import { similarView } from "./similar.js";

const MOST_STRIPS = 60;

/**
 * @typedef {object} ViewContext what a view may use
 * @property {import("./cloud.js").Cloud} cloud
 * @property {?(row: number) => ?Node} picture
 * @property {(row: number) => void} pick
 * @property {(change: () => void) => void} edit
 * @property {(row: number, verdict: "outlier"|"fine") => void} judge
 * @property {import("./similar.js").Examples} examples
 * @property {(row: number, mark: import("./similar.js").Mark) => void} mark
 * @property {() => void} clearExamples
 * @property {import("./labelling.js").Labelling} labelling
 * @property {(change: () => void) => void} changeLabels
 * @property {(row: number, label: import("./api.js").Name) => void} relabel
 * @property {() => number[]} listed
 * @property {() => void} relist
 *
 * @typedef {{rows: () => number[], columns?: import("./table.js").Column[], panel?: Node[], labeller?: object}} View
 */

const note = (text, ...more) => element("div", { className: "bar" }, element("p", { className: "muted grow" }, text), ...more);

/** @param {ViewContext} context @param {[string, number[]][]} groups */
function strips({ cloud, picture, pick }, groups) {
  const one = (row) => {
    const title = `Point ${cloud.rows.id[row]}`;
    return element("button", { type: "button", title, ariaLabel: title, onclick: () => pick(row) }, picture?.(row) ?? String(cloud.rows.id[row]));
  };
  const strip = ([title, rows]) => element("div", { className: "strip" }, element("h3", {}, title), ...rows.slice(0, 12).map(one));
  return element("div", { className: "strips" }, ...groups.slice(0, MOST_STRIPS).map(strip));
}

/** @param {ViewContext} context @returns {View} */
function all({ cloud }) {
  return { rows: () => cloud.oddestFirst() };
}

/** @param {ViewContext} context @returns {View} */
function review({ cloud }) {
  return {
    rows: () => cloud.oddestFirst().filter((row) => !cloud.verdicts.has(row)),
    panel: [note("Choose a row, and press O if it is an outlier or F if it is fine. Rows like it then move up or down the list.")],
  };
}

/** @param {ViewContext} context @returns {View} */
function copies({ cloud }) {
  const { duplicate_of, distance } = cloud.rows;
  return {
    rows: () => cloud.all.filter((row) => duplicate_of[row] !== null),
    columns: [
      { name: "Copy of", width: "20ch", value: (row) => duplicate_of[row] },
      { name: "Distance", width: "11ch", value: (row) => distance[row], show: (row) => rounded(distance[row]) },
    ],
  };
}

/** @param {ViewContext} context @returns {View} */
function typical(context) {
  const [{ cloud }, parts] = [context, new Map()];
  const groups = cloud.answer.rankings.map(({ label, median, exemplars = [] }) => {
    for (const { id, covers } of exemplars) parts.set(cloud.rowOf(id), `covers ${counted(covers)}`);
    parts.set(cloud.rowOf(median.id), "median");
    return [String(label ?? "All"), [...new Set([median, ...exemplars].map(({ id }) => cloud.rowOf(id)))]];
  });
  return {
    rows: () => groups.flatMap(([, rows]) => rows),
    columns: [{ name: "Stands as", width: "15ch", value: (row) => parts.get(row) }],
    panel: [note(`Each ${cloud.rows.cluster ? "cluster" : "class"}'s median, then exemplars that together cover it.`), strips(context, groups)],
  };
}

/** @param {ViewContext} context @returns {View} */
function outliers(context) {
  const { cloud } = context;
  const said = element("output", { id: "cut-value" }, "The rows that the server flags. Drag the cut to list more or fewer.");
  let cut;
  const onCut = (chosen) => {
    cut = chosen;
    said.textContent = `Outlyingness of at least ${rounded(cut)}. The middle row has 1.`;
    context.relist();
  };
  const isListed = (row) => (cut === undefined ? cloud.rows.outlier[row] : cloud.rows.outlyingness[row] >= cut);
  const rows = () => cloud.oddestFirst().filter(isListed);
  const leastFlagged = cloud.rows.outlyingness[rows().at(-1)] ?? Infinity;
  return { rows, panel: [note(said), histogram(cloud.rows.outlyingness, leastFlagged, onCut)] };
}

/** @param {ViewContext} context @returns {View} */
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

/** @param {ViewContext} context @returns {View} */
function duplicates(context) {
  const { cloud, edit } = context;
  const groups = cloud.answer.duplicates.map((group) => ({ ...group, rows: group.ids.map((id) => cloud.rowOf(id)) }));
  const groupOf = new Map(groups.flatMap((group, at) => group.rows.map((row) => [row, at])));
  const title = (at) => `${at + 1}${groups[at].labels_disagree ? ", labels differ" : ""}`;
  // Near-copies may be different things that look alike, so they are only dropped one by one.
  const exact = groups.filter((group) => group.distance === 0);
  const keepFirst = button("keep-first", "Keep the first of exact copies", () => edit(() => cloud.drop(exact.flatMap((group) => group.rows.slice(1)))));
  const text = `Groups within ${rounded(cloud.answer.duplicate_distance)} of one of their points, tightest first: ${counted(groups.length)}.`;
  return {
    rows: () => [...groupOf.keys()],
    columns: [
      { name: "Group", width: "17ch", value: (row) => groupOf.get(row), show: (row) => title(groupOf.get(row)) },
      { name: "Distance", width: "11ch", value: (row) => groups[groupOf.get(row)].distance, show: (row) => rounded(groups[groupOf.get(row)].distance) },
    ],
    panel: [note(text, exact.length ? keepFirst : ""), context.picture ? strips(context, groups.map((group, at) => [title(at), group.rows])) : ""],
  };
}

/** @type {Record<string, {title: string, make: (context: ViewContext) => View, suits: (cloud: import("./cloud.js").Cloud) => any}>} */
export const VIEWS = {
  all: { title: "All, oddest first", make: all, suits: () => true },
  review: { title: "Review", make: review, suits: (cloud) => cloud.answer.review },
  similar: { title: "More like these", make: similarView, suits: (cloud) => cloud.answer.rankings },
  label: { title: "Label", make: labelView, suits: (cloud) => cloud.answer.rankings && !cloud.rows.cluster },
  typical: { title: "Medians and exemplars", make: typical, suits: (cloud) => cloud.answer.rankings },
  outliers: { title: "Outliers", make: outliers, suits: (cloud) => cloud.rows.outlyingness },
  suspects: { title: "Suspect labels", make: suspects, suits: (cloud) => cloud.rows.label_support },
  duplicates: { title: "Duplicates", make: duplicates, suits: (cloud) => cloud.answer.duplicates },
  copies: { title: "Copies of stored rows", make: copies, suits: (cloud) => cloud.comparison },
};
