// A ranked cloud, column by column, and the user's edits to it.

import { keyOf } from "./dom.js";

/** @typedef {import("./api.js").Name} Name */

/** In `rows`, the carried columns come before the results' `id`, and a result whose name they took has a prefix. */
export function splitColumns(rows) {
  const columns = Object.entries(rows);
  const first = columns.findLastIndex(([name]) => /^(depthrank_)*id$/.test(name));
  const results = columns.slice(first).map(([name, values]) => [name.replace(/^(depthrank_)+/, ""), values]);
  return { cells: new Map(columns.slice(0, first)), results: Object.fromEntries(results) };
}

const isText = (cells) => cells.slice(0, 100).some((cell) => typeof cell === "string");

export class Cloud {
  /** @param {object} answer with `rows` @param {string[]} [features] their columns' names, if the answer lacks those */
  constructor(answer, features) {
    const { cells, results } = splitColumns(answer.rows);
    this.answer = answer;
    this.rows = results;
    /** The input's own columns, by name. @type {Map<string, any[]>} */
    this.cells = cells;
    this.features = features ?? answer.input?.columns ?? [];
    this.all = [...results.id.keys()];
    this.rowOfId = new Map(results.id.map((id, row) => [keyOf(id), row]));
    /** The user's own. @type {Map<number, "outlier"|"fine">} */
    this.verdicts = new Map();
    this.noteReasons(answer);
    this.classes = (answer.rankings ?? []).map(({ label }) => label).filter((label) => label !== null);
    this.hasLabels = results.label.some((label) => label !== null);
    /** @type {Set<number>} */
    this.dropped = new Set();
    /** @type {Map<number, Name>} */
    this.relabelled = new Map();
    this.history = [];
    /** By row, from the labelling loop. @type {?{label: Name[], confidence: (number|null)[]}} */
    this.propagated = null;
  }

  noteReasons({ rankings = [], review = [], points = [] }) {
    const explained = [...rankings.flatMap((ranking) => ranking.points), ...review, ...points].filter((point) => point.reasons);
    /** @type {Map<number, {column: string, value: any, expected: any}[]>} */
    this.reasons = new Map(explained.map(({ id, reasons }) => [this.rowOf(id), reasons]));
    this.oddest = null;
  }

  /** Takes the order and the flags of an answer after feedback. */
  rejudge(answer) {
    const { results } = splitColumns(answer.rows);
    // A dataset that was stored from this file lacks its skipped rows.
    const newRows = new Map(results.id.map((id, row) => [keyOf(id), row]));
    for (const name of ["rank", "depth", "outlyingness", "outlier", "reason"].filter((name) => name in results)) {
      this.rows[name] = this.rows.id.map((id) => results[name][newRows.get(keyOf(id))] ?? null);
    }
    this.noteReasons(answer);
  }

  /** Takes the classes' medians too, of an answer after new labels. */
  rerank(answer) {
    this.rejudge(answer);
    this.answer.rankings = answer.rankings;
  }

  /** @param {Name} label @returns {number|undefined} the row of that class's median */
  medianOf(label) {
    return this.rowOf(this.answer.rankings.find((ranking) => ranking.label === label)?.median.id);
  }

  /** Giving a row the verdict that it has takes that back. @param {number} row @param {"outlier"|"fine"} verdict */
  judge(row, verdict) {
    if (this.verdicts.get(row) === verdict) this.verdicts.delete(row);
    else this.verdicts.set(row, verdict);
  }

  /** @param {number} [row] */
  mayBeJudged(row) {
    return Boolean(this.answer.review) && this.rows.depth[row] !== null;
  }

  oddestFirst() {
    const { depth, outlyingness } = this.rows;
    const oddness = (row) => (depth[row] === null ? -Infinity : (outlyingness?.[row] ?? -depth[row]));
    return (this.oddest ??= this.all.toSorted((a, b) => oddness(b) - oddness(a) || a - b));
  }

  /** Those that the table does not show as ids or labels already. @returns {[string, any[]][]} */
  otherCells() {
    const { id_column, label_column } = this.answer.input ?? {};
    const isRepeated = ([name]) => name === id_column || name === label_column;
    return [...this.cells].filter((column) => !isRepeated(column));
  }

  /** @param {Name} id @returns {number|undefined} */
  rowOf(id) {
    return this.rowOfId.get(keyOf(id));
  }

  /** As the user has left it. @param {number} row @returns {Name} */
  label(row) {
    return this.relabelled.has(row) ? this.relabelled.get(row) : this.rows.label[row];
  }

  /** Its label, or else the one that the labelling loop suggests. @param {number} row @returns {Name} */
  classOf(row) {
    return this.label(row) ?? this.propagated?.label[row] ?? null;
  }

  /** Another label that its neighbours mostly have, or undefined. @param {number} row */
  suggestion(row) {
    const suggested = this.rows.suggested_label?.[row] ?? null;
    const isDoubtful = suggested !== null && this.rows.label_support[row] < 0.5;
    return isDoubtful && keyOf(suggested) !== keyOf(this.rows.label[row]) ? suggested : undefined;
  }

  /** @param {number[]} rows @param {boolean} [isDropped] */
  drop(rows, isDropped = true) {
    this.remember();
    for (const row of rows) this.dropped[isDropped ? "add" : "delete"](row);
  }

  /** @param {number[]} rows @param {(row: number) => Name|undefined} [labelOf] */
  relabel(rows, labelOf = (row) => this.suggestion(row)) {
    this.remember();
    for (const row of rows) {
      const label = labelOf(row);
      if (keyOf(label) === keyOf(this.rows.label[row])) this.relabelled.delete(row);
      else if (label !== undefined) this.relabelled.set(row, label);
    }
  }

  remember() {
    this.history.push({ dropped: new Set(this.dropped), relabelled: new Map(this.relabelled) });
  }

  undo() {
    Object.assign(this, this.history.pop());
  }

  get hasEdits() {
    return this.dropped.size + this.relabelled.size > 0;
  }

  /** Those with the id first, then those whose id or text holds it. @param {number[]} rows @param {string} wanted */
  find(rows, wanted) {
    const [lower, columns] = [wanted.toLowerCase(), [this.rows.id, ...[...this.cells.values()].filter(isText)]];
    const found = rows.filter((row) => columns.some((cells) => String(cells[row] ?? "").toLowerCase().includes(lower)));
    const isExact = (row) => String(this.rows.id[row]) === wanted;
    return [...found.filter(isExact), ...found.filter((row) => !isExact(row))];
  }
}
