// The heat map. `blocks` has a list for each measure, and the numbers of the bad blocks.
const MOST_CELLS = 4096;
const RAMP = [[84, 72, 180], [150, 62, 170], [212, 84, 124], [246, 140, 76], [250, 208, 60]];
const CODE_COLOURS = ["#9aa1b3", "#e69f00", "#0072b2", "#009e73", "#cc79a7", "#56b4e9"];
const TITLES = Object.entries({ erases: "Erases", programs: "Programs", reprograms: "Reprograms", charge: "Charge used", code: "Code" })
  .filter(([key]) => key in blocks);

const byId = (id) => document.getElementById(id);
const bad = new Set(blocks.bad);
const whole = { first: 0, end: blocks.erases.length };
const number = (n) => n.toLocaleString("en");
let view = whole;
let measure = "erases";

function shown(key, value) {
  if (value === null) return "not sampled";
  if (key === "code") return blocks.codes[value] ?? "unknown";
  return key === "charge" ? `${(value / 10).toFixed(1)}%` : number(value);
}

function colour(share) {
  const at = share * (RAMP.length - 1);
  const stop = Math.min(Math.floor(at), RAMP.length - 2);
  return `rgb(${RAMP[stop].map((low, i) => Math.round(low + (RAMP[stop + 1][i] - low) * (at - stop)))})`;
}

const codeColour = (code) => CODE_COLOURS[code % CODE_COLOURS.length];

// A cell stands for the highest good block of its group, and is crossed if any is bad.
function cellFor(first, end) {
  const rank = (block) => (bad.has(block) ? -2 : blocks[measure][block] ?? -1);
  const cell = { first, end, block: first, badBlocks: 0 };
  for (let block = first; block < end; block++) {
    cell.badBlocks += bad.has(block);
    if (rank(block) > rank(cell.block)) cell.block = block;
  }
  return { ...cell, value: rank(cell.block) };
}

function describe({ first, end, block, badBlocks }) {
  const lines = TITLES.map(([key, title]) => `${title}: ${shown(key, blocks[key][block])}`);
  if (end - first > 1) lines.push(`The highest of blocks ${first} to ${end - 1}, with ${badBlocks} bad`);
  return [`Block ${block}${bad.has(block) ? " (bad)" : ""}`, ...lines].join("\n");
}

function showTip(event, cell) {
  const tip = byId("tip");
  tip.textContent = describe(cell);
  tip.hidden = false;
  const beside = (at, size, room) => `${at + size + 28 > room ? Math.max(0, at - size - 14) : at + 14}px`;
  tip.style.left = beside(event.clientX, tip.offsetWidth, innerWidth);
  tip.style.top = beside(event.clientY, tip.offsetHeight, innerHeight);
}

function zoom(to) {
  view = to;
  byId("tip").hidden = true;
  draw();
}

function draw() {
  const group = Math.ceil((view.end - view.first) / MOST_CELLS);
  const cells = [];
  for (let first = view.first; first < view.end; first += group) {
    cells.push(cellFor(first, Math.min(first + group, view.end)));
  }
  const values = cells.map((cell) => cell.value).filter((value) => value > 0);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const columns = cells.length > 1024 ? 128 : cells.length > 256 ? 64 : 32;

  const map = byId("map");
  map.className = group > 1 ? "grouped" : "";
  map.style.gridTemplateColumns = `repeat(${columns}, 1fr)`;
  map.style.gap = `${Math.min(3, 128 / columns)}px`;
  map.replaceChildren(...cells.map((cell) => {
    const square = document.createElement("i");
    if (cell.badBlocks > 0) square.className = "bad";
    else if (measure === "code") square.style.background = codeColour(cell.value);
    else if (cell.value > 0) square.style.background = colour((cell.value - low) / (high - low || 1));
    else square.className = ["zero", "unknown"][-cell.value];
    square.onmousemove = (event) => showTip(event, cell);
    const first = cell.first - (cell.first % (Math.floor(MOST_CELLS / group) * group));
    if (group > 1) square.onclick = () => zoom({ first, end: Math.min(first + MOST_CELLS, whole.end) });
    return square;
  }));

  const grouping = group > 1 ? `; a cell is the highest of ${group}. Click to zoom in.` : ". Hover for a block's figures.";
  byId("extent").textContent = `Blocks ${number(view.first)} to ${number(view.end - 1)}${grouping}`;
  byId("back").hidden = view === whole;
  byId("codes").hidden = measure !== "code";
  byId("amounts").hidden = measure === "code";
  byId("scale").hidden = values.length === 0;
  byId("low").textContent = shown(measure, low);
  byId("high").textContent = shown(measure, high);
  byId("ramp").style.background = high > low ? `linear-gradient(90deg, ${RAMP.map((stop) => `rgb(${stop})`)})` : colour(0);
  for (const button of byId("measures").children) button.ariaPressed = button.value === measure;
}

for (const [key, title] of TITLES) {
  if (key !== "erases" && key !== "code" && !blocks[key].some((value) => value > 0)) continue;
  const button = Object.assign(document.createElement("button"), { value: key, textContent: title });
  button.onclick = () => {
    measure = key;
    draw();
  };
  byId("measures").append(button);
}
(blocks.codes ?? []).forEach((name, code) => {
  const swatch = document.createElement("i");
  swatch.style.background = codeColour(code);
  byId("codes").append(swatch, name);
});
byId("back").onclick = () => zoom(whole);
byId("map").onmouseleave = () => (byId("tip").hidden = true);
draw();
