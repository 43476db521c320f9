// The chosen point: what can be done with it, its neighbours, and the columns that set it apart.

import { button, counted, element, keyOf, rounded } from "./dom.js";

function grid(headings, rows) {
  const line = (tag) => (cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell instanceof Node ? cell : String(cell ?? ""))));
  return element("div", { className: "scroll" }, element("table", {}, line("th")(headings), ...rows.map(line("td"))));
}

/** @param {import("./views.js").Desk} desk @param {number} row @param {?() => void} onSeed */
export function about({ cloud, edit, picture }, row, onSeed) {
  const { id, rank, depth, outlyingness } = cloud.rows;
  const facts = depth[row] === null ? ["not ranked"] : [rank && `rank ${counted(rank[row])}`, `depth ${rounded(depth[row])}`, outlyingness && `outlyingness ${rounded(outlyingness[row])}`];
  const title = element("div", { className: "grow" }, element("h3", {}, `Point ${id[row]}`), element("p", { className: "muted" }, facts.filter(Boolean).join(" · ")));
  const [isDropped, suggestion, labels] = [cloud.dropped.has(row), cloud.suggestion(row), [null, ...cloud.classes]];
  const option = (label) => element("option", { selected: keyOf(label) === keyOf(cloud.label(row)) }, String(label ?? "No label"));
  const onchange = ({ target }) => edit(() => cloud.relabel([row], () => labels[target.selectedIndex]));
  const actions = [
    cloud.classes.length > 0 && element("select", { id: "own-label", ariaLabel: "Its label", onchange }, ...labels.map(option)),
    suggestion !== undefined && !cloud.relabelled.has(row) && button("accept", `Accept ${suggestion}`, () => edit(() => cloud.relabel([row]))),
    button("drop-row", isDropped ? "Keep" : "Drop", () => edit(() => cloud.drop([row], !isDropped))),
    onSeed && button("seed", "List what lies around it", onSeed),
  ];
  const cells = Object.entries(cloud.otherCells).flatMap(([name, own]) => [element("dt", {}, name), element("dd", {}, own[row] ?? "")]);
  const bar = (...children) => element("div", { className: "bar" }, ...children.filter(Boolean));
  return element("div", {}, bar(picture?.(row), title), bar(...actions), element("dl", {}, ...cells));
}

/** @param {import("./views.js").Desk} desk @param {?{row: number, distance: ?number}[]} neighbours */
export function nearby({ cloud, pick, picture }, neighbours) {
  const [text] = Object.entries(cloud.otherCells);
  const link = (row, content) => element("button", { type: "button", title: `Point ${cloud.rows.id[row]}`, onclick: () => pick(row) }, content ?? String(cloud.rows.id[row]));
  const line = ({ row, distance }) => [link(row), ...(cloud.hasLabels ? [cloud.label(row)] : []), rounded(distance), ...(text ? [text[1][row]] : [])];
  const content = neighbours
    ? [
        picture ? element("div", { className: "strip" }, ...neighbours.map(({ row }) => link(row, picture(row)))) : "",
        grid(["Id", ...(cloud.hasLabels ? ["Label"] : []), "Distance", ...(text ? [text[0]] : [])], neighbours.map(line)),
      ]
    : [element("p", { className: "muted" }, "For a file this large, store it to see every point's neighbours.")];
  return element("div", { id: "neighbours" }, element("h3", {}, "Nearest neighbours"), ...content);
}

/** @param {string[]} names of the features @param {{column: number, own: number, usual: number, gap: number}[]} gaps */
export function apart(names, gaps) {
  const line = ({ column, own, usual, gap }) => [names[column], rounded(own, 6), rounded(usual, 6), `${gap > 0 ? "+" : "−"}${rounded(Math.abs(gap), 2)} σ`];
  return element("div", { id: "differences" }, element("h3", {}, "Farthest from its class's median"), grid(["Column", "This", "Median", "By"], gaps.map(line)));
}
