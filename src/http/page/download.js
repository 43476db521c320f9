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

/** @typedef {[string, (row: number) => string]} Column its heading and its cells, as they stand in CSV */

/** The server's CSV as rows of cells, which keep their quotes. @param {string} text */
function records(text) {
  const rows = [[]];
  for (const [, own, end] of text.matchAll(/("[^"]*(?:""[^"]*)*"|[^,\n]*)([,\n])/gy)) {
    rows.at(-1).push(own);
    if (end === "\n") rows.push([]);
  }
  return rows;
}

/** Every column of a table, from an answer that has them before the results' `id`. @param {string} text @returns {Column[]} */
function sentColumns(text) {
  const [header, ...rows] = records(text);
  const count = header.findLastIndex((name) => /^(depthrank_)*id$/.test(name));
  return header.slice(0, count).map((name, at) => [name, (row) => rows[row][at]]);
}

/** @param {string} name @param {(row: number) => any} valueOf @returns {Column} */
const column = (name, valueOf) => [cell(name), (row) => cell(valueOf(row))];

/** What the page itself holds of an array or a stored dataset, and what it lacks. @returns {[Column[], string[]]} */
function heldColumns(cloud, vectors, features) {
  const width = vectors.isComplete ? vectors.known.values().next().value.length : 0;
  const ofVector = ([name, of]) => column(name, (row) => (vectors.known.has(row) ? of(vectors.known.get(row)) : null));
  const others = Object.entries(cloud.otherCells).map(([name, cells]) => column(name, (row) => cells[row]));
  const lacking = !width ? ["the features"] : vectors.known.size < cloud.all.length ? ["the numbers of the skipped rows"] : [];
  return [[...featureColumns(features, width).map(ofVector), ...others], lacking];
}

/**
 * Without the dropped rows, and with the mended labels. Returns what it lacks of the source.
 * @param {string} name @param {import("./cloud.js").Cloud} cloud @param {import("./vectors.js").Vectors} vectors @param {string[]} features
 * @param {AbortSignal} signal
 */
export async function download(name, cloud, vectors, features, signal) {
  const [{ input }, { id, depth, outlyingness }] = [cloud.answer, cloud.rows];
  const [columns, lacking] = cloud.fetchTable ? [sentColumns(await cloud.fetchTable(signal)), []] : heldColumns(cloud, vectors, features);
  const find = (heading) => columns.find(([own]) => own === cell(heading));
  const unused = (heading) => (find(heading) ? unused(`depthrank_${heading}`) : heading);
  const lost = (input?.ignored_columns ?? []).filter((heading) => !find(heading));

  if (!input?.id_column || !find(input.id_column)) columns.unshift(column(unused("id"), (row) => id[row]));
  const sentLabels = input?.label_column && find(input.label_column);
  if (sentLabels) {
    const asSent = sentLabels[1];
    sentLabels[1] = (row) => (cloud.relabelled.has(row) ? cell(cloud.label(row)) : asSent(row));
  } else if (cloud.hasLabels) columns.push(column(unused("label"), (row) => cloud.label(row)));
  columns.push(column(unused("depth"), (row) => depth[row]));
  if (outlyingness) columns.push(column(unused("outlyingness"), (row) => outlyingness[row]));

  const lines = cloud.all.filter((row) => !cloud.dropped.has(row)).map((row) => `${columns.map(([, of]) => of(row))}\n`);
  const href = URL.createObjectURL(new Blob([`${columns.map(([heading]) => heading)}\n`, ...lines], { type: "text/csv" }));
  element("a", { href, download: `${name.replace(/\.\w+$/, "")}-cleaned.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
  return [...lacking, ...lost.map((heading) => `“${heading}”`)];
}
