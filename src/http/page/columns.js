// The table's columns.

import { asText, element, rounded } from "./dom.js";

/** Wide enough for the longest of `cells`, up to `most` characters. */
const fitting = (name, cells, most) => {
  const longest = cells.reduce((longest, cell) => Math.max(longest, String(cell ?? "").length), name.length + 2);
  return `${Math.ceil(1.1 * Math.min(longest, most)) + 2}ch`;
};

/**
 * @param {import("./cloud.js").Cloud} cloud
 * @param {?(row: number) => ?Node} picture
 * @param {import("./table.js").Column[]} extra of the view
 * @returns {import("./table.js").Column[]}
 */
export function columnsOf(cloud, picture, extra) {
  const { id, label, cluster, outlyingness } = cloud.rows;
  cloud.widths ??= new Map([["Id", fitting("Id", id, 300)], ["Label", fitting("Cluster", label, 30)]]);
  const number = (name, field, width) => ({ name, width, value: (row) => cloud.rows[field][row], show: (row) => rounded(cloud.rows[field][row]) });
  const showLabel = (row) => (cloud.relabelled.has(row) ? element("mark", { title: `Was ${label[row]}` }, String(cloud.label(row))) : label[row]);
  const own = ([name, cells]) => {
    const show = (row) => {
      const reason = cloud.rows.outlier?.[row] && cloud.reasons.get(row)?.find(({ column }) => column === name);
      const text = asText(cells[row]);
      return reason ? element("mark", { className: "odd", title: `Similar rows have ${reason.expected}` }, text || "missing") : text;
    };
    return { name, width: fitting(name, cells.slice(0, 2000).map(asText), 40), value: (row) => cells[row], show };
  };
  const verdict = (row) => verdictOn(cloud, row);
  const reason = (row) => cloud.rows.reason[row];
  const hasReasons = [...cloud.reasons.values()].some((reasons) => reasons.length);
  return [
    picture && { name: "", width: "40px", show: picture },
    { name: "Id", width: cloud.widths.get("Id"), value: (row) => id[row] },
    cloud.hasLabels && { name: cluster ? "Cluster" : "Label", width: cloud.widths.get("Label"), value: (row) => cloud.label(row), show: showLabel },
    ...extra,
    outlyingness && { name: "Verdict", width: "13ch", value: verdict },
    hasReasons && { name: "Reason", width: "52ch", value: reason },
    ...shownCells(cloud, picture).map(own),
    outlyingness && number("Outlyingness", "outlyingness", "14ch"),
    number("Depth", "depth", "10ch"),
  ].filter(Boolean);
}

/** The input's columns, but for the pixels of a picture. @param {import("./cloud.js").Cloud} cloud */
export const shownCells = (cloud, picture) =>
  cloud.otherCells().filter(([name]) => !picture || (cloud.features.length && !cloud.features.includes(name)));

/** The user's own verdict, or else the server's. @param {import("./cloud.js").Cloud} cloud @param {number} row */
export const verdictOn = (cloud, row) => (cloud.verdicts.has(row) ? `✓ ${cloud.verdicts.get(row)}` : cloud.rows.outlier?.[row] ? "outlier" : null);
