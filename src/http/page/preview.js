// Shows a table's first rows, and lets the user say what each column is for.

import { byId, element } from "./dom.js";

const SHOWN_COLUMNS = 12;
const ROLES = { feature: "Feature", label: "Label", id: "Id", ignored: "Ignore" };

/** The start of a file, cut after a whole line. @param {File} file */
export async function firstRows(file) {
  const limit = 1 << 20;
  const bytes = new Uint8Array(await file.slice(0, limit).arrayBuffer());
  const isGzip = bytes[0] === 0x1f && bytes[1] === 0x8b;
  if (file.size <= limit || isGzip) return file;
  const end = Math.max(bytes.lastIndexOf(10), bytes.lastIndexOf(13)) + 1 || limit;
  // In little-endian UTF-16 a line end has a second byte.
  return file.slice(0, end + (end % 2 && bytes[end] === 0 ? 1 : 0));
}

export class Preview {
  /** @param {{columns: {name: ?string, is_text: boolean, role: ?string}[], rows: string[][]}} table */
  constructor(table) {
    this.table = table;
    this.roles = table.columns.map((column) => column.role ?? (column.is_text ? "ignored" : "feature"));
    byId("label-column").onchange = ({ target }) => this.assign(target.value === "" ? -1 : Number(target.value), "label");
    this.show();
  }

  /** A column as the API is to find it. Names come before numbers there, so a unique name is safest. */
  address(column) {
    const { name } = this.table.columns[column];
    const isUnique = name && !name.includes(",") && this.table.columns.filter((other) => other.name === name).length === 1;
    return isUnique ? name : `+${column}`;
  }

  /** @returns {Record<string, string>} */
  query() {
    const named = (role) => this.roles.flatMap((other, column) => (other === role ? [this.address(column)] : [])).join(",");
    const options = { label_column: named("label"), id_column: named("id"), ignore_columns: named("ignored") };
    return Object.fromEntries(Object.entries(options).filter(([, value]) => value));
  }

  /** @param {number} column @param {string} role */
  assign(column, role) {
    if (role === "label" || role === "id") this.roles = this.roles.map((other) => (other === role ? "ignored" : other));
    if (column >= 0) this.roles[column] = role;
    const focused = document.activeElement.id;
    this.show();
    byId(focused)?.focus();
  }

  show() {
    const { columns, rows } = this.table;
    byId("preview").hidden = byId("label-field").hidden = columns.length === 0;
    const title = (column) => columns[column].name || `column ${column}`;
    const option = (value, text, selected) => element("option", { value, selected }, text);
    const choices = columns.map((_, column) => option(column, title(column), this.roles[column] === "label"));
    byId("label-column").replaceChildren(option("", "No labels", false), ...choices);

    const matters = (column) => column < SHOWN_COLUMNS || column === columns.length - 1 || this.roles[column] !== "feature";
    const shown = [...columns.keys()].filter(matters);
    const heading = (column) => {
      const roles = Object.entries(ROLES).map(([role, text]) => option(role, text, role === this.roles[column]));
      const onchange = ({ target }) => this.assign(column, target.value);
      return element("th", {}, title(column), element("select", { id: `role-${column}`, ariaLabel: `Use of ${title(column)}`, onchange }, ...roles));
    };
    const row = (cells) => element("tr", {}, ...shown.map((column) => element("td", {}, cells[column] ?? "")));
    byId("preview-table").replaceChildren(element("tr", {}, ...shown.map(heading)), ...rows.map(row));
    byId("preview-more").textContent = columns.length > shown.length ? `And ${columns.length - shown.length} more feature columns.` : "";
  }
}
