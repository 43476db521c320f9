// How the labels of the labelling loop reach the server. A dataset stores them, and a file is sent with them from then on.

import { toJson } from "./api.js";

/** @typedef {import("./api.js").Name} Name */
/** @typedef {import("./cloud.js").Cloud} Cloud */

/**
 * @typedef {object} SharedSource
 * @property {string} propagate the option of that name, for every later ranking
 * @property {(hasLabels: boolean, query: object, signal: AbortSignal) => Promise<{rows: object, label_next: {id: Name}[]}>} survey
 *
 * @typedef {object} FileSource
 * @property {File} file
 * @property {{query: object, files: Record<string, Blob>}} call
 * @property {object} [rolesWithoutLabels] for a table, the options that read it as before, but without its label column
 *
 * @typedef {{changeInTurn: (route: string, json: string) => Promise<void>}} StoredSource
 * @typedef {SharedSource & (FileSource|StoredSource)} Source
 */

/** A JSON string, with the colon that follows it if it is a key, or else a bracket. */
const JSON_TOKEN = /("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?|[[\]{}]/g;

/** @param {Name[]} names */
const list = (names) => `[${names.map(toJson)}]`;

/** @param {Source} source @param {Cloud} cloud @param {Map<number, Name>} changed the new labels, by row */
export async function storeLabels(source, cloud, changed) {
  if (!("file" in source)) {
    const ids = [...changed.keys()].map((row) => cloud.rows.id[row]);
    await source.changeInTurn("points", `{"ids":${list(ids)},"labels":${list([...changed.values()])}}`);
    return;
  }
  const { call, file, rolesWithoutLabels } = source;
  const labels = new File([list(cloud.rows.label)], "labels.json");
  const points = rolesWithoutLabels || call.files.labels ? call.files.points : await withoutOwnLabels(file);
  call.files = { points, labels };
  Object.assign(call.query, rolesWithoutLabels);
}

/**
 * A JSON document may have `labels` of its own, and the server takes only one set. They are cut from the text, since
 * parsing it would round large ids.
 * @param {File} file
 */
async function withoutOwnLabels(file) {
  if (!/^\s*\{/.test(await file.slice(0, 1024).text())) return file;
  const text = await file.text();
  let depth = 0;
  let key = "";
  let valueStart = 0;
  for (const { 0: token, 1: string, 2: colon, index } of text.matchAll(JSON_TOKEN)) {
    if (string) {
      if (colon && depth === 1) {
        key = JSON.parse(string);
        valueStart = index + token.length;
      }
    } else if ("[{".includes(token)) {
      depth++;
    } else if (--depth === 1 && key === "labels") {
      return new File([text.slice(0, valueStart), "null", text.slice(index + 1)], file.name);
    }
  }
  return file;
}
