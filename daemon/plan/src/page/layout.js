'use strict';

// Places nodes so that their distances on the page follow their distances in hops. Each round moves every
// pair toward its right distance, and later rounds move less. The same network always gets the same drawing.
function layOut(count, edges) {
  const around = Array.from({length: count}, () => []);
  for (const [a, b] of edges) {
    around[a].push(b);
    around[b].push(a);
  }
  const hops = around.map((_, start) => {
    const row = new Uint16Array(count);
    const queue = [start];
    for (const node of queue) {
      for (const next of around[node]) {
        if (next !== start && !row[next]) {
          row[next] = row[node] + 1;
          queue.push(next);
        }
      }
    }
    return row;
  });
  const widest = Math.max(1, ...hops.map(row => Math.max(...row)));
  let seed = 1;
  const random = () => (seed = seed * 48271 % 2147483647) / 2147483647;
  const points = around.map(() => [random(), random()]);
  const rounds = count > 500 ? 20 : 60;
  const order = [...points.keys()];
  for (let round = 0; round < rounds; round++) {
    const pace = widest ** 2 * (0.05 / widest ** 2) ** (round / (rounds - 1));
    order.forEach((node, at) => {
      const other = Math.floor(random() * (at + 1));
      order[at] = order[other];
      order[other] = node;
    });
    for (const a of order) {
      for (const b of order) {
        if (a === b) continue;
        const wanted = hops[a][b] || Math.max(2, widest * 0.7);
        const dx = points[a][0] - points[b][0];
        const dy = points[a][1] - points[b][1];
        const distance = Math.sqrt(dx * dx + dy * dy) || 1e-6;
        const move = Math.min(1, pace / wanted ** 2) * (distance - wanted) / distance / 2;
        points[a][0] -= move * dx;
        points[a][1] -= move * dy;
        points[b][0] += move * dx;
        points[b][1] += move * dy;
      }
    }
  }
  return lengthwise(points);
}

// Turns the points so that they are widest from left to right, and scales both axes to the range 0 to 1.
function lengthwise(points) {
  const mean = value => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [x0, y0] = [0, 1].map(axis => mean(point => point[axis]));
  const angle = Math.atan2(mean(([x, y]) => 2 * (x - x0) * (y - y0)), mean(([x, y]) => (x - x0) ** 2 - (y - y0) ** 2)) / 2;
  const turned = points.map(([x, y]) => [x * Math.cos(angle) + y * Math.sin(angle), y * Math.cos(angle) - x * Math.sin(angle)]);
  const scales = [0, 1].map(axis => {
    const values = turned.map(point => point[axis]);
    const low = Math.min(...values);
    const range = Math.max(...values) - low;
    return value => 0.5 + (value - low - range / 2) / Math.max(range, 1.5);
  });
  return turned.map(point => point.map((value, axis) => scales[axis](value)));
}

