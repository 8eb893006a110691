// Correcting the scenes of `invrec find --report`, and saving them as COCO. Boxes are in the pixels of their image.
"use strict";

const {key, labels, images} = JSON.parse(document.getElementById("review").textContent);
const SVG = "http://www.w3.org/2000/svg";
const LEAST_DRAG = 5; // pixels on the screen; anything shorter is a click
const MOST_LISTED = 500; // classes
const ARROWS = {arrowleft: [-1, 0], arrowright: [1, 0], arrowup: [0, -1], arrowdown: [0, 1]};
const dialog = document.getElementById("classes");
let lastLabel = labels[0];
let canStore = true;

// Control characters could hide or reorder text.
const printable = text => text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, c => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

class Scene {
  constructor(article, image, stored) {
    this.article = article;
    this.image = image;
    this.svg = article.querySelector("svg");
    this.box = article.querySelector("input");
    this.scale = this.svg.viewBox.baseVal.width / image.width;
    this.marks = [...this.svg.querySelectorAll("g")].map((node, number) => {
      const given = JSON.parse(node.dataset.mark);
      const own = {node, given: given.label, caption: node.lastChild.textContent, accepted: node.matches(".found")};
      return {...given, ...own, ...stored?.marks[number]};
    });
    for (const mark of stored?.marks.slice(this.marks.length) ?? []) this.add(mark.box, mark.label);
    this.box.checked = stored?.reviewed ?? false;
    this.box.addEventListener("change", () => this.changed(this.box.checked));
    this.svg.addEventListener("pointerdown", event => event.button === 0 && this.press(event));
    article.addEventListener("click", ({target}) => target.dataset.key && this.command(target.dataset.key));
    this.draw();
  }

  add(box, label) {
    const node = this.svg.appendChild(document.createElementNS(SVG, "g"));
    node.append(...["title", "path", "text"].map(tag => document.createElementNS(SVG, tag)));
    this.marks.push({node, box, label, accepted: true, isAdded: true});
    return this.marks.at(-1);
  }

  remove(mark) {
    mark.node.remove();
    this.marks.splice(this.marks.indexOf(mark), 1);
    this.article.focus({preventScroll: true});
  }

  draw() {
    for (const {node, box, label, given, caption, accepted, isAdded, why} of this.marks) {
      const [title, path, text] = node.children;
      text.textContent = label === given ? caption : printable(label);
      title.textContent = accepted || !why ? text.textContent : `${text.textContent}: ${why}`;
      const attributes = {class: accepted ? "found" : "rejected", tabindex: 0, role: "checkbox", "aria-checked": accepted};
      for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
      if (isAdded) {
        const [left, top, right, bottom] = box.map(value => value * this.scale);
        path.setAttribute("d", `M${left},${top}H${right}V${bottom}H${left}Z`);
        for (const [name, value] of Object.entries({x: left, y: top, dy: top > 16 ? "-0.3em" : "1em"})) text.setAttribute(name, value);
      }
    }
    this.article.classList.toggle("reviewed", this.box.checked);
    const line = (textContent, className) => Object.assign(document.createElement("p"), {textContent, className});
    const named = mark => mark.node.lastChild.textContent;
    const reason = mark => `Turned down: ${named(mark)}, because ${mark.why ?? "you rejected it"}.`;
    this.article.querySelector(".lists").replaceChildren(
      line(`Found: ${this.marks.filter(mark => mark.accepted).map(named).join(", ") || "nothing"}`, ""),
      ...this.marks.filter(mark => !mark.accepted).map(mark => line(reason(mark), "soft")),
    );
  }

  changed(isReviewed = true) {
    this.box.checked = isReviewed;
    this.draw();
    store();
  }

  toggle(mark) {
    if (mark.isAdded) this.remove(mark);
    else mark.accepted = !mark.accepted;
    this.changed();
  }

  async rename(mark, isNew = false) {
    const label = labels.length > 1 ? await chooseLabel(mark.label) : labels[0];
    if (label === null && isNew) this.remove(mark);
    if (label === null) return this.draw();
    Object.assign(mark, {label: (lastLabel = label), accepted: true});
    this.changed();
    mark.node.focus({preventScroll: true});
  }

  place({clientX, clientY}) {
    const {left, top, width, height} = this.svg.getBoundingClientRect();
    return [clamp((clientX - left) / width, 0, 1) * this.image.width, clamp((clientY - top) / height, 0, 1) * this.image.height];
  }

  press(down) {
    const [x, y] = this.place(down);
    const clicked = this.marks.find(mark => mark.node.contains(down.target));
    const listening = new AbortController();
    const listen = (name, action) => window.addEventListener(name, action, {signal: listening.signal});
    let drawn = null;
    listen("pointermove", move => {
      if (!drawn && Math.hypot(move.clientX - down.clientX, move.clientY - down.clientY) < LEAST_DRAG) return;
      const [u, v] = this.place(move);
      drawn ??= this.add([], lastLabel);
      drawn.box = [Math.min(x, u), Math.min(y, v), Math.max(x, u), Math.max(y, v)];
      this.draw();
    });
    const release = ({type}) => {
      listening.abort();
      if (drawn && (type !== "pointerup" || !hasArea(drawn.box))) return this.remove(drawn), this.draw();
      if (drawn) this.rename(drawn, true);
      else if (clicked && type === "pointerup") down.target.matches("text") ? this.rename(clicked) : this.toggle(clicked);
    };
    listen("pointerup", release);
    listen("pointercancel", release);
  }

  nudge(mark, [across, down], {shiftKey, altKey}) {
    const {width, height} = this.image;
    const step = altKey ? 1 : Math.max(width, height) / 100;
    const [left, top, right, bottom] = mark.box;
    const x = clamp(across * step, shiftKey ? left - right + 2 : -left, width - right);
    const y = clamp(down * step, shiftKey ? top - bottom + 2 : -top, height - bottom);
    mark.box = [left + x * !shiftKey, top + y * !shiftKey, right + x, bottom + y];
    this.changed();
  }

  // A zoom of 1 fits the window, and 0 closes it.
  enlarge(zoom) {
    const frame = this.article.querySelector(".window");
    const middle = [(frame.scrollLeft + frame.clientWidth / 2) / frame.scrollWidth, (frame.scrollTop + frame.clientHeight / 2) / frame.scrollHeight];
    this.article.classList.toggle("large", (this.zoom = zoom) > 0);
    const width = zoom * Math.min(frame.clientWidth, ((frame.clientHeight - 8) * this.image.width) / this.image.height);
    frame.firstChild.style = zoom ? `width: ${width}px; --zoom: ${width / this.svg.viewBox.baseVal.width}` : "";
    frame.scrollTo(middle[0] * frame.scrollWidth - frame.clientWidth / 2, middle[1] * frame.scrollHeight - frame.clientHeight / 2);
    this.article.focus();
  }

  // Returns whether the key meant anything.
  command(name, event) {
    const mark = this.marks.find(each => each.node === document.activeElement);
    const {width, height} = this.image;
    const next = scenes[scenes.indexOf(this) + ({j: 1, k: -1}[name] ?? Infinity)];
    if (mark && [" ", "enter"].includes(name)) this.toggle(mark);
    else if (mark?.accepted && ["delete", "backspace"].includes(name)) this.toggle(mark);
    else if (mark && name === "c") this.rename(mark);
    else if (mark?.isAdded && name in ARROWS) this.nudge(mark, ARROWS[name], event);
    else if (name === "n") this.rename(this.add([0.4 * width, 0.4 * height, 0.6 * width, 0.6 * height], lastLabel), true);
    else if (name === "r") this.changed(!this.box.checked);
    else if (name === "e" || (name === "escape" && this.zoom)) this.enlarge(this.zoom ? 0 : 1);
    else if (this.zoom && ["+", "=", "-"].includes(name)) this.enlarge(clamp(this.zoom * (name === "-" ? 2 / 3 : 1.5), 1, 16));
    else if (next) {
      const wasLarge = this.zoom > 0;
      this.enlarge(0);
      next.enlarge(wasLarge ? 1 : 0);
    } else return false;
    return true;
  }
}

const hasArea = ([left, top, right, bottom]) => right - left >= 1 && bottom - top >= 1;

// Resolves to a label, or to null if the choice is cancelled.
function chooseLabel(current) {
  const [filter, list] = dialog.querySelectorAll("input, select");
  filter.oninput = () => {
    const typed = filter.value.toLowerCase();
    const numbers = [...labels.keys()].filter(number => labels[number].toLowerCase().includes(typed));
    list.replaceChildren(...numbers.slice(0, MOST_LISTED).map(number => new Option(printable(labels[number]), number)));
    list.value = labels.findIndex(label => (typed ? label.toLowerCase() === typed : label === current));
    list.selectedIndex = Math.max(list.selectedIndex, 0);
  };
  filter.onkeydown = event => {
    const step = ARROWS[event.key.toLowerCase()]?.[1];
    if (step) list.selectedIndex = clamp(list.selectedIndex + step, 0, list.length - 1);
  };
  list.onclick = ({target}) => target.matches("option") && dialog.close("chosen");
  filter.value = dialog.returnValue = "";
  filter.oninput();
  dialog.showModal();
  return new Promise(resolve => (dialog.onclose = () => resolve(dialog.returnValue && list.value ? labels[list.value] : null)));
}

function restore() {
  try {
    return JSON.parse(localStorage.getItem(key)) ?? [];
  } catch {
    canStore = false;
    return [];
  }
}

function store() {
  const plain = ({box, label, accepted}) => ({box, label, accepted});
  try {
    localStorage.setItem(key, JSON.stringify(scenes.map(scene => ({reviewed: scene.box.checked, marks: scene.marks.map(plain)}))));
  } catch {
    canStore = false;
  }
  showStatus();
}

function showStatus() {
  const count = scenes.filter(scene => scene.box.checked).length;
  const warning = canStore ? "" : " This browser keeps nothing, so save before you reload.";
  document.getElementById("status").textContent = `${count} of ${scenes.length} scenes reviewed.${warning}`;
  document.getElementById("save").disabled = !count;
}

function save() {
  const reviewed = scenes.filter(scene => scene.box.checked);
  const marks = reviewed.flatMap((scene, number) => scene.marks.filter(mark => mark.accepted && hasArea(mark.box)).map(mark => [number, mark]));
  const used = [...new Set(marks.map(([, mark]) => mark.label))];
  const coco = {
    images: reviewed.map((scene, number) => ({id: number + 1, ...scene.image})),
    categories: used.map((name, number) => ({id: number + 1, name})),
    annotations: marks.map(([image, {label, box: [left, top, right, bottom]}], number) => ({
      id: number + 1,
      image_id: image + 1,
      category_id: used.indexOf(label) + 1,
      bbox: [left, top, right - left, bottom - top],
      area: (right - left) * (bottom - top),
      iscrowd: 0,
    })),
  };
  const href = URL.createObjectURL(new Blob([JSON.stringify(coco)], {type: "application/json"}));
  if (reviewed.length) Object.assign(document.createElement("a"), {href, download: "reviewed.json"}).click();
}

const stored = restore();
const scenes = [...document.querySelectorAll("article")].map((article, number) => new Scene(article, images[number], stored[number]));
showStatus();
document.getElementById("save").addEventListener("click", save);
document.addEventListener("keydown", event => {
  if (dialog.open || event.ctrlKey || event.metaKey) return;
  const name = event.key.toLowerCase();
  const scene = scenes.find(each => each.zoom || each.article.contains(document.activeElement));
  if (name === "s") save();
  else if (!scene && name === "j") scenes[0].article.focus();
  else if (scene?.command(name, event)) event.preventDefault();
});
