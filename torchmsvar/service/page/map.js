// The buses on the timetable's shapes. There are no tiles, so it needs no other server.

import { counted, heard, html, lateness, paragraph, punctuality, quiet, read, routeAddress, svg } from "./parts.js";

const SHAPES_MS = 600000;
const MARGIN = 24;
const MOST_LABELS = 150;
const KEY = { "early": "Over 1 min early", "on-time": "On time", "late": "Over 5 min late", "unknown": "Not known" };
const ARROWS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };

let shapes = { list: [], read: -Infinity };
let current = { name: null, map: null };

export async function mapPage(_, health) {
  const buses = await read("buses");
  const map = await mapOf("network", () => true, 0.72 * innerHeight);
  if (!map) return ["Map", paragraph("The map is drawn from the timetable. Start the server with --gtfs.")];
  map.show(buses, (bus) => bus.route_name, health.now);
  return ["Map", paragraph(quiet(`${counted(buses.length, "bus", "buses")}. Choose one to see its route.`)), map.element];
}

export async function routeMap(route) {
  const isOwn = (shape) => shape.route_id === route.route_id && shape.direction_id === route.direction_id;
  const map = await mapOf(routeAddress(route), isOwn, 340);
  map?.show(route.forecasts, (bus) => bus.vehicle_label, route.at);
  return map ? map.element : html("div");
}

// The same one from one refresh to the next, so that it stays where it was put.
async function mapOf(name, isShown, height) {
  if (performance.now() > shapes.read + SHAPES_MS) shapes = { list: await read("shapes"), read: performance.now() };
  const width = document.getElementById("main").clientWidth;
  const lines = shapes.list.filter(isShown).map((shape) => shape.points);
  const key = `${name} ${width} ${lines.length}`;
  if (current.name !== key) current = { name: key, map: lines.length ? new BusMap(lines, width, height) : null };
  return current.map;
}

class BusMap {
  constructor(lines, width, height) {
    [this.width, this.height, this.marks] = [width, height, []];
    [this.origin] = lines[0];
    const paths = lines.map((points) => points.map((point) => this.flat(point)));
    this.corners = [Math.min, Math.max].map((pick) =>
      [0, 1].map((axis) => paths.flat().reduce((best, point) => pick(best, point[axis]), paths[0][0][axis])));
    this.roads = svg("path", { class: "roads", d: paths.map((path) => `M${path.join(" ")}`).join("") });
    this.buses = svg("g");
    this.picture = svg("svg", { width, height, tabindex: 0, role: "group", "aria-label": "Map. The arrow keys move it." },
      this.roads, this.buses);
    const button = (text, name, act) => {
      const node = html("button", { type: "button", "aria-label": name }, text);
      node.addEventListener("click", act);
      return node;
    };
    this.element = html("div", { class: "map" }, this.picture,
      html("div", { class: "zoom" }, button("+", "Zoom in", () => this.zoom(2)), button("−", "Zoom out", () => this.zoom(0.5)),
        button("All", "Show all", () => this.fit())),
      html("p", { class: "key" }, Object.entries(KEY).map(([kind, text]) => html("span", { class: kind }, `● ${text}`))));
    this.listen();
    this.fit();
  }

  // In metres east and south of the origin.
  flat([latitude, longitude]) {
    const [north, east] = [latitude - this.origin[0], ((longitude - this.origin[1] + 540) % 360) - 180];
    return [Math.round(111320 * east * Math.cos((this.origin[0] * Math.PI) / 180)), Math.round(-111320 * north)];
  }

  show(buses, nameOf, now) {
    this.marks = buses.filter((bus) => bus.latitude !== null).map((bus) => {
      const facts = [lateness(bus), heard(bus, now)].filter(Boolean).map((node) => node.textContent);
      const title = [`Bus ${bus.vehicle_label}`, `${bus.route_name} to ${bus.headsign}`, ...facts].join(", ");
      const node = svg("a", { href: routeAddress(bus, { bus: bus.vehicle_id }), class: `bus ${punctuality(bus)}`, tabindex: -1 },
        svg("title", {}, title), svg("circle", { r: 5 }), svg("text", { x: 8, y: 4 }, nameOf(bus)));
      return { node, place: this.flat([bus.latitude, bus.longitude]) };
    });
    this.buses.replaceChildren(...this.marks.map((mark) => mark.node));
    this.draw();
  }

  fit() {
    const [[west, north], [east, south]] = this.corners;
    this.scale = Math.min((this.width - 2 * MARGIN) / (east - west + 1), (this.height - 2 * MARGIN) / (south - north + 1));
    this.shift = [(this.width - this.scale * (west + east)) / 2, (this.height - this.scale * (north + south)) / 2];
    this.draw();
  }

  zoom(factor, about = [this.width / 2, this.height / 2]) {
    this.scale *= factor;
    this.shift = this.shift.map((each, axis) => about[axis] + factor * (each - about[axis]));
    this.draw();
  }

  move(by) {
    this.shift = this.shift.map((each, axis) => each + by[axis]);
    this.draw();
  }

  draw() {
    this.roads.setAttribute("transform", `translate(${this.shift}) scale(${this.scale})`);
    let inView = 0;
    for (const { node, place } of this.marks) {
      const [x, y] = place.map((each, axis) => this.shift[axis] + this.scale * each);
      node.setAttribute("transform", `translate(${x},${y})`);
      inView += x > 0 && x < this.width && y > 0 && y < this.height;
    }
    this.buses.classList.toggle("crowd", inView > (MOST_LABELS * this.width) / 1000);
  }

  listen() {
    const fingers = new Map();
    const on = (name, act) => this.picture.addEventListener(name, act, { passive: false });
    const placeOf = (event) => {
      const box = this.picture.getBoundingClientRect();
      return [event.clientX - box.left, event.clientY - box.top];
    };
    const apart = (one, other) => Math.hypot(one[0] - other[0], one[1] - other[1]);
    on("pointerdown", (event) => fingers.set(event.pointerId, placeOf(event)));
    on("pointermove", (event) => {
      const [from, to] = [fingers.get(event.pointerId), placeOf(event)];
      if (!from) return;
      const other = [...fingers.values()].find((each) => each !== from);
      if (other) this.zoom(apart(to, other) / apart(from, other) || 1, other);
      else this.move([to[0] - from[0], to[1] - from[1]]);
      fingers.set(event.pointerId, to);
    });
    for (const name of ["pointerup", "pointercancel", "pointerleave"]) on(name, (event) => fingers.delete(event.pointerId));
    on("wheel", (event) => {
      if (!event.ctrlKey && document.activeElement !== this.picture) return; // Or the page could not be scrolled past it.
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, placeOf(event));
    });
    on("keydown", (event) => {
      if (!ARROWS[event.key]) return;
      event.preventDefault();
      this.move(ARROWS[event.key]);
    });
  }
}
