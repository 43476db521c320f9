// The chosen point: what can be done with it, its neighbours, and why it stands out.

import { shownCells, verdictOn } from "./columns.js";
import { asText, button, counted, element, keyOf, rounded } from "./dom.js";
import { exampleButtons } from "./similar.js";

function grid(headings, rows) {
  const line = (tag) => (cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell instanceof Node ? cell : String(cell ?? ""))));
  return element("div", { className: "scroll" }, element("table", {}, line("th")(headings), ...rows.map(line("td"))));
}

/** @param {import("./views.js").ViewContext} context @param {number} row */
export function about(context, row) {
  const { cloud, edit, judge, picture } = context;
  const { id, rank, depth, outlyingness } = cloud.rows;
  const facts = depth[row] === null ? ["not ranked"] : [verdictOn(cloud, row), rank && `rank ${counted(rank[row])}`, `depth ${rounded(depth[row])}`, outlyingness && `outlyingness ${rounded(outlyingness[row])}`];
  const title = element("div", { className: "grow" }, element("h3", {}, `Point ${id[row]}`), element("p", { className: "muted" }, facts.filter(Boolean).join(" · ")));
  const [isDropped, suggestion, labels] = [cloud.dropped.has(row), cloud.suggestion(row), [null, ...cloud.classes]];
  const option = (label) => element("option", { selected: keyOf(label) === keyOf(cloud.label(row)) }, String(label ?? "No label"));
  const onchange = ({ target }) => context.relabel(row, labels[target.selectedIndex]);
  const verdictButton = (verdict, text) =>
    Object.assign(button(`judge-${verdict}`, text, () => judge(row, verdict)), { ariaPressed: String(cloud.verdicts.get(row) === verdict) });
  const actions = [
    ...(cloud.mayBeJudged(row) ? [verdictButton("outlier", "Outlier (O)"), verdictButton("fine", "Fine (F)")] : []),
    cloud.classes.length > 0 && !cloud.rows.cluster && element("select", { id: "own-label", ariaLabel: "Its label", onchange }, ...labels.map(option)),
    suggestion !== undefined && !cloud.relabelled.has(row) && button("accept", `Accept ${suggestion}`, () => edit(() => cloud.relabel([row]))),
    button("drop-row", isDropped ? "Keep" : "Drop", () => edit(() => cloud.drop([row], !isDropped))),
  ];
  const cells = shownCells(cloud, picture).flatMap(([name, own]) => [element("dt", {}, name), element("dd", {}, asText(own[row]))]);
  const reasons = cloud.reasons.get(row) ?? [];
  const bar = (...children) => element("div", { className: "bar" }, ...children.filter(Boolean));
  return element("div", {}, bar(picture?.(row), title), bar(...actions), exampleButtons(context, row), reasons.length ? why(reasons) : "", element("dl", {}, ...cells));
}

/** @param {import("./views.js").ViewContext} context @param {?{row: number, distance?: ?number}[]} neighbours */
export function nearby({ cloud, pick, picture }, neighbours) {
  const shown = shownCells(cloud, picture);
  const text = shown.find(([name]) => !cloud.features.includes(name)) ?? shown[0];
  const hasDistances = neighbours?.[0]?.distance !== undefined;
  const link = (row, content) => element("button", { type: "button", title: `Point ${cloud.rows.id[row]}`, onclick: () => pick(row) }, content ?? String(cloud.rows.id[row]));
  const line = ({ row, distance }) => [link(row), ...(cloud.hasLabels ? [cloud.label(row)] : []), ...(hasDistances ? [rounded(distance)] : []), ...(text ? [asText(text[1][row])] : [])];
  const content = neighbours
    ? [
        picture ? element("div", { className: "strip" }, ...neighbours.map(({ row }) => link(row, picture(row)))) : "",
        grid(["Id", ...(cloud.hasLabels ? ["Label"] : []), ...(hasDistances ? ["Distance"] : []), ...(text ? [text[0]] : [])], neighbours.map(line)),
      ]
    : [element("p", { className: "muted" }, "For a file this large, store it to see every point's neighbours.")];
  return element("div", { id: "neighbours" }, element("h3", {}, "Similar rows"), ...content);
}

/** The server's reasons. @param {{column: string, value: any, expected: any}[]} reasons */
function why(reasons) {
  const line = ({ column, value, expected }) => [column, value ?? "missing", expected];
  return element("div", { id: "reasons" }, element("h3", {}, "Why it stands out"), grid(["Column", "This row", "Similar rows"], reasons.map(line)));
}
