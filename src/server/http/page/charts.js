// The loss curve and the histogram of load.

import { counted, duration, html, note, number, show, svg, withCommands } from "./dom.js";
import { inService, shade, share } from "./load.js";

const [WIDTH, HEIGHT] = [580, 220];
const [LEFT, RIGHT, TOP, BOTTOM] = [58, WIDTH - 18, 10, HEIGHT - 40];
const MOST_DECADES = 12;
const BINS = 21;

/** @param {number} chance */
function percent(chance) {
  const value = Number((chance * 100).toPrecision(2));
  if (value === 100 && chance < 1) return "over 99%";
  return `${value > 0 && value < 1e-4 ? value.toExponential() : value}%`;
}

/** @type {(x: number, y: number, anchor: string, words: string) => Element} */
const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, [words]);

/** @type {(y: number, words: string) => Element[]} */
const gridLine = (y, words) => [
  svg("line", { x1: LEFT, x2: RIGHT, y1: y, y2: y }),
  text(LEFT - 8, y + 4, "end", words),
];

/** @type {(x: number, words: string) => Element} */
const tick = (x, words) => text(x, BOTTOM + 17, "middle", words);

/** @type {(name: string, axis: string, parts: Element[]) => Element} */
const chart = (name, axis, parts) =>
  svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": name }, [
    ...parts,
    text((LEFT + RIGHT) / 2, HEIGHT - 4, "middle", axis),
  ]);

/** @param {Risk | null} risk */
export function showRisk(risk) {
  if (!risk) return show("risk", [note("Working it out.")]);
  if (risk.objects === 0) return show("risk", [note("The pool has nothing to lose.")]);
  const { failed, ours, random } = risk.assumed;
  const sentence = html("p", { class: "quiet", title: `Worked out ${duration(risk.seconds)} ago` }, [
    `If ${number(failed)} of ${counted(risk.nodes, "node")} fail together: `,
    html("strong", { class: "ours" }, [percent(ours)]),
    ", against ",
    html("strong", { class: "random" }, [percent(random)]),
    " placed at random.",
  ]);
  show("risk", [sentence, curve(risk.curve), durability(risk.durability)]);
}

/** @param {Risk["durability"]} figures */
function durability(figures) {
  const inputs = "`--repair-bandwidth` and `--failure-rate`, and for objects without sizes `--node-bytes`";
  if (!figures) return html("p", { class: "quiet" }, withCommands(`For a yearly figure, serve with ${inputs}.`));
  /** @param {"ours" | "random"} key */
  const both = (key) => [
    html("strong", { class: key }, [duration(Math.ceil(figures[key].repair_seconds))]),
    " and ",
    html("strong", { class: key }, [percent(figures[key].yearly)]),
  ];
  return html("p", { class: "quiet" }, [
    "A node's repair, and the chance of a loss in a year: ",
    ...both("ours"),
    ", against ",
    ...both("random"),
    ".",
  ]);
}

/**
 * The scale is logarithmic, so a chance of zero has no point.
 * @param {Chance[]} points
 */
function curve(points) {
  const least = Math.min(0.1, ...points.flatMap(({ ours, random }) => [ours, random]).filter((chance) => chance > 0));
  const decades = Math.min(MOST_DECADES, Math.ceil(-Math.log10(least)));
  const [first, last] = [points[0]?.failed ?? 0, points.at(-1)?.failed ?? 0];
  const x = (/** @type {number} */ failed) => LEFT + ((RIGHT - LEFT) * (failed - first)) / Math.max(1, last - first);
  const y = (/** @type {number} */ chance) => TOP + (BOTTOM - TOP) * Math.min(1, -Math.log10(chance) / decades);

  const levels = Array.from({ length: decades + 1 }, (_, decade) => 10 ** -decade);
  const grid = levels.filter((_, decade) => decades <= 6 || decade % 2 === 0);
  /** @param {"ours" | "random"} key */
  const series = (key) => {
    const drawn = points.filter((point) => point[key] > 0);
    const dots = drawn.map((point) =>
      svg("circle", { cx: x(point.failed), cy: y(point[key]), r: 3.5 }, [
        svg("title", {}, [`${counted(point.failed, "node")}: ${percent(point[key])}`]),
      ]),
    );
    const path = drawn.map((point) => `${x(point.failed)},${y(point[key])}`).join(" ");
    return svg("g", { class: key }, [svg("polyline", { points: path }), ...dots]);
  };
  return chart("The chance of losing data against the number of failed nodes", "nodes that fail together", [
    ...grid.flatMap((chance) => gridLine(y(chance), percent(chance))),
    ...points.map(({ failed }) => tick(x(failed), number(failed))),
    series("random"),
    series("ours"),
  ]);
}

/** @param {StorageNode[]} members */
export function showLoad(members) {
  const serving = members.filter(inService);
  if (!serving.some((node) => node.replicas > 0)) return show("load", [note("No node in service holds anything.")]);
  const loads = serving.map((node) => node.load).sort((a, b) => a - b);
  const [least, most] = [loads[0] ?? 1, loads.at(-1) ?? 1];
  const sentence = html("p", { class: "quiet" }, [
    "Nodes in service hold ",
    html("strong", {}, [`${share(least)} to ${share(most)}`]),
    " of their share by weight, over all pools.",
  ]);
  show("load", [sentence, histogram(loads, Math.max(1 - least, most - 1))]);
}

/** @type {(loads: number[], spread: number) => Element} */
function histogram(loads, spread) {
  const middle = (BINS - 1) / 2;
  const step = [0.01, 0.02, 0.05].find((step) => step * middle >= spread) ?? 0.1;
  const bins = loads.map((load) => Math.min(BINS - 1, middle + Math.round((load - 1) / step)));
  const counts = Array.from({ length: BINS }, (_, bin) => bins.filter((other) => other === bin).length);
  const tallest = Math.max(...counts);
  const unit = Math.ceil(10 ** Math.floor(Math.log10(tallest / 4)) / 2);
  const gap = Math.ceil(tallest / 4 / unit) * unit;
  const width = (RIGHT - LEFT) / BINS;
  const y = (/** @type {number} */ count) => BOTTOM - ((BOTTOM - TOP) * count) / (4 * gap);

  const bars = counts.flatMap((count, bin) => {
    const [left, load] = [LEFT + bin * width, 1 + (bin - middle) * step];
    const name = share(load) + (bin === BINS - 1 && spread > 1 ? "+" : "");
    const box = { x: left + 2, y: y(count), width: width - 4, height: BOTTOM - y(count), rx: 2, class: shade(load) };
    const bar = svg("rect", box, [svg("title", {}, [`${counted(count, "node")} at ${name}`])]);
    return bin % 5 === 0 ? [bar, tick(left + width / 2, name)] : [bar];
  });
  const grid = [0, 1, 2, 3, 4].flatMap((line) => gridLine(y(line * gap), number(line * gap)));
  return chart("How many nodes have each load", "nodes by the part of their share that they hold", [...grid, ...bars]);
}
