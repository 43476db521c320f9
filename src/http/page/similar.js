// "More like these": the rows that the user marks as examples, the search for their matches, and its view.

import { button, byId, counted, element } from "./dom.js";

/** @typedef {import("./api.js").Name} Name */
/** @typedef {import("./cloud.js").Cloud} Cloud */
/** @typedef {import("./views.js").ViewContext} ViewContext */
/** @typedef {"like"|"unlike"} Mark */
/** @typedef {{id: Name, score: number}} ScoredPoint */

/**
 * @typedef {object} Source A file or a stored dataset. Only a stored dataset has `similar`.
 * @property {(ids: Name[], top: number, signal: AbortSignal) => Promise<ScoredPoint[]>} around
 * @property {(positive: Name[], negative: Name[], top: number, signal: AbortSignal) => Promise<ScoredPoint[]>} [similar]
 */

/** The maximum number of listed rows that one click can make the examples. */
export const MAX_EXAMPLES = 100;
const MATCH_COUNT = 100;
/** The number of scores fetched from each teleport ranking. Lower scores count as 0. */
const TELEPORT_SCORE_COUNT = 2000;

/** @type {{mark: Mark, shortText: string, text: string}[]} */
const MARKS = [
  { mark: "like", shortText: "Like", text: "More like this (M)" },
  { mark: "unlike", shortText: "Not like", text: "Not like this (N)" },
];

export class Examples {
  /** @param {Cloud} cloud */
  constructor(cloud) {
    this.cloud = cloud;
    /** The marked rows, in the order in which they were marked. @type {Map<number, Mark>} */
    this.marks = new Map();
    /** The rows that the last search found, best first. @type {number[]} */
    this.matches = [];
  }

  /** Whether the row is in the graph. Skipped rows and those of a compared file are not. @param {number} row */
  accepts(row) {
    const { answer, rows } = this.cloud;
    return "rankings" in answer && (rows.x ?? rows.depth)[row] !== null;
  }

  /** Marks a row, or removes the mark if it has that one already. @param {number} row @param {Mark} mark */
  toggle(row, mark) {
    if (this.marks.get(row) === mark) this.marks.delete(row);
    else this.marks.set(row, mark);
  }

  /** Replaces all examples. @param {number[]} rows */
  likeOnly(rows) {
    this.marks = new Map(rows.filter((row) => this.accepts(row)).map((row) => [row, "like"]));
    this.matches = [];
  }

  /** @param {Mark} mark @returns {Name[]} */
  ids(mark) {
    return [...this.marks.keys()].filter((row) => this.marks.get(row) === mark).map((row) => this.cloud.rows.id[row]);
  }

  /** The examples and then their matches, or all rows to choose from while no row is liked. @returns {number[]} */
  listedRows() {
    /** @type {number[]} */
    const others = this.ids("like").length ? this.matches : this.cloud.all;
    return [...this.marks.keys(), ...others.filter((row) => !this.marks.has(row))];
  }

  /** Updates `matches`, and returns a status message. @param {Source} source @param {AbortSignal} signal */
  async search(source, signal) {
    const positive = this.ids("like");
    const negative = this.ids("unlike");
    if (!positive.length) {
      this.matches = [];
      return "Mark a row with “Like” to find more like it.";
    }
    const points = await findSimilar(source, positive, negative, signal);
    const rows = points.flatMap(({ id }) => this.cloud.rowOf(id) ?? []);
    this.matches = rows.filter((row) => !this.marks.has(row)).slice(0, MATCH_COUNT);
    const unlike = negative.length ? ` and unlike ${counted(negative.length)}` : "";
    return `Listed the rows most like ${counted(positive.length)} example${positive.length === 1 ? "" : "s"}${unlike}.`;
  }
}

/**
 * @param {Source} source
 * @param {Name[]} positive
 * @param {Name[]} negative
 * @param {AbortSignal} signal
 * @returns {Promise<ScoredPoint[]>} best first
 */
async function findSimilar(source, positive, negative, signal) {
  if (source.similar) {
    try {
      return await source.similar(positive, negative, MATCH_COUNT, signal);
    } catch (error) {
      // The route refuses some datasets, such as those stored from neighbour lists.
      if (/** @type {{code?: string}} */ (error).code !== "invalid_data") throw error;
    }
  }
  // PageRank is linear in its teleport distribution, so a negative example's scores can be subtracted.
  const liked = await source.around(positive, TELEPORT_SCORE_COUNT, signal);
  const unliked = negative.length ? await source.around(negative, TELEPORT_SCORE_COUNT, signal) : [];
  const penalties = new Map(unliked.map(({ id, score }) => [id, score]));
  const points = liked.map(({ id, score }) => ({ id, score: score - (penalties.get(id) ?? 0) }));
  return points.sort((a, b) => b.score - a.score);
}

/**
 * @param {ViewContext} context
 * @param {number} row
 * @param {Mark} mark
 * @param {string} text
 * @param {object} properties
 */
function markButton(context, row, mark, text, properties) {
  const ariaPressed = String(context.examples.marks.get(row) === mark);
  return element("button", { type: "button", ariaPressed, onclick: () => context.mark(row, mark), ...properties }, text);
}

/** The inspector's buttons for the chosen row. @param {ViewContext} context @param {number} row */
export function exampleButtons(context, row) {
  if (!context.examples.accepts(row)) return "";
  const buttons = MARKS.map(({ mark, text }) => markButton(context, row, mark, text, { id: `mark-${mark}` }));
  return element("div", { className: "bar" }, ...buttons);
}

/** @param {ViewContext} context @returns {import("./views.js").View} */
export function similarView(context) {
  const { examples } = context;
  /** @param {number} row */
  const buttons = (row) => {
    if (!examples.accepts(row)) return null;
    // The table is a single tab stop, in which M and N do the same.
    return element("span", {}, ...MARKS.map(({ mark, shortText }) => markButton(context, row, mark, shortText, { tabIndex: -1 })));
  };
  /** @param {number} row */
  const rank = (row) => (examples.marks.has(row) ? null : examples.matches.indexOf(row) + 1 || null);
  const startOver = () => {
    context.clearExamples();
    byId("table")?.focus({ preventScroll: true });
  };
  const help = examples.ids("like").length
    ? "Your examples come first, then their best matches. Mark more rows with “Like” (M) or “Not like” (N) to refine the list."
    : "Click “Like” on a row, or choose it and press M, to list the rows that are most like it.";
  const clear = examples.marks.size ? button("clear-examples", "Start over", startOver) : "";
  return {
    rows: () => examples.listedRows(),
    columns: [
      { name: "Example", width: "19ch", show: buttons },
      { name: "Match", width: "9ch", value: rank },
    ],
    panel: [element("div", { className: "bar" }, element("p", { className: "muted grow" }, help), clear)],
  };
}
