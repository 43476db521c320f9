// Shows a table's first rows, and lets the user say what each column is and what it is for.

import { byId, element, option } from "./dom.js";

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
    /** By column, once the server has read them. @type {(string|undefined)[]} */
    this.kinds = [];
    this.categories = new Set();
    byId("label-column").onchange = ({ target }) => this.assign(target.value === "" ? -1 : Number(target.value), "label");
    this.show();
  }

  /** A column as the API is to find it. Names come before numbers there, so a unique name is safest. */
  address(column) {
    const { name } = this.table.columns[column];
    const isUnique = name && !name.includes(",") && this.table.columns.filter((other) => other.name === name).length === 1;
    return isUnique ? name : `+${column}`;
  }

  /** @param {(column: number) => boolean} isWanted */
  addresses(isWanted) {
    return [...this.roles.keys()].filter(isWanted).map((column) => this.address(column)).join(",");
  }

  /** Those that are no features, as `include` takes them. */
  otherColumns() {
    return this.addresses((column) => this.roles[column] !== "feature" && this.table.columns[column].width <= 1);
  }

  /** @param {Record<string, string>} kinds of the features, by name */
  learnKinds(kinds) {
    this.table.columns.forEach(({ name }, column) => {
      if (!this.categories.has(column)) this.kinds[column] = kinds[name ?? column] ?? this.kinds[column];
    });
    this.show();
  }

  /** Nothing while the server's own reading stands. @returns {Record<string, string>} */
  query() {
    return this.isSettled && !this.isEdited ? {} : this.explicitQuery();
  }

  /** For labels that are sent beside the file. Every other column keeps its role. @returns {Record<string, string>} */
  queryWithoutLabels() {
    const ignore_columns = this.addresses((column) => ["ignored", "label"].includes(this.roles[column]));
    return { ...this.explicitQuery(), label_column: "", ignore_columns };
  }

  /** @returns {Record<string, string>} */
  explicitQuery() {
    const named = (role) => this.addresses((column) => this.roles[column] === role);
    const categorical_columns = this.addresses((column) => this.roles[column] === "feature" && this.categories.has(column));
    // Thousands of names would not fit an address.
    const columns = named("feature").length < 4000 ? named("feature") : "";
    const options = { label_column: named("label"), id_column: named("id"), ignore_columns: named("ignored"), columns, categorical_columns };
    return Object.fromEntries(Object.entries(options).filter(([, value]) => value));
  }

  /** @param {number} column @param {string} role */
  assign(column, role) {
    if (role === "label" || role === "id") this.roles = this.roles.map((other) => (other === role ? "ignored" : other));
    this.isEdited = true;
    if (column >= 0) this.roles[column] = role;
    this.show();
  }

  show() {
    const { columns, rows } = this.table;
    byId("preview").hidden = byId("label-field").hidden = columns.length === 0;
    const title = (column) => columns[column].name || `column ${column}`;
    const choices = columns.map((_, column) => option(column, title(column), this.roles[column] === "label"));
    byId("label-column").replaceChildren(option("", "No labels", false), ...choices);

    const focused = document.activeElement.id;
    const roleChoice = (column) => {
      const roles = Object.entries(ROLES).map(([role, text]) => option(role, text, role === this.roles[column]));
      const onchange = ({ target }) => this.assign(column, target.value);
      return element("select", { id: `role-${column}`, ariaLabel: `Use of ${title(column)}`, onchange }, ...roles);
    };
    const kindChoice = (column) => {
      const read = this.kinds[column] ?? "as read";
      const kinds = [option("", read[0].toUpperCase() + read.slice(1))];
      if (read !== "category" && columns[column].width <= 1) kinds.push(option("category", "Category", this.categories.has(column)));
      const onchange = ({ target }) => {
        this.categories[target.value ? "add" : "delete"](column);
        this.isEdited = true;
      };
      const disabled = this.roles[column] !== "feature";
      return element("select", { id: `kind-${column}`, ariaLabel: `Kind of ${title(column)}`, disabled, onchange }, ...kinds);
    };
    const heading = (_, column) => element("th", {}, title(column), roleChoice(column), kindChoice(column));
    const row = (cells) => element("tr", {}, ...columns.map((_, column) => element("td", {}, cells[column] ?? "")));
    byId("preview-table").replaceChildren(element("tr", {}, ...columns.map(heading)), ...rows.map(row));
    if (focused) byId(focused)?.focus();
  }
}
