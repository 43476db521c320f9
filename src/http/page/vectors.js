// The points' own numbers, from which their pictures are drawn.

export class Vectors {
  /**
   * @param {import("./cloud.js").Cloud} cloud
   * @param {(id: import("./api.js").Name) => Promise<object>} [lookUp] for a stored dataset
   */
  constructor(cloud, lookUp) {
    const { rankings = [], suspects = [], encoded, input } = cloud.answer;
    this.cloud = cloud;
    // An encoded vector does not hold the columns' values.
    this.lookUp = encoded ? undefined : lookUp;
    const listed = [...rankings.flatMap((ranking) => [ranking.median, ...(ranking.exemplars ?? [])]), ...suspects];
    const withVectors = encoded ? [] : listed.filter((point) => point.vector);
    /** @type {Map<number, number[]|Promise<number[]>>} */
    this.known = new Map(withVectors.map(({ id, vector }) => [cloud.rowOf(id), vector]));
    this.samples = [...this.known.values()];
    const names = input || cloud.features.length ? cloud.features : [...cloud.cells.keys()];
    const columns = names.map((name) => cloud.cells.get(name));
    this.columns = columns.every(Boolean) ? columns : [];
  }

  /** From the row's cells, if those are its numbers. @param {number} row @returns {?number[]} */
  fromCells(row) {
    const numbers = this.columns.flatMap((cells) => cells[row]);
    return numbers.length === this.samples[0]?.length ? numbers : null;
  }

  /** @param {number} row @returns {?(number[]|Promise<number[]>)} without asking the server */
  held(row) {
    return this.known.get(row) ?? this.fromCells(row);
  }

  /** @param {number} row @returns {Promise<number[]>} */
  async of(row) {
    if (!this.held(row)) this.known.set(row, this.lookUp(this.cloud.rows.id[row]).then(({ vector }) => vector));
    return this.held(row);
  }
}
