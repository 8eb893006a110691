// Correcting the scenes of `invrec find --report`, and saving them as COCO. Boxes are in the pixels of their image.
"use strict";

const {keys, labels, images} = JSON.parse(document.getElementById("review").textContent);
const SVG = "http://www.w3.org/2000/svg";
const LEAST_DRAG = 5; // pixels on the screen; anything shorter is a click
const DOUBLE_CLICK = 600; // milliseconds within which a second press at the same place belongs to the first
const MOST_LISTED = 500; // classes
const ARROWS = {arrowleft: [-1, 0], arrowright: [1, 0], arrowup: [0, -1], arrowdown: [0, 1]};
const CORNERS = [[0, 1], [2, 1], [2, 3], [0, 3]]; // as positions in a box
const dialog = document.getElementById("classes");
let lastLabel = labels[0];
let lastInDialog = null;
let canStore = true;

// Control characters could hide or reorder text.
const printable = text => text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, c => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

const areaOf = ([left, top, right, bottom]) => (right - left) * (bottom - top);
const apart = (first, second) => Math.hypot(first.clientX - second.clientX, first.clientY - second.clientY);
const element = tag => document.createElementNS(SVG, tag);

function setAttributes(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
}

// Moving a node takes its focus away, so nodes that are in order stay.
function arrange(parent, nodes) {
  const focused = document.activeElement;
  if (nodes.some((node, number) => parent.children[number] !== node)) parent.append(...nodes);
  if (nodes.includes(focused)) focused.focus({preventScroll: true});
}

class Scene {
  constructor(article, image, key) {
    Object.assign(this, {article, image, key, history: []});
    this.svg = article.querySelector("svg");
    [this.outlines, this.names] = this.svg.querySelectorAll(".outlines, .names");
    this.box = article.querySelector("input");
    this.scale = this.svg.viewBox.baseVal.width / image.width;
    this.marks = [...this.outlines.children].map((node, number) => {
      const [given, name] = [JSON.parse(node.dataset.mark), this.names.children[number]];
      return this.linked({...given, node, name, given: given.label, caption: name.textContent, accepted: node.matches(".found")});
    });
    this.box.addEventListener("change", () => this.changed());
    this.svg.addEventListener("pointerdown", event => event.button === 0 && this.press(event));
    article.addEventListener("click", ({target}) => target.dataset.key && this.command(target.dataset.key));
    this.box.checked = false;
    this.load(stored(key) ?? this.state());
  }

  state() {
    return JSON.stringify({reviewed: this.box.checked, marks: this.marks.map(({box, label, accepted}) => ({box, label, accepted}))});
  }

  load(state) {
    const {reviewed, marks} = JSON.parse((this.saved = state));
    for (const mark of this.marks.filter(each => each.isAdded)) this.remove(mark);
    marks.forEach((mark, number) => Object.assign(this.marks[number] ?? this.add(), mark));
    this.box.checked = reviewed;
    this.draw();
  }

  changed() {
    if (this.state() !== this.saved) this.history.push(this.saved);
    store(this.key, (this.saved = this.state()));
    this.draw();
  }

  undo() {
    this.load(this.history.pop() ?? this.saved);
    this.changed();
  }

  // Pointing at a name shows whose it is.
  linked(mark) {
    mark.name.onpointerenter = mark.name.onpointerleave = ({type}) => mark.node.classList.toggle("named", type === "pointerenter");
    return mark;
  }

  add(box, label) {
    const node = element("g");
    node.append(...["title", "path", ...CORNERS.map(() => "circle")].map(element));
    this.marks.push(this.linked({node, name: element("text"), box, label, accepted: true, isAdded: true}));
    return this.marks.at(-1);
  }

  remove(mark) {
    if (mark.node === document.activeElement) this.article.focus({preventScroll: true});
    mark.node.remove();
    mark.name.remove();
    this.marks.splice(this.marks.indexOf(mark), 1);
  }

  draw() {
    for (const {node, name, box, label, given, caption, accepted, isAdded, why} of this.marks) {
      const [title, path, ...handles] = node.children;
      const kind = accepted ? "found" : "rejected";
      name.textContent = label === given ? caption : printable(label);
      title.textContent = accepted || !why ? name.textContent : `${name.textContent}: ${why}`;
      setAttributes(node, {class: isAdded ? `${kind} added` : kind, tabindex: 0, role: "checkbox", "aria-checked": accepted});
      setAttributes(name, {class: kind});
      if (isAdded) {
        const sides = box.map(value => value * this.scale);
        const [left, top, right, bottom] = sides;
        setAttributes(path, {d: `M${left},${top}H${right}V${bottom}H${left}Z`});
        setAttributes(name, {x: left + 6, y: top, dy: top > 16 ? "-0.3em" : "1em"});
        handles.forEach((handle, number) => setAttributes(handle, {class: "handle", r: 5, cx: sides[CORNERS[number][0]], cy: sides[CORNERS[number][1]]}));
      }
    }
    // A small mark can be reached within a large one, and the name of an answer over that of a rejected candidate.
    arrange(this.outlines, [...this.marks].sort((first, second) => areaOf(second.box) - areaOf(first.box)).map(mark => mark.node));
    arrange(this.names, [...this.marks].sort((first, second) => first.accepted - second.accepted).map(mark => mark.name));
    this.article.classList.toggle("reviewed", this.box.checked);
    const line = (textContent, className) => Object.assign(document.createElement("p"), {textContent, className});
    const named = mark => mark.name.textContent;
    const reason = mark => `Turned down: ${named(mark)}, because ${mark.why ?? "you rejected it"}.`;
    this.article.querySelector(".lists").replaceChildren(
      line(`Found: ${this.marks.filter(mark => mark.accepted).map(named).join(", ") || "nothing"}`, ""),
      ...this.marks.filter(mark => !mark.accepted).map(mark => line(reason(mark), "soft")),
    );
  }

  toggle(mark) {
    if (mark.isAdded) this.remove(mark);
    else mark.accepted = !mark.accepted;
    this.changed();
  }

  async rename(mark, isNew = false) {
    this.draw();
    const label = labels.length > 1 ? await chooseLabel(this, mark, isNew) : labels[0];
    if (label === null) return this.load(this.saved);
    Object.assign(mark, {label: (lastLabel = label), accepted: true});
    this.changed();
    mark.node.focus({preventScroll: true});
  }

  place({clientX, clientY}) {
    const {left, top, width, height} = this.svg.getBoundingClientRect();
    return [clamp((clientX - left) / width, 0, 1) * this.image.width, clamp((clientY - top) / height, 0, 1) * this.image.height];
  }

  press(down) {
    if (lastInDialog && down.timeStamp - lastInDialog.timeStamp < DOUBLE_CLICK && apart(down, lastInDialog) < LEAST_DRAG) return;
    const clicked = this.marks.find(mark => mark.name === down.target || mark.node.contains(down.target));
    const held = clicked?.isAdded && clicked.name !== down.target ? clicked : null;
    const corner = held && CORNERS[[...held.node.querySelectorAll("circle")].indexOf(down.target)];
    const [start, before] = [this.place(down), held?.box];
    const [x, y] = corner ? [before[2 - corner[0]], before[4 - corner[1]]] : start;
    const listening = new AbortController();
    const listen = (name, action) => window.addEventListener(name, action, {signal: listening.signal});
    let dragged = null;
    listen("pointermove", move => {
      if (!dragged && apart(move, down) < LEAST_DRAG) return;
      const [u, v] = this.place(move);
      dragged ??= held ?? this.add([], lastLabel);
      dragged.box = held && !corner ? this.moved(before, u - x, v - y) : [Math.min(x, u), Math.min(y, v), Math.max(x, u), Math.max(y, v)];
      this.draw();
    });
    const release = ({type}) => {
      listening.abort();
      if (type !== "pointerup" || (dragged && !hasArea(dragged.box))) this.load(this.saved);
      else if (dragged) held ? this.changed() : this.rename(dragged, true);
      else if (held) held.node.focus({preventScroll: true});
      else if (clicked) clicked.name === down.target ? this.rename(clicked) : this.toggle(clicked);
    };
    listen("pointerup", release);
    listen("pointercancel", release);
  }

  moved([left, top, right, bottom], across, down) {
    const [x, y] = [clamp(across, -left, this.image.width - right), clamp(down, -top, this.image.height - bottom)];
    return [left + x, top + y, right + x, bottom + y];
  }

  nudge(mark, direction, {shiftKey, altKey}) {
    const {width, height} = this.image;
    const [across, down] = direction.map(each => each * (altKey ? 1 : Math.max(width, height) / 100));
    const [left, top, right, bottom] = mark.box;
    mark.box = shiftKey ? [left, top, clamp(right + across, left + 2, width), clamp(bottom + down, top + 2, height)] : this.moved(mark.box, across, down);
    this.changed();
  }

  // A zoom of 1 fits the window, and 0 closes it.
  enlarge(zoom) {
    const frame = this.article.querySelector(".window");
    const middle = [(frame.scrollLeft + frame.clientWidth / 2) / frame.scrollWidth, (frame.scrollTop + frame.clientHeight / 2) / frame.scrollHeight];
    this.article.classList.toggle("large", (this.zoom = zoom) > 0);
    // What lies behind an enlarged scene takes neither the focus nor a key.
    for (const other of document.querySelectorAll("body > :not(.cases, dialog), article")) other.inert = zoom > 0 && other !== this.article;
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
    else if (name === "r") this.box.click();
    else if (name === "u") this.undo();
    else if (name === "s") save();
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
function chooseLabel(scene, mark, isNew) {
  const [caption, view, picture, outline, filter, list] = dialog.querySelectorAll("p, svg, image, path, input, select");
  const [left, top, right, bottom] = mark.box.map(value => value * scene.scale);
  const [margin, {width, height}, current] = [Math.max(right - left, bottom - top) / 4, scene.svg.viewBox.baseVal, mark.label];
  caption.textContent = isNew ? "The class of the new box:" : `Change the class of this ${printable(current)}:`;
  setAttributes(view, {viewBox: [left - margin, top - margin, right - left + 2 * margin, bottom - top + 2 * margin].join(" ")});
  setAttributes(picture, {href: scene.article.querySelector("img").src, width, height});
  setAttributes(outline, {d: mark.node.querySelector("path").getAttribute("d")});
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

function stored(key) {
  try {
    return localStorage.getItem(key);
  } catch {
    canStore = false;
    return null;
  }
}

function store(key, state) {
  try {
    localStorage.setItem(key, state);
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

const scenes = [...document.querySelectorAll("article")].map((article, number) => new Scene(article, images[number], keys[number]));
showStatus();
document.getElementById("save").addEventListener("click", save);
dialog.addEventListener("pointerdown", event => (lastInDialog = event));
// Another tab has changed a scene.
window.addEventListener("storage", ({key, newValue}) => {
  if (newValue) scenes.find(scene => scene.key === key)?.load(newValue);
  showStatus();
});
document.addEventListener("keydown", event => {
  const isUndo = (event.ctrlKey || event.metaKey) && event.key === "z";
  if (dialog.open || ((event.ctrlKey || event.metaKey) && !isUndo)) return;
  const name = isUndo ? "u" : event.key.toLowerCase();
  const scene = scenes.find(each => each.zoom) ?? scenes.find(each => each.article.contains(document.activeElement));
  if (scene?.command(name, event)) event.preventDefault();
  else if (name === "s") save();
  else if (!scene && name === "j") scenes[0].article.focus();
});
