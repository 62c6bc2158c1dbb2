// Finds room beside each switch for its name and its hosts. What fits nowhere waits for a zoom.

const LINE_HEIGHT = 14;
const LETTER_WIDTH = 8;
const SIDES = [
  [0, 1],
  [0, -1],
  [1, 0],
  [-1, 0],
];

const overlap = (a, b) =>
  Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;

/**
 * `wanted` has `{ id, at, lines, wires }` in order of importance. Each line is `{ text }` or more,
 * and `wires` are the points towards which the switch's links leave it.
 * Returns, by id, the lines that fit, each with its `x` and `y` from the switch's centre.
 */
export function placeCaptions(wanted, radius, view) {
  const isInView = ({ x, y, width, height }) =>
    Math.min(x, view.width - x) >= width / 2 && Math.min(y, view.height - y) >= height / 2;
  const circles = wanted
    .map(({ at: [x, y], ...rest }) => ({ ...rest, x, y, width: 2 * radius, height: 2 * radius }))
    .filter(isInView);
  const taken = [...circles];
  const placed = new Map();
  for (const { id, lines, wires, x, y } of circles) {
    const box = boxesFor(lines, x, y, radius, freestSides(x, y, wires)).find(
      (each) => isInView(each) && !taken.some((other) => overlap(each, other)),
    );
    if (!box) continue;
    taken.push(box);
    const top = box.y - y - (box.height - LINE_HEIGHT) / 2;
    placed.set(
      id,
      box.lines.map((line, index) => ({ ...line, x: box.x - x, y: top + index * LINE_HEIGHT })),
    );
  }
  return placed;
}

/** Below, above, right and left; but last those that a link leaves by. */
function freestSides(x, y, wires) {
  const isCrossed = ([dx, dy]) =>
    wires.some(([a, b]) => (a - x) * dx + (b - y) * dy > 0.6 * Math.hypot(a - x, b - y));
  return SIDES.toSorted((a, b) => isCrossed(a) - isCrossed(b));
}

/** On each side: first with every line, and then with fewer. */
function boxesFor(allLines, x, y, radius, sides) {
  return allLines.flatMap((_, dropped) => {
    const lines = allLines.slice(0, allLines.length - dropped);
    const width = LETTER_WIDTH * Math.max(...lines.map(({ text }) => text.length));
    const height = LINE_HEIGHT * lines.length;
    const [across, down] = [radius + 3 + width / 2, radius + 3 + height / 2];
    const box = { lines, width, height };
    return sides.map(([dx, dy]) => ({ ...box, x: x + dx * across, y: y + dy * down }));
  });
}
