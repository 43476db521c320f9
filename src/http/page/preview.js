// Shows a table's first rows, and lets the user say what each column is for.

import { byId, element, option } from "./dom.js";

const SHOWN_COLUMNS = 12;
const ROLES = { feature: "Feature", label: "Label", id: "Id", ignored: "Ignore" };

export class Preview {
  /** @param {{columns: {name: ?string, is_text: boolean, width: number, role: ?string}[], rows: string[][]}} table */
  constructor(table) {
    this.table = table;
    this.isSettled = table.columns.every((column) => column.role);
    this.isEdited = false;
    const widest = table.columns.reduce((widest, column) => (column.width > widest.width ? column : widest));
    const isFeature = (column) => (widest.width > 1 ? column === widest : !column.is_text);
    this.roles = table.columns.map((column) => column.role ?? (isFeature(column) ? "feature" : "ignored"));
    byId("label-column").onchange = ({ target }) => this.assign(target.value === "" ? -1 : Number(target.value), "label");
    this.show();
  }

  /** A column as the API is to find it. Names come before numbers there, so a unique name is safest. */
  address(column) {
    const { name } = this.table.columns[column];
    const isUnique = name && !name.includes(",") && this.table.columns.filter((other) => other.name === name).length === 1;
    return isUnique ? name : `+${column}`;
  }

  /** Nothing while the server's own reading stands. @returns {Record<string, string>} */
  query() {
    if (this.isSettled && !this.isEdited) return {};
    const named = (role) => this.roles.flatMap((other, column) => (other === role ? [this.address(column)] : [])).join(",");
    // Thousands of names would not fit an address.
    const columns = named("feature").length < 4000 ? named("feature") : "";
    const options = { label_column: named("label"), id_column: named("id"), ignore_columns: named("ignored"), columns };
    return Object.fromEntries(Object.entries(options).filter(([, value]) => value));
  }

  /** @param {number} column @param {string} role */
  assign(column, role) {
    if (role === "label" || role === "id") this.roles = this.roles.map((other) => (other === role ? "ignored" : other));
    this.isEdited = true;
    if (column >= 0) this.roles[column] = role;
    const focused = document.activeElement.id;
    this.show();
    byId(focused)?.focus();
  }

  show() {
    const { columns, rows } = this.table;
    byId("preview").hidden = byId("label-field").hidden = columns.length === 0;
    const title = (column) => columns[column].name || `column ${column}`;
    const choices = columns.map((_, column) => option(column, title(column), this.roles[column] === "label"));
    byId("label-column").replaceChildren(option("", "No labels", false), ...choices);

    const usual = this.roles.filter((role) => role === "ignored").length > columns.length / 2 ? "ignored" : "feature";
    const matters = (column) => column < SHOWN_COLUMNS || column === columns.length - 1 || this.roles[column] !== usual;
    const shown = [...columns.keys()].filter(matters);
    const heading = (column) => {
      const roles = Object.entries(ROLES).map(([role, text]) => option(role, text, role === this.roles[column]));
      const onchange = ({ target }) => this.assign(column, target.value);
      return element("th", {}, title(column), element("select", { id: `role-${column}`, ariaLabel: `Use of ${title(column)}`, onchange }, ...roles));
    };
    const row = (cells) => element("tr", {}, ...shown.map((column) => element("td", {}, cells[column] ?? "")));
    byId("preview-table").replaceChildren(element("tr", {}, ...shown.map(heading)), ...rows.map(row));
    byId("preview-more").textContent = columns.length > shown.length ? `And ${columns.length - shown.length} more ${usual} columns.` : "";
  }
}
