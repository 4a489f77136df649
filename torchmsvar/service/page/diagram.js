// A route's time-space diagram. Time runs to the right, and the route upwards. A fan is a bus's 90 % interval.

import { clock, link, minutes, svg } from "./parts.js";

const LOAD_COLOURS = ["#7ad151", "#22a884", "#2a788e", "#414487", "#440154"];
const LETTER_WIDTH = 7.2;
const LINE_HEIGHT = 15;
const TOP = 52;

export function diagram(route) {
  const frame = frameOf(route);
  const labels = [];
  const buses = route.forecasts.filter((bus) => bus.passed.length + bus.ahead.length);
  const caption = ["Minutes from now. Fans are 90 % ranges.", "Dashed lines are planned trips."].map((text, row) =>
    svg("text", { x: frame.width / 2, y: frame.bottom + 40 + LINE_HEIGHT * row, "text-anchor": "middle" }, text));
  return svg("svg", { width: frame.width, height: frame.bottom + 62, role: "group", "aria-label": "Time-space diagram" },
    loadKey(route, frame), stopAxis(route, frame), timeAxis(route, frame), buses.map((bus) => line(bus, frame)),
    [...buses].sort((one, other) => other.started - one.started).map((bus) => label(bus, frame, labels)), caption);
}

function frameOf(route) {
  const width = document.getElementById("main").clientWidth;
  const left = width < 500 ? 100 : 210;
  const rise = Math.max(LINE_HEIGHT, Math.min(26, 420 / route.stops.length));
  const bottom = TOP + rise * (route.stops.length - 1);
  const visits = route.forecasts.flatMap((bus) => [...bus.passed, ...bus.ahead]);
  const first = Math.min(-5, ...visits.map((visit) => minutes(visit.arrival, route.at)));
  const last = Math.max(10, ...visits.map((visit) => minutes(visit.arrival_q95 || visit.arrival, route.at)));
  const loads = visits.map((visit) => visit.load).filter((load) => load !== null);
  const mostLoad = loads.length && 5 * Math.ceil(Math.max(1, ...loads) / 5);
  const x = (minute) => left + ((minute - first) / (last - first)) * (width - left - 14);
  const y = (position) => bottom - rise * (position - 1);
  const point = (visit, name = "arrival") => [x(minutes(visit[name] || visit.arrival, route.at)), y(visit.position)];
  return { width, left, bottom, first, last, mostLoad, x, y, point };
}

function timeAxis(route, { width, left, bottom, first, last, x }) {
  const step = [5, 10, 15, 30, 60].find((each) => ((width - left) * each) / (last - first) > 44) || 120;
  const ticks = [];
  for (let minute = Math.ceil(first / step) * step; minute <= last; minute += step) {
    const text = minute ? `${minute > 0 ? "+" : "−"}${Math.abs(minute)}` : route.at ? clock(route.at) : "now";
    ticks.push(
      svg("line", { class: minute ? "grid" : "now", x1: x(minute), x2: x(minute), y1: TOP - 8, y2: bottom + 6 }),
      svg("text", { x: x(minute), y: bottom + 22, "text-anchor": "middle" }, text));
  }
  return ticks;
}

function stopAxis(route, { width, left, y }) {
  const room = Math.floor(left / LETTER_WIDTH);
  const short = (name) => (name.length > room ? `${name.slice(0, room - 1)}…` : name);
  return route.stops.map((stop) => [
    svg("line", { class: "grid", x1: left, x2: width, y1: y(stop.position), y2: y(stop.position) }),
    svg("a", { href: link({ stop_id: stop.stop_id }) }, svg("title", {}, stop.name),
      svg("text", { x: left - 6, y: y(stop.position) + 4, "text-anchor": "end" }, short(stop.name))),
  ]);
}

function loadKey(route, { mostLoad }) {
  if (!mostLoad) return [];
  return [
    svg("text", { x: 0, y: 16 }, `Load, ${route.load_unit}`),
    LOAD_COLOURS.flatMap((fill, index) => [
      svg("rect", { x: 130 + 40 * index, y: 6, width: 40, height: 10, fill }),
      svg("text", { x: 170 + 40 * index, y: 30, "text-anchor": "middle" }, (mostLoad * (index + 1)) / 5),
    ]),
  ];
}

function line(bus, { point, mostLoad }) {
  const path = [...bus.passed, ...bus.ahead];
  const title = svg("title", {}, `Trip ${bus.trip_id}`);
  if (!bus.started) return svg("polyline", { class: "planned", points: path.map((visit) => point(visit)).join(" ") }, title);
  const fan = [...bus.passed.slice(-1), ...bus.ahead];
  const edge = [...fan.map((visit) => point(visit, "arrival_q05")), ...fan.map((visit) => point(visit, "arrival_q95")).reverse()];
  const colour = (load) => (load === null ? "#555" : LOAD_COLOURS[Math.min(4, Math.floor((5 * load) / mostLoad))]);
  const links = path.slice(1).map((visit, index) => svg("polyline", {
    points: `${point(path[index])} ${point(visit)}`,
    stroke: colour(path[index].load),
    "stroke-width": index < bus.passed.length - 1 ? 4 : 2,
    "stroke-linecap": "round",
  }));
  return svg("g", {}, title, svg("polygon", { class: "fan", points: edge.join(" ") }), links);
}

// Where the bus is, or else at the nearest point of its line that the labels so far leave free.
function label(bus, { point, left, width }, taken) {
  const text = bus.started ? bus.vehicle_label || bus.trip_id : clock(bus.ahead[0].arrival);
  const half = (text.length * LETTER_WIDTH) / 2 + 2;
  const places = [...bus.passed.slice(-1), ...bus.ahead, ...bus.passed.slice(0, -1).reverse()]
    .map((visit) => point(visit))
    .map(([x, y]) => ({ x: Math.min(Math.max(x, left + half), width - half), y, half }));
  const isFree = (place) =>
    taken.every((other) => Math.abs(other.y - place.y) >= LINE_HEIGHT || Math.abs(other.x - place.x) >= other.half + half);
  const place = places.find(isFree) || places[0];
  taken.push(place);
  return svg("text", { class: bus.started ? "label" : "label plan", x: place.x, y: place.y + 4 }, text);
}
