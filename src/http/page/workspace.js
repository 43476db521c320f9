// Links the plot, the table, the views and the inspector to one cloud.

import { colouring } from "./colours.js";
import { columnsOf } from "./columns.js";
import { byId, counted, element, keyOf, option, rounded } from "./dom.js";
import { about, apart, nearby } from "./inspector.js";
import { painter } from "./pictures.js";
import { Plot } from "./plot.js";
import { report } from "./status.js";
import { Table } from "./table.js";
import { VIEWS } from "./views.js";

export class Workspace {
  /** @param {{onView: () => void, onEdit: () => void, onSeed: (row: number) => void}} handlers */
  constructor(handlers) {
    Object.assign(this, handlers, { viewName: "all" });
    const onPick = (row) => this.pick(row);
    this.plot = new Plot({ onPick, onSelect: (rows) => this.select(rows), onHover: (row) => this.describe(row) });
    const onDelete = (row) => this.edit(() => this.cloud.drop([row], !this.cloud.dropped.has(row)));
    const onEnter = (row) => this.cloud.suggestion(row) !== undefined && this.edit(() => this.cloud.relabel([row]));
    this.table = new Table({ onPick, onDelete, onEnter });
    byId("colour").onchange = () => this.recolour();
    byId("class").onchange = () => this.relist();
    byId("lasso").onclick = ({ target }) => (target.ariaPressed = String((this.plot.isLassoOn = !this.plot.isLassoOn)));
    byId("reset").onclick = () => {
      this.plot.camera.reset();
      this.plot.redraw();
    };
    byId("unselect").onclick = () => this.select(null);
    byId("undo").onclick = () => this.edit(() => this.cloud.undo());
    byId("drop-listed").onclick = () => this.edit(() => this.cloud.drop(this.listed));
    byId("search").oninput = ({ target }) => {
      this.relist();
      if (target.value.trim() && this.listed.length) this.pick(this.listed[0]);
    };
  }

  /** @param {import("./cloud.js").Cloud} cloud @param {import("./vectors.js").Vectors} vectors @param {string[]} features */
  open(cloud, vectors, features) {
    Object.assign(this, { cloud, vectors, features, selection: null, current: undefined });
    const [pick, edit, relist] = [this.pick, this.edit, this.relist].map((method) => method.bind(this));
    this.desk = { cloud, picture: painter(vectors), pick, edit, relist, listed: () => this.listed };
    const colours = [cloud.classes.length > 1 && "class", "depth", cloud.rows.outlyingness && "outlyingness"].filter(Boolean);
    byId("colour").replaceChildren(...colours.map((by) => option(by, `Colour by ${by}`)));
    byId("class").replaceChildren(option("", "All classes"), ...cloud.classes.map((label) => option(keyOf(label), String(label))));
    byId("class").hidden = cloud.classes.length < 2;
    byId("figure").hidden = !cloud.rows.x;
    byId("search").value = "";
    byId("inspector").replaceChildren(element("p", { className: "muted" }, "Click a point or a row to see its neighbours, and to relabel or drop it."));
    this.plot.open(cloud.rows.x ? cloud : { rows: { x: [], y: [] }, all: [], dropped: cloud.dropped });
    const offered = Object.entries(VIEWS).filter(([, view]) => view.suits(cloud));
    byId("views").replaceChildren(...offered.map(([name, { title }]) => element("button", { id: `view-${name}`, type: "button", onclick: () => this.show(name) }, title)));
    this.show(this.viewName);
    this.edit(() => {});
    this.describe();
  }

  /** @param {string} name */
  show(name) {
    this.viewName = Object.hasOwn(VIEWS, name) && VIEWS[name].suits(this.cloud) ? name : "all";
    for (const button of byId("views").children) button.ariaPressed = String(button.id === `view-${this.viewName}`);
    this.view = VIEWS[this.viewName].make(this.desk);
    byId("view-panel").replaceChildren(...(this.view.panel ?? []));
    this.table.sorting = null;
    byId("table").scrollTop = 0;
    this.relist();
    this.onView();
  }

  /** @param {?number[]} rows @param {boolean} [keepsOrder] whether they are listed as given, and not as the view has them */
  select(rows, keepsOrder = false) {
    this.selection = rows && { rows: new Set(rows), keepsOrder };
    this.relist();
  }

  relist() {
    const [{ cloud, selection }, wanted, label] = [this, byId("search").value.trim(), byId("class").value];
    let rows = selection?.keepsOrder && this.viewName === "all" ? [...selection.rows] : this.view.rows();
    if (selection) rows = rows.filter((row) => selection.rows.has(row));
    if (label) rows = rows.filter((row) => keyOf(cloud.rows.label[row]) === label);
    this.listed = wanted ? cloud.find(rows, wanted) : rows;
    const isPart = this.listed.length < cloud.all.length;
    byId("count").textContent = `${isPart ? `${counted(this.listed.length)} of ` : ""}${counted(cloud.all.length)} rows`;
    byId("unselect").hidden = !selection;
    byId("drop-listed").hidden = !isPart || !this.listed.length || ["typical", "duplicates"].includes(this.viewName);
    byId("drop-listed").textContent = `Drop ${counted(this.listed.length)}`;
    this.table.current = this.current;
    this.table.show(this.listed, columnsOf(cloud, this.desk.picture, this.view.columns ?? []), (row) => cloud.dropped.has(row));
    this.plot.update({ listed: this.listed });
  }

  recolour() {
    const { pixels, legend } = colouring(this.cloud, byId("colour").value);
    byId("legend").replaceChildren(...legend);
    this.plot.update({ pixels });
  }

  /** @param {number} [row] */
  describe(row) {
    const { id, depth, z } = this.cloud.rows;
    const hint = `Drag to ${z ? "turn" : "move"}, scroll to zoom, click a point.`;
    const facts = row === undefined ? [hint] : [`Point ${id[row]}`, this.cloud.label(row), depth[row] && `depth ${rounded(depth[row])}`];
    byId("pointed").textContent = facts.filter((fact) => fact !== null).join(" · ").slice(0, 70);
  }

  /** @param {() => void} change */
  edit(change) {
    change();
    const { dropped, relabelled, history } = this.cloud;
    const parts = [relabelled.size && `${counted(relabelled.size)} relabelled`, dropped.size && `${counted(dropped.size)} dropped`];
    byId("edits").textContent = parts.filter(Boolean).join(", ");
    byId("undo").hidden = history.length === 0;
    this.recolour();
    this.table.render();
    if (this.current !== undefined) this.inspect();
    this.onEdit();
  }

  /** @param {number} row */
  pick(row) {
    this.current = row;
    this.table.choose(row);
    this.plot.reveal(row);
    this.plot.update({ current: row, neighbours: [] });
    this.inspect();
  }

  async inspect() {
    const [{ current: row, desk, features, vectors }, panel] = [this, byId("inspector")];
    const [hadFocus, focused] = [panel.contains(document.activeElement), document.activeElement.id];
    const isPlaced = this.cloud.answer.rankings && this.cloud.rows.depth[row] !== null;
    const shown = about(desk, row, isPlaced ? () => this.onSeed(row) : null);
    panel.replaceChildren(shown);
    if (hadFocus) (byId(focused) ?? byId("drop-row")).focus({ preventScroll: true });
    if (!isPlaced) return;
    const isTable = features.length > 1 && !desk.picture;
    const [neighbours, gaps] = await Promise.all([vectors.neighbours(row), isTable ? vectors.differences(row) : []]).catch((error) => (report(error), [[], []]));
    if (!shown.isConnected) return;
    panel.append(gaps.length ? apart(features, gaps) : "", nearby(desk, neighbours));
    this.plot.update({ neighbours: (neighbours ?? []).map((other) => other.row) });
  }
}
