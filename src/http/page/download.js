// The cleaned cloud as CSV.

import { element } from "./dom.js";

/** A spreadsheet shows it as text, unless it is a number. @param {any} value */
function cell(value) {
  if (typeof value !== "string") return String(value ?? "");
  const safe = /^(\s*[=+\-@]|[\t\r])/.test(value) && Number.isNaN(Number(value)) ? `'${value}` : value;
  return /[,;"\n\r\t]|^\s|\s$/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

/** @param {string[]} names of the features' columns @param {number} width @returns {[string, (vector: number[]) => any][]} */
function featureColumns(names, width) {
  if (names.length === 1 && width > 1) return [[names[0], (vector) => `[${vector}]`]];
  return Array.from({ length: width }, (_, at) => [names.length === width ? names[at] : `x${at}`, (vector) => vector[at]]);
}

/**
 * Without the dropped rows, and with the mended labels. Returns what it lacks of the source.
 * @param {string} name @param {import("./cloud.js").Cloud} cloud @param {import("./vectors.js").Vectors} vectors @param {string[]} features
 */
export function download(name, cloud, vectors, features) {
  const [{ input }, { id, depth, outlyingness }] = [cloud.answer, cloud.rows];
  const width = vectors.isComplete ? vectors.known.values().next().value.length : 0;
  const columns = [
    [input?.id_column ?? "id", (row) => id[row]],
    ...featureColumns(features, width).map(([name, of]) => [name, (row) => (vectors.known.has(row) ? of(vectors.known.get(row)) : null)]),
    ...Object.entries(cloud.otherCells).map(([name, cells]) => [name, (row) => cells[row]]),
    cloud.hasLabels && [input?.label_column ?? "label", (row) => cloud.label(row)],
    ["depth", (row) => depth[row]],
    outlyingness && ["outlyingness", (row) => outlyingness[row]],
  ].filter(Boolean);
  const line = (values) => `${values.map(cell).join(",")}\n`;
  const lines = cloud.all.filter((row) => !cloud.dropped.has(row)).map((row) => line(columns.map(([, of]) => of(row))));
  const href = URL.createObjectURL(new Blob([line(columns.map(([name]) => name)), ...lines], { type: "text/csv" }));
  element("a", { href, download: `${name.replace(/\.\w+$/, "")}-cleaned.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  const lost = (input?.ignored_columns ?? []).filter((column) => !Object.hasOwn(cloud.otherCells, column));
  return [...(width ? [] : ["the features"]), ...lost.map((column) => `“${column}”`)];
}
