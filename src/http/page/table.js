// A sortable table that holds only the rows in view.

import { byId, element } from "./dom.js";

/** As in style.css. */
const ROW_HEIGHT = 32;
const SPARE_ROWS = 4;

/**
 * @typedef {object} Column
 * @property {string} name
 * @property {string} width a CSS length
 * @property {(row: number) => any} [value] what it is sorted by
 * @property {(row: number) => Node|string|null} [show] by default the value
 */

const collator = new Intl.Collator("en", { numeric: true });
const compare = (a, b) => (typeof a === "string" || typeof b === "string" ? collator.compare(a, b) : (a > b) - (a < b));

export class Table {
  /** @param {{onPick: (row: number) => void, onDelete: (row: number) => void, onEnter: (row: number) => void,
   *   onJudge: (row: number, verdict: "outlier"|"fine") => void, onMark: (row: number, mark: "like"|"unlike") => void}} handlers */
  constructor(handlers) {
    Object.assign(this, handlers, { rows: [], columns: [], sorting: null, current: undefined });
    byId("table").onscroll = () => this.follow();
    byId("table").onkeydown = (event) => event.target === byId("table") && this.onKey(event);
    new ResizeObserver(() => this.follow()).observe(byId("table"));
  }

  /** @param {number[]} rows in the view's own order @param {Column[]} columns @param {(row: number) => boolean} isDropped */
  show(rows, columns, isDropped) {
    Object.assign(this, { unsorted: rows, columns, isDropped });
    byId("table").style.setProperty("--columns", columns.map((column) => column.width).join(" "));
    byId("table").ariaRowCount = rows.length + 1;
    const heading = ({ name, value }) => {
      const title = value ? element("button", { type: "button", title: name, onclick: () => this.sortBy(name) }, name) : name;
      return element("div", { role: "columnheader" }, title);
    };
    byId("table-head").replaceChildren(...columns.map(heading));
    byId("table-body").style.height = `${rows.length * ROW_HEIGHT}px`;
    this.sort();
  }

  sortBy(name) {
    this.sorting = { name, sign: this.sorting?.name === name ? -this.sorting.sign : 1 };
    byId("table").scrollTop = 0;
    this.sort();
  }

  /** Missing values come last either way. */
  sort() {
    const [{ name, sign } = {}, headings] = [this.sorting ?? undefined, byId("table-head").children];
    const column = this.columns.find((column) => column.value && column.name === name);
    this.columns.forEach((other, at) => (headings[at].ariaSort = other === column ? (sign > 0 ? "ascending" : "descending") : null));
    const keyed = column && this.unsorted.map((row) => [column.value(row) ?? null, row]);
    keyed?.sort(([a], [b]) => (a === null || b === null ? (a === null) - (b === null) : sign * compare(a, b)));
    this.rows = keyed?.map(([, row]) => row) ?? this.unsorted;
    this.render();
  }

  /** Marks a row, and scrolls to it. @param {number} [row] */
  choose(row) {
    this.current = row;
    this.scrollTo(row);
  }

  /** @param {number} [row] */
  scrollTo(row) {
    const [table, top] = [byId("table"), this.rows.indexOf(row) * ROW_HEIGHT];
    if (top >= 0) table.scrollTop = Math.min(Math.max(table.scrollTop, top + 2 * ROW_HEIGHT - table.clientHeight), top);
    this.render();
  }

  onKey(event) {
    const [at, last] = [this.rows.indexOf(this.current), this.rows.length - 1];
    const to = { ArrowDown: at + 1, ArrowUp: at - 1, PageDown: at + 10, PageUp: at - 10, Home: 0, End: last }[event.key];
    const verdict = { o: "outlier", f: "fine" }[event.key.toLowerCase()];
    const mark = { m: "like", n: "unlike" }[event.key.toLowerCase()];
    const isPlain = !event.ctrlKey && !event.metaKey && !event.altKey;
    if (to !== undefined && last >= 0) this.onPick(this.rows[Math.min(Math.max(to, 0), last)]);
    else if (at >= 0 && ["Delete", "Backspace"].includes(event.key)) this.onDelete(this.current);
    else if (at >= 0 && event.key === "Enter") this.onEnter(this.current);
    else if (at >= 0 && verdict && isPlain) this.onJudge(this.current, verdict);
    else if (at >= 0 && mark && isPlain) this.onMark(this.current, mark);
    else return;
    event.preventDefault();
  }

  /** The first row to hold, and how many. */
  window() {
    const { scrollTop, clientHeight } = byId("table");
    return [Math.max(Math.floor(scrollTop / ROW_HEIGHT) - SPARE_ROWS, 0), Math.ceil(clientHeight / ROW_HEIGHT) + 2 * SPARE_ROWS];
  }

  /** Rows that are replaced for nothing would swallow a click. */
  follow() {
    if (String(this.window()) !== String(this.held)) this.render();
  }

  render() {
    const [table, [first, count]] = [byId("table"), (this.held = this.window())];
    const cell = (row) => ({ value, show = value }) => {
      const content = show(row) ?? "";
      if (content instanceof Node) return element("div", { role: "gridcell" }, content);
      return element("div", { role: "gridcell", title: String(content).slice(0, 2000) }, String(content).slice(0, 2000).replace(/[\r\n]/g, " "));
    };
    const line = (row, at) => {
      const properties = { id: `row-${row}`, role: "row", ariaRowIndex: first + at + 2, ariaSelected: String(row === this.current) };
      const made = element("div", { ...properties, className: this.isDropped(row) ? "dropped" : "" }, ...this.columns.map(cell(row)));
      made.onclick = () => {
        table.focus({ preventScroll: true });
        this.onPick(row);
      };
      made.style.top = `${(first + at) * ROW_HEIGHT}px`;
      return made;
    };
    byId("table-body").replaceChildren(...this.rows.slice(first, first + count).map(line));
    table.setAttribute("aria-activedescendant", `row-${this.current}`);
  }
}
