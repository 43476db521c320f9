// The table's columns.

import { element, rounded } from "./dom.js";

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
  const { id, label, depth, outlyingness } = cloud.rows;
  cloud.widths ??= new Map([["Id", fitting("Id", id, 300)], ["Label", fitting("Label", label, 30)]]);
  const number = (name, values, width) => ({ name, width, value: (row) => values[row], show: (row) => rounded(values[row]) });
  const showLabel = (row) => (cloud.relabelled.has(row) ? element("mark", { title: `Was ${label[row]}` }, String(cloud.label(row))) : label[row]);
  const other = ([name, cells]) => {
    const value = (row) => (cells[row] === null || cells[row].trim() === "" || Number.isNaN(Number(cells[row])) ? cells[row] : Number(cells[row]));
    return { name, width: fitting(name, cells.slice(0, 2000), 70), value, show: (row) => cells[row] };
  };
  return [
    picture && { name: "", width: "40px", show: picture },
    { name: "Id", width: cloud.widths.get("Id"), value: (row) => id[row] },
    cloud.hasLabels && { name: "Label", width: cloud.widths.get("Label"), value: (row) => cloud.label(row), show: showLabel },
    ...extra,
    number("Depth", depth, "10ch"),
    outlyingness && number("Outlyingness", outlyingness, "15ch"),
    ...Object.entries(cloud.otherCells).map(other),
  ].filter(Boolean);
}
