// A ranked cloud, column by column, and the user's edits to it.

import { keyOf } from "./dom.js";

/** @typedef {import("./api.js").Name} Name */

export class Cloud {
  /** @param {object} answer with `rows` @param {Record<string, (?string)[]>} otherCells */
  constructor(answer, otherCells) {
    this.answer = answer;
    this.rows = answer.rows;
    this.otherCells = otherCells;
    /** For a table that was sent as a file: all its cells, as CSV. @type {?(signal: AbortSignal) => Promise<string>} */
    this.fetchTable = null;
    this.all = [...answer.rows.id.keys()];
    this.rowOfId = new Map(answer.rows.id.map((id, row) => [keyOf(id), row]));
    this.classes = (answer.rankings ?? []).map(({ label }) => label).filter((label) => label !== null);
    this.hasLabels = answer.rows.label.some((label) => label !== null);
    /** @type {Set<number>} */
    this.dropped = new Set();
    /** @type {Map<number, Name>} */
    this.relabelled = new Map();
    this.history = [];
  }

  /** @param {Name} id @returns {number|undefined} */
  rowOf(id) {
    return this.rowOfId.get(keyOf(id));
  }

  /** As the user has left it. @param {number} row @returns {Name} */
  label(row) {
    return this.relabelled.has(row) ? this.relabelled.get(row) : this.rows.label[row];
  }

  /** Another label that its neighbours mostly have, or undefined. @param {number} row */
  suggestion(row) {
    const suggested = this.rows.suggested_label?.[row] ?? null;
    const isDoubtful = suggested !== null && this.rows.label_support[row] < 0.5;
    return isDoubtful && keyOf(suggested) !== keyOf(this.rows.label[row]) ? suggested : undefined;
  }

  /** @param {number} row @returns {number|undefined} */
  medianOf(row) {
    const ranking = this.answer.rankings?.find(({ label }) => label === null || keyOf(label) === keyOf(this.rows.label[row]));
    return ranking && this.rowOf(ranking.median.id);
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
    const [lower, columns] = [wanted.toLowerCase(), [this.rows.id, ...Object.values(this.otherCells)]];
    const found = rows.filter((row) => columns.some((cells) => String(cells[row] ?? "").toLowerCase().includes(lower)));
    const isExact = (row) => String(this.rows.id[row]) === wanted;
    return [...found.filter(isExact), ...found.filter((row) => !isExact(row))];
  }
}
