// Places nodes so that distance on the page follows distance in hops, by stochastic gradient descent
// on the stress of each pair. The same graph always gets the same picture.

const ROUNDS = 30;
const PAIR_BUDGET = 2e6;

/** `edges` are pairs of indices below `count`. Returns [x, y] for each node; an edge is about 1. */
export function layOut(count, edges) {
  const pairs = pairsOf(count, edges);
  const random = seeded();
  // A descent can end in a tangle, so small graphs get the best of several.
  const tries = Math.max(1, Math.min(12, Math.floor(PAIR_BUDGET / ROUNDS / (pairs.length + 1))));
  const layouts = Array.from({ length: tries }, () => descend(count, pairs, random));
  const stresses = layouts.map((points) => stress(points, pairs));
  return levelled(layouts[stresses.indexOf(Math.min(...stresses))]);
}

function seeded() {
  let state = 1;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}

function pairsOf(count, edges) {
  const neighbours = Array.from({ length: count }, () => []);
  for (const [a, b] of edges) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const hops = neighbours.map((_, source) => {
    const found = new Map([[source, 0]]);
    for (const [node, distance] of found) {
      for (const next of neighbours[node]) if (!found.has(next)) found.set(next, distance + 1);
    }
    return found;
  });
  const apart = 1 + 0.7 * Math.max(1, ...hops.map((found) => Math.max(...found.values())));
  return hops.flatMap((found, a) =>
    Array.from({ length: a }, (_, b) => [a, b, found.get(b) ?? apart]),
  );
}

function descend(count, pairs, random) {
  const points = Array.from({ length: count }, () => [random(), random()]);
  const firstStep = pairs.reduce((most, pair) => Math.max(most, pair[2]), 1) ** 2;
  for (let round = 0; round < ROUNDS; round++) {
    const step = firstStep * (0.02 / firstStep) ** (round / (ROUNDS - 1));
    for (let left = pairs.length; left > 0; left--) {
      const pick = Math.floor(random() * left);
      const pair = pairs[pick];
      pairs[pick] = pairs[left - 1];
      pairs[left - 1] = pair;
      const p = points[pair[0]],
        q = points[pair[1]],
        wanted = pair[2];
      const dx = p[0] - q[0],
        dy = p[1] - q[1];
      const length = Math.sqrt(dx * dx + dy * dy) || 1e-9;
      const pull = (Math.min(step / wanted ** 2, 1) * (length - wanted)) / length / 2;
      p[0] -= pull * dx;
      p[1] -= pull * dy;
      q[0] += pull * dx;
      q[1] += pull * dy;
    }
  }
  return points;
}

const stress = (points, pairs) =>
  pairs.reduce((sum, [a, b, wanted]) => {
    const length = Math.hypot(points[a][0] - points[b][0], points[a][1] - points[b][1]);
    return sum + (length / wanted - 1) ** 2;
  }, 0);

/** Centred, with the long axis level and the first node to the left. */
function levelled(points) {
  const mean = (of) => points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [cx, cy] = [mean(([x]) => x), mean(([, y]) => y)];
  const covariance = mean(([x, y]) => (x - cx) * (y - cy));
  const angle =
    Math.atan2(
      2 * covariance,
      mean(([x, y]) => (x - cx) ** 2 - (y - cy) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map(([x, y]) => [
    (x - cx) * cos + (y - cy) * sin,
    (y - cy) * cos - (x - cx) * sin,
  ]);
  return turned[0]?.[0] > 0 ? turned.map(([x, y]) => [-x, y]) : turned;
}

/** Push apart points that are closer than `room`, in place. */
export function separate(points, room) {
  for (let round = 0; round < 20; round++) {
    points.forEach((p, index) => {
      for (let other = 0; other < index; other++) {
        const q = points[other];
        // Points in one place part in a direction of their own, so that they do not form a row.
        const dx = p[0] - q[0] || 1e-3 * Math.cos(index),
          dy = p[1] - q[1] || 1e-3 * Math.sin(index);
        const push = (room / Math.sqrt(dx * dx + dy * dy) - 1) / 2;
        if (push <= 0) continue;
        p[0] += push * dx;
        p[1] += push * dy;
        q[0] -= push * dx;
        q[1] -= push * dy;
      }
    });
  }
}
