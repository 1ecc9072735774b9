"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const { rows, cols } = data;

// Unpacking. packing.py has the other half of each.

function blobOf(text) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Blob([bytes]);
}

async function unpacked(text, Kind) {
  const stream = blobOf(text).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer()), bytes = new Uint8Array(planes.length);
  const width = Kind.BYTES_PER_ELEMENT, count = planes.length / width;
  for (let k = 0; k < width; k++) for (let i = 0; i < count; i++) bytes[i * width + k] = planes[k * count + i];
  return new Kind(bytes.buffer);
}

async function unpackedLabels() {
  const moves = await unpacked(data.moves, Uint8Array), listed = await unpacked(data.listed, Uint32Array);
  const labels = new Uint32Array(moves.length);
  for (let i = 0, next = 0; i < labels.length; i++) {
    labels[i] = moves[i] === 2 ? listed[next++] : labels[i - (moves[i] ? cols : 1)];
  }
  return labels;
}

async function unpackedBand(text) {
  const picture = await createImageBitmap(blobOf(text), { colorSpaceConversion: "none" });
  const canvas = Object.assign(document.createElement("canvas"), { width: cols, height: rows });
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  pen.drawImage(picture, 0, 0);
  const colours = pen.getImageData(0, 0, cols, rows).data, band = new Uint8Array(rows * cols);
  for (let i = 0; i < band.length; i++) band[i] = colours[4 * i];
  return band;
}

const colour = (red, green, blue) => (0xff000000 | (blue << 16) | (green << 8) | red) >>> 0;

// The scene is made of parts, numbered from 1: the objects of the finest cut. An object has the number of one of its parts.
class Scene {
  static async load() {
    const scene = new Scene();
    scene.parts = await unpackedLabels();
    for (const name of ["into", "firstCut", "unseen"]) scene[name] = await unpacked(data[name], Uint32Array);
    for (const name of ["areas", "means", "deviations"]) scene[name] = await unpacked(data[name], Float32Array);
    scene.total = scene.into.length;
    scene.objectOf = new Uint32Array(scene.total + 1);
    scene.pixels = scene.sumByPart(() => 1);
    scene.bands = [];
    return scene;
  }

  sumByPart(value) {
    const { parts } = this, sums = new Float64Array(this.total + 1);
    for (let i = 0; i < parts.length; i++) sums[parts[i]] += value(i);
    return sums;
  }

  sumByObject(byPart, first = 0) {
    const sums = new Float64Array(this.total + 1);
    for (let part = 1; part <= this.total; part++) sums[this.objectOf[part]] += byPart[part - first];
    return sums;
  }

  // `wanted` gives the bands for red, green and blue. It is asked again at the end, since the user may be quicker.
  async show(wanted) {
    for (let k; (k = wanted().find((band) => !this.bands[band])) !== undefined; ) {
      this.bands[k] = await unpackedBand(data.bands[k]);
    }
    const [red, green, blue] = wanted().map((k) => this.bands[k]);
    this.colours = new Uint32Array(rows * cols).map((_, i) => colour(red[i], green[i], blue[i]));
    this.colourSums = [red, green, blue].map((band) => this.sumByPart((i) => band[i]));
  }

  cut(position) {
    const { objectOf, into, firstCut } = this, path = [];
    objectOf.fill(0);
    for (let part = 1; part <= this.total; part++) {
      let top = part;
      for (; !objectOf[top] && firstCut[top - 1] <= position; top = into[top - 1] + 1) path.push(top);
      objectOf[top] ||= top;
      while (path.length) objectOf[path.pop()] = objectOf[top];
    }
    const sizes = this.sumByObject(data.inMetres ? this.areas : this.pixels, data.inMetres ? 1 : 0);
    const sorted = sizes.filter((_, part) => part && objectOf[part] === part).sort();
    this.count = sorted.length;
    this.median = (sorted[(this.count - 1) >> 1] + sorted[this.count >> 1]) / 2;
  }

  meanColours() {
    const pixels = this.sumByObject(this.pixels), sums = this.colourSums.map((band) => this.sumByObject(band));
    const mean = (k, object) => Math.round(sums[k][object] / pixels[object]);
    return this.objectOf.map((object) => colour(mean(0, object), mean(1, object), mean(2, object)));
  }

  attributes(object) {
    const { parts, objectOf } = this, neighbours = new Set(), members = [];
    for (let part = 1; part <= this.total; part++) if (objectOf[part] === object) members.push(part - 1);
    for (let i = 0; i < parts.length; i++) {
      if (objectOf[parts[i]] !== object) continue;
      const x = i % cols;
      for (const j of [x ? i - 1 : -1, x + 1 < cols ? i + 1 : -1, i - cols, i + cols]) {
        if (parts[j] && objectOf[parts[j]] !== object) neighbours.add(objectOf[parts[j]]);
      }
    }
    const sum = (value) => members.reduce((total, k) => total + value(k), 0);
    const bands = data.names.map((name, band) => {
      const at = (values, k) => values[band * this.total + k], seen = (k) => this.pixels[k + 1] - at(this.unseen, k);
      const average = (value) => sum((k) => seen(k) && seen(k) * value(k)) / sum(seen);
      const mean = average((k) => at(this.means, k));
      return { name, mean, std: Math.sqrt(average((k) => at(this.deviations, k) ** 2 + (at(this.means, k) - mean) ** 2)) };
    });
    return { pixels: sum((k) => this.pixels[k + 1]), area: sum((k) => this.areas[k]), neighbours: neighbours.size, bands };
  }
}

// The image is drawn at the screen's pixels, so that outlines are thin at any zoom.
class View {
  static MOST_PIXELS = 2.5e6;
  static OUTLINE = colour(255, 230, 0);
  static SEAM = colour(20, 24, 30);
  static PICKED = colour(0, 240, 255);

  constructor(canvas, scene) {
    Object.assign(this, { canvas, scene, mode: "outlines", picked: 0, isFitted: true, isDue: false });
  }

  resize() {
    const { canvas } = this, width = canvas.clientWidth, height = canvas.clientHeight;
    const density = Math.min(devicePixelRatio, Math.sqrt(View.MOST_PIXELS / (width * height)));
    canvas.width = Math.max(Math.round(width * density), 1);
    canvas.height = Math.max(Math.round(height * density), 1);
    this.frame = new ImageData(canvas.width, canvas.height);
    this.least = Math.min(width / cols, height / rows) || 1;
    if (this.isFitted) this.fit();
    this.draw();
  }

  fit() {
    Object.assign(this, { x: cols / 2, y: rows / 2, zoom: this.least, isFitted: true });
    this.drawSoon();
  }

  // Places on the canvas are counted from its centre.
  move(across, down, factor = 1, [aroundX, aroundY] = [0, 0]) {
    const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
    const zoom = clamp(this.zoom * factor, this.least / 2, Math.max(64, this.least));
    this.x = clamp(this.x + (aroundX - across) / this.zoom - aroundX / zoom, 0, cols - 0.5);
    this.y = clamp(this.y + (aroundY - down) / this.zoom - aroundY / zoom, 0, rows - 0.5);
    Object.assign(this, { zoom, isFitted: false });
    this.drawSoon();
  }

  partAt([across, down]) {
    const x = Math.floor(this.x + across / this.zoom), y = Math.floor(this.y + down / this.zoom);
    return x >= 0 && x < cols && y >= 0 && y < rows ? this.scene.parts[y * cols + x] : 0;
  }

  drawSoon() {
    if (!this.isDue) requestAnimationFrame(() => this.isDue && this.draw());
    this.isDue = true;
  }

  draw() {
    this.isDue = false;
    const { width, height } = this.frame, { parts, objectOf, colours } = this.scene;
    const out = new Uint32Array(this.frame.data.buffer), step = this.canvas.clientWidth / width / this.zoom;
    const places = (count, centre, size) => Int32Array.from({ length: count }, (_, k) => {
      const place = Math.floor(centre + (k + 0.5 - count / 2) * step);
      return place < size ? place : -1;
    });
    const xs = places(width, this.x, cols), ys = places(height, this.y, rows), above = new Uint32Array(width);
    const means = this.mode === "means" ? this.scene.meanColours() : null, picked = objectOf[this.picked] || -1;
    const isOutlined = this.mode !== "image", { OUTLINE, SEAM, PICKED } = View;
    const halfway = (a, b) => (0xff000000 | (((a & 0xfefefe) + (b & 0xfefefe)) >> 1)) >>> 0;
    for (let row = 0, at = 0; row < height; row++) {
      const start = ys[row] * cols;
      for (let col = 0, left = 0; col < width; col++, at++) {
        const part = start < 0 || xs[col] < 0 ? 0 : parts[start + xs[col]], object = objectOf[part];
        let value = part ? (means ? means[part] : colours[start + xs[col]]) : 0;
        if (row && col && (object !== left || object !== above[col])) {
          if (object === picked || left === picked || above[col] === picked) {
            value = out[at - 1] = out[at - width] = PICKED;
          } else if (isOutlined) {
            value = means ? halfway(value, halfway(value, SEAM)) : halfway(OUTLINE, halfway(value, OUTLINE));
          }
        }
        out[at] = value;
        left = above[col] = object;
      }
    }
    this.canvas.getContext("2d").putImageData(this.frame, 0, 0);
  }
}

// Words and numbers.

const number = (value, digits) => Number.isFinite(value)
  ? value.toLocaleString("en", Math.abs(value) >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits })
  : "no data";

function area(metres) {
  const [size, unit] = metres >= 1e7 ? [1e6, "km²"] : metres >= 1e4 ? [1e4, "ha"] : [1, "m²"];
  return `${number(metres / size, 3)} ${unit}`;
}

function added(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

const checked = (name) => document.querySelector(`input[name=${name}]:checked`).value;

function showAttributes(scene, part) {
  const table = element("attributes");
  table.replaceChildren();
  element("hint").hidden = part > 0;
  if (!part) return;
  const found = scene.attributes(scene.objectOf[part]), lines = data.inMetres ? [["area", area(found.area)]] : [];
  lines.push(["pixels", number(found.pixels, 1)], ["neighbours", number(found.neighbours, 1)]);
  for (const { name, mean, std } of found.bands) {
    lines.push([name, number(mean, 5) + (Number.isFinite(mean) ? ` ± ${number(std, 3)}` : "")]);
  }
  for (const [name, value] of lines) {
    const row = added(table, "tr");
    added(row, "th", name).scope = "row";
    added(row, "td", value);
  }
}

function showCut(scene, position) {
  const step = data.cuts[position], value = number(step.value, 3), count = number(scene.count, 1);
  element("scale").textContent = value;
  element("slider").setAttribute("aria-valuetext", `${value}, ${count} objects`);
  element("count").textContent = count;
  element("size").textContent = data.inMetres ? area(scene.median) : `${number(scene.median, 3)} px`;
  for (const id of ["exact", "whole"].filter((id) => data[id])) {
    const language = checked("language");
    element(id).textContent = data[id][language].join(step[id][language]);
  }
}

async function copy(button) {
  const code = element(button.dataset.copies);
  getSelection().selectAllChildren(code);
  const isCopied = document.execCommand("copy"); // unlike the newer way, this is allowed in a notebook's frame
  button.textContent = isCopied ? "Copied" : "Selected";
  setTimeout(() => (button.textContent = "Copy"), 1500);
}

// Mouse, fingers and keys.

function listenToInput(view, pick, nudge) {
  const { canvas } = view, pointers = new Map();
  let travelled = 0;
  const placeOf = (event) => [event.offsetX - canvas.clientWidth / 2, event.offsetY - canvas.clientHeight / 2];
  const grip = () => {
    const [a, b = a] = pointers.values();
    return { centre: [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2], span: Math.hypot(a[0] - b[0], a[1] - b[1]) || 1 };
  };
  canvas.onpointerdown = (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, placeOf(event));
    travelled = pointers.size > 1 ? Infinity : 0;
  };
  canvas.onpointermove = (event) => {
    if (!pointers.has(event.pointerId)) return;
    const before = grip();
    pointers.set(event.pointerId, placeOf(event));
    const { centre, span } = grip(), shift = centre.map((value, k) => value - before.centre[k]);
    travelled += Math.hypot(...shift);
    view.move(...shift, span / before.span, centre);
  };
  canvas.onpointerup = (event) => pointers.delete(event.pointerId) && travelled < 6 && pick(view.partAt(placeOf(event)));
  canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    view.move(0, 0, Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), placeOf(event));
  }, { passive: false });

  const closer = () => view.move(0, 0, 1.5), farther = () => view.move(0, 0, 1 / 1.5), fit = () => view.fit();
  Object.entries({ in: closer, out: farther, fit }).forEach(([id, action]) => (element(id).onclick = action));
  canvas.onkeydown = (event) => {
    const step = event.shiftKey ? 8 : 48;
    const action = {
      ArrowLeft: () => view.move(step, 0), ArrowRight: () => view.move(-step, 0),
      ArrowUp: () => view.move(0, step), ArrowDown: () => view.move(0, -step),
      "+": closer, "=": closer, "-": farther, 0: fit, "[": () => nudge(-1), "]": () => nudge(1),
      Enter: () => pick(view.partAt([0, 0])), Escape: () => pick(0),
    }[event.key];
    if (!action || ((event.ctrlKey || event.metaKey) && !event.getModifierState("AltGraph"))) return;
    event.preventDefault();
    action();
  };
}

async function start() {
  document.title = `${data.name} – gpuseg`;
  element("name").textContent = element("name").title = data.name;
  element("about").textContent = data.about;
  element("unit").textContent = data.unit;
  element("scene").hidden = !data.whole;
  for (const note of data.notes) added(element("notes"), "p", note);
  if (!data.exact.shell) {
    document.querySelector("input[value=python]").checked = true;
    element("language").querySelector(".tabs").hidden = true;
  }
  const choices = [...document.querySelectorAll("#bands select")], wanted = () => choices.map((list) => list.selectedIndex);
  choices.forEach((list, channel) => {
    for (const name of data.names) added(list, "option", name);
    list.selectedIndex = data.shown[channel];
  });
  element("bands").hidden = data.names.length < 2;

  const scene = await Scene.load(), view = new View(element("map"), scene), slider = element("slider");
  await scene.show(wanted);
  const pick = (part) => {
    showAttributes(scene, (view.picked = part));
    view.drawSoon();
  };
  const recut = () => {
    scene.cut(slider.valueAsNumber);
    showCut(scene, slider.valueAsNumber);
    pick(view.picked);
  };
  slider.max = data.cuts.length - 1;
  Object.assign(slider, { value: data.opening, disabled: false, oninput: recut });
  element("language").onchange = () => showCut(scene, slider.valueAsNumber);
  element("view").onchange = () => {
    view.mode = checked("view");
    view.drawSoon();
  };
  element("bands").onchange = () => scene.show(wanted).then(() => view.drawSoon());
  for (const button of document.querySelectorAll("[data-copies]")) button.onclick = () => copy(button);
  listenToInput(view, pick, (steps) => {
    slider.stepUp(steps);
    recut();
  });
  view.mode = checked("view");
  recut();
  view.resize();
  new ResizeObserver(() => view.resize()).observe(view.canvas);
  element("status").hidden = true;
  return { scene, view };
}

const ready = start();
ready.catch((error) => {
  element("status").textContent = `This page needs a browser from 2023 or later (${error.message}).`;
  throw error;
});
