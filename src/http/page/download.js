// Saves the server's own file of every cell with its verdict. The user's edits are made in it as it arrives.

import { toJson } from "./api.js";
import { element } from "./dom.js";

const MEDIA_TYPES = {
  csv: "text/csv",
  xlsx: "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
  parquet: "application/vnd.apache.parquet",
};

/** A spreadsheet shows it as text, unless it is a number. @param {any} value */
function cell(value) {
  if (typeof value !== "string") return String(value ?? "");
  const safe = /^(\s*[=+\-@]|[\t\r])/.test(value) && Number.isNaN(Number(value)) ? `'${value}` : value;
  return /[,;"\n\r\t]|^\s|\s$/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

/** The cells of a line of the server's CSV, which keep their quotes. @param {string} line */
const cellsOf = (line) => [...`${line},`.matchAll(/("[^"]*(?:""[^"]*)*"|[^,]*),/gy)].map(([, own]) => own);

/** Gives each whole line, without its end. A line end within quotes is part of its cell. @param {Response} response */
async function* batchesOfLines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream("utf-8", { ignoreBOM: true })).getReader();
  let line = "";
  let isQuoted = false;
  for (let chunk; !(chunk = await reader.read()).done; ) {
    const lines = [];
    for (const piece of chunk.value.split(/(["\n])/)) {
      if (piece === '"') isQuoted = !isQuoted;
      if (piece !== "\n" || isQuoted) line += piece;
      else {
        lines.push(line);
        line = "";
      }
    }
    yield lines;
  }
}

/** Without the dropped rows, and with the mended labels. @param {Response} response @param {import("./cloud.js").Cloud} cloud */
async function edited(response, cloud) {
  const parts = [];
  let row = -1;
  let columns;
  const edit = (line) => {
    if (row < 0) {
      const header = cellsOf(line);
      const labelColumn = cloud.answer.input?.label_column;
      const last = (name) => header.findLastIndex((own) => own.replace(/^(depthrank_)+/, "") === name);
      columns = { id: last("id"), labels: [last("label"), labelColumn ? header.indexOf(cell(labelColumn)) : -1] };
      row = 0;
      return `${line}\n`;
    }
    const cells = cellsOf(line);
    // A dataset that was stored from this file lacks its skipped rows, which have no rank.
    while (cloud.rows.depth[row] === null && cells[columns.id + 2] !== "") row++;
    const own = row++;
    if (cloud.relabelled.has(own)) for (const at of columns.labels.filter((at) => at >= 0)) cells[at] = cell(cloud.label(own));
    return cloud.dropped.has(own) ? "" : `${cells}\n`;
  };
  for await (const lines of batchesOfLines(response)) parts.push(new Blob(lines.map(edit)));
  return new Blob(parts, { type: MEDIA_TYPES.csv });
}

/**
 * @param {import("./sources.js").FileSource|import("./sources.js").StoredSource} source
 * @param {import("./cloud.js").Cloud} cloud @param {keyof MEDIA_TYPES} format @param {AbortSignal} signal
 */
export async function download(source, cloud, format, signal) {
  if (cloud.relabelled.size && format !== "csv") throw new Error("mended labels can be saved only as CSV");
  const call = source.downloadCall(cloud);
  const isEditedHere = cloud.hasEdits && format === "csv";
  const droppedIds = new Blob([`[${[...cloud.dropped].map((row) => toJson(cloud.rows.id[row]))}]`]);
  const files = cloud.dropped.size && !isEditedHere ? { ...call.files, drop_ids: droppedIds } : call.files;
  const response = await source.api.send("POST", { ...call, files }, MEDIA_TYPES[format], signal);
  const href = URL.createObjectURL(await (isEditedHere ? edited(response, cloud) : response.blob()));
  const name = cloud.scoring?.files.points.name ?? source.name;
  element("a", { href, download: `${name.replace(/\.\w+$/, "")}-checked.${format}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
