// What the pages are made of. Users' text only ever becomes a text node.

// Agencies count a bus as on time from one minute early to five minutes late.
const EARLY_SECONDS = -60;
const LATE_SECONDS = 300;
const LONG_SILENCE_SECONDS = 120;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(2));
  return node;
}
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const quiet = (...text) => html("span", { class: "quiet" }, text);
export const trouble = (...text) => html("span", { class: "trouble" }, text);
export const paragraph = (...text) => html("p", {}, text);
export const heading = (text) => html("h2", {}, text);

// A column with nothing in it is left out. On a phone, each row of a table of cards is a block of its own.
export function table(headers, rows, kind = "") {
  const used = headers.map((_, column) => column).filter((column) => rows.some((cells) => cells[column] !== ""));
  return html("table", { class: kind },
    html("thead", {}, html("tr", {}, used.map((column) => html("th", { scope: "col" }, headers[column])))),
    html("tbody", {}, rows.map((cells) =>
      html("tr", {}, used.map((column) => html("td", { "data-header": headers[column] }, cells[column]))))));
}

export async function read(path) {
  const answer = await fetch(path, { signal: AbortSignal.timeout(10000) });
  const body = await answer.json();
  if (!answer.ok) throw new Error(body.detail);
  return body;
}

export const link = (query) => `#${new URLSearchParams(query)}`;
export const stopLink = ({ stop_id, name }) => html("a", { href: link({ stop_id }) }, name);
export const routeAddress = ({ route_id, direction_id }, more = {}) => link({ route_id, direction_id, ...more });
export const routeLink = (route) => html("a", { href: routeAddress(route), class: "route" },
  route.route_name && html("span", { class: "badge" }, route.route_name), route.headsign && ` to ${route.headsign}`);

export const clock = (time) => time.slice(11, 16); // As the agency's clock has it, wherever the browser is.
export const minutes = (time, now) => (Date.parse(time) - Date.parse(now)) / 60000;
export const counted = (count, one, many) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
export const percent = (share) => (share === null ? "" : `${Math.round(100 * share)} %`);
const STATUS_WORDS = {
  EMPTY: "Empty", MANY_SEATS_AVAILABLE: "Many seats", FEW_SEATS_AVAILABLE: "Few seats", STANDING_ROOM_ONLY: "Standing room",
  CRUSHED_STANDING_ROOM_ONLY: "Crushed", FULL: "Full", NOT_ACCEPTING_PASSENGERS: "Takes nobody on",
};

// A level's number says no more than its status.
function loadWords(status, amount, unit) {
  const number = amount === null || unit === "occupancy levels" ? "" : `${amount} ${unit}`;
  return [STATUS_WORDS[status] ?? "", STATUS_WORDS[status] && number ? quiet(` ${number}`) : number];
}

export function forecastLoad({ load, load_q05, load_q95, occupancy_status }, unit) {
  const amount = load === null ? null : `${Math.round(load)} (${Math.round(load_q05)}–${Math.round(load_q95)})`;
  return loadWords(occupancy_status, amount, unit);
}

export const measuredLoad = ({ measured_status, measured_load, load_unit }) =>
  loadWords(measured_status, measured_load === null ? null : Math.round(measured_load), load_unit);
export const span = (seconds) => (seconds < 90 ? `${Math.round(seconds)} s` : `${Math.round(seconds / 60)} min`);

export function punctuality(bus) {
  if (bus.late_seconds === null) return "unknown";
  return bus.late_seconds < EARLY_SECONDS ? "early" : bus.late_seconds > LATE_SECONDS ? "late" : "on-time";
}

export function lateness(bus) {
  if (bus.late_seconds === null) return "";
  const late = Math.round(bus.late_seconds / 60);
  const text = late ? `${Math.abs(late)} min ${late > 0 ? "late" : "early"}` : "On time";
  return html("span", {}, html("span", { class: punctuality(bus) }, text), bus.late_at && quiet(` at ${bus.late_at}`));
}

export function heard(bus, now) {
  if (bus.last_heard === null) return "";
  const seconds = Math.max(0, -60 * minutes(bus.last_heard, now));
  return (seconds > LONG_SILENCE_SECONDS ? trouble : quiet)(`${span(seconds)} ago`);
}
