// Places switches by the coordinates that the controller has for them.

const ROUNDS = 50;

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/**
 * `edges` are pairs of indices into `switches`. Returns [x, y] for each switch, with y downwards
 * and a usual edge about 1 long; or null if fewer than half have coordinates.
 */
export function byCoordinates(switches, edges) {
  const located = switches.filter((entry) => entry.coordinates);
  // Degrees and the places of a drawing do not go on one map, so the commoner kind is used.
  const isGlobe = 2 * located.filter((entry) => entry.geographic).length > located.length;
  const known = located.filter((entry) => entry.geographic === isGlobe);
  const places = known.map((entry) => entry.coordinates);
  if (2 * known.length < switches.length || new Set(places.map(String)).size < 2) return null;

  const project = isGlobe ? projection(places) : ([x, y]) => [x, -y];
  const fixed = new Map(known.map((entry) => [entry, project(entry.coordinates)]));
  const points = amidNeighbours(
    switches.map((entry) => fixed.get(entry)),
    edges,
  );
  const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
  const lengths = edges.map(([a, b]) => distance(points[a], points[b])).filter(Boolean);
  const unit = mean(lengths) || Math.max(...points.map((point) => distance(point, points[0])));
  return points.map(([x, y]) => [x / unit, y / unit]);
}

/** North is up, and the globe is cut open where it has no switch, which may not be the Pacific. */
function projection(places) {
  const longitudes = places.map(([longitude]) => longitude).sort((a, b) => a - b);
  const gaps = longitudes.map((at, n) => at - (longitudes[n - 1] ?? longitudes.at(-1) - 360));
  const west = longitudes[gaps.indexOf(Math.max(...gaps))];
  const narrowing = Math.cos((mean(places.map(([, latitude]) => latitude)) * Math.PI) / 180);
  return ([longitude, latitude]) => [((longitude - west + 360) % 360) * narrowing, -latitude];
}

/** Fills each gap in `fixed` with a point in the middle of its neighbours. */
function amidNeighbours(fixed, edges) {
  const middle = (points) => [0, 1].map((axis) => mean(points.map((point) => point[axis])));
  const centre = middle(fixed.filter(Boolean));
  const neighbours = fixed.map(() => []);
  for (const [a, b] of edges) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const points = fixed.map((point) => point ?? centre);
  for (let round = 0; round < ROUNDS; round++) {
    neighbours.forEach((others, index) => {
      if (!fixed[index] && others.length) points[index] = middle(others.map((n) => points[n]));
    });
  }
  return points;
}
