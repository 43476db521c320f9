// The points' own numbers, and what follows from them: neighbours, and the columns that set a point apart.

const NEIGHBOURS = 10;
const SHOWN_COLUMNS = 6;

export class Vectors {
  /**
   * @param {import("./cloud.js").Cloud} cloud
   * @param {?(id: import("./api.js").Name) => Promise<object>} lookUp for a stored dataset
   */
  constructor(cloud, lookUp) {
    this.cloud = cloud;
    this.lookUp = lookUp;
    /** @type {Map<number, number[]>} */
    this.known = new Map();
    this.asked = new Map();
    this.isComplete = false;
    this.scaling = {};
    const { rankings = [], suspects = [] } = cloud.answer;
    // An encoded vector does not hold the columns' values, so it must not be shown or saved as them.
    if (cloud.answer.encoded) return;
    this.learn([...rankings.flatMap((ranking) => [ranking.median, ...ranking.points, ...(ranking.exemplars ?? [])]), ...suspects]);
  }

  learn(points) {
    for (const { id, vector } of points) if (vector) this.known.set(this.cloud.rowOf(id), vector);
    this.spreads = null;
  }

  /** @param {object[]} points all of them, unscaled @param {{standardize?: string, metric?: string}} scaling */
  complete(points, scaling) {
    this.learn(points);
    Object.assign(this, { isComplete: true, scaling });
  }

  stored(row) {
    if (!this.asked.has(row)) this.asked.set(row, this.lookUp(this.cloud.rows.id[row]));
    return this.asked.get(row);
  }

  /** @param {number} row @returns {Promise<?number[]>} */
  async of(row) {
    const isAskable = this.lookUp && !this.cloud.answer.encoded && this.cloud.rows.depth[row] !== null;
    return this.known.get(row) ?? (isAskable ? (await this.stored(row)).vector : null);
  }

  /** Each column's standard deviation among the points that are known. */
  deviations() {
    const all = [...this.known.values()];
    this.spreads ??= all[0].map((_, column) => {
      const mean = all.reduce((sum, vector) => sum + vector[column], 0) / all.length;
      return Math.sqrt(all.reduce((sum, vector) => sum + (vector[column] - mean) ** 2, 0) / all.length);
    });
    return this.spreads;
  }

  /** @param {number} row @returns {Promise<?{row: number, distance: ?number}[]>} */
  async neighbours(row) {
    if (this.lookUp && this.cloud.rows.depth[row] !== null) {
      const found = (await this.stored(row)).neighbors.map(({ id, distance }) => ({ row: this.cloud.rowOf(id), distance }));
      return found.filter((other) => other.row !== undefined).slice(0, NEIGHBOURS);
    }
    if (!this.isComplete || !this.known.has(row)) return null;
    const units = this.deviations().map((deviation) => (this.scaling.standardize && deviation) || 1);
    const length = (vector) => (this.scaling.metric ? Math.sqrt(vector.reduce((sum, value, at) => sum + (value / units[at]) ** 2, 0)) : 1);
    const [own, ownLength] = [this.known.get(row), length(this.known.get(row))];
    const measured = [...this.known].map(([other, vector]) => {
      let sum = 0;
      for (let at = 0, size = length(vector); at < own.length; at++) sum += ((own[at] / ownLength - vector[at] / size) / units[at]) ** 2;
      return { row: other, distance: Math.sqrt(sum) };
    });
    return measured.filter((other) => other.row !== row).sort((a, b) => a.distance - b.distance).slice(0, NEIGHBOURS);
  }

  /** Where it is farthest from its class's median, in the columns' deviations. @param {number} row */
  async differences(row) {
    const median = this.cloud.medianOf(row);
    const [own, usual] = await Promise.all([this.of(row), median === undefined ? null : this.of(median)]);
    if (!own || !usual || !this.known.size) return [];
    const gaps = this.deviations().map((deviation, column) => {
      return { column, own: own[column], usual: usual[column], gap: (own[column] - usual[column]) / (deviation || 1) };
    });
    return gaps.filter(({ gap }) => gap).sort((a, b) => Math.abs(b.gap) - Math.abs(a.gap)).slice(0, SHOWN_COLUMNS);
  }
}
