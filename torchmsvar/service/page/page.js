// The control room's page. Users' text only ever becomes a text node.
"use strict";

const REFRESH_MS = 3000;
const LOAD_COLOURS = ["#7ad151", "#22a884", "#2a788e", "#414487", "#440154"];

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(2));
  return node;
}
const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const table = (headers, rows) => html("table", {},
  html("tr", {}, headers.map((text) => html("th", { scope: "col" }, text))),
  rows.map((cells) => html("tr", {}, cells.map((cell) => html("td", {}, cell)))));

const link = (query) => `#${new URLSearchParams(query)}`;
const routeName = (route) => (route.route_id || "Route") + (route.direction_id && `, direction ${route.direction_id}`);
const routeLink = ({ route_id, direction_id }) =>
  html("a", { href: link({ route_id, direction_id }) }, routeName({ route_id, direction_id }));
const clock = (time) => time.slice(11, 16); // As the agency's clock has it, wherever the browser is.
const minutes = (time, now) => (Date.parse(time) - Date.parse(now)) / 60000;
const chance = (p) => (p === null ? "" : html("span", { class: p > 0.5 ? "trouble" : "" }, `${Math.round(100 * p)} %`));
const load = (visit) =>
  visit.load === null ? "" : `${Math.round(visit.load)} (${Math.round(visit.load_q05)}–${Math.round(visit.load_q95)})`;

function routesPage(routes) {
  const state = (route) => route.troubles.length
    ? html("span", { class: "trouble" }, route.troubles.join("; "))
    : html("span", { class: "quiet" }, route.buses ? "Running well" : "No bus on the road");
  return ["Routes", table(["Route", "Buses", "State"], routes.map((each) => [routeLink(each), each.buses, state(each)]))];
}

function routePage(route) {
  const stopLink = (visit) => {
    const stop = route.stops[visit.position - 1];
    return html("a", { href: link({ stop_id: stop.stop_id }) }, stop.name);
  };
  const rows = route.forecasts.filter((bus) => bus.ahead.length).map((bus) => {
    const [next, last] = [bus.ahead[0], bus.ahead.at(-1)];
    const crowding = bus.ahead.map((visit) => visit.crowding_probability).filter((p) => p !== null);
    return [
      bus.trip_id + (bus.in_doubt ? " (silent)" : bus.started ? "" : " (planned)"),
      [stopLink(next), ` ${clock(next.arrival_shown)}`], load(next), `${clock(last.arrival_q05)}–${clock(last.arrival_q95)}`,
      chance(bus.bunching_probability), chance(crowding.length ? Math.max(...crowding) : null),
    ];
  });
  return [
    `Route ${routeName(route)}`,
    html("p", { class: route.troubles.length ? "trouble" : "quiet" }, route.troubles.join("; ") || `Buses: ${route.buses}`),
    diagram(route),
    table(["Trip", "Next stop", "Load", "Ends", "Bunching", "Crowding"], rows),
  ];
}

// Time runs to the right, and the route upwards. A fan is a bus's 90 % interval.
function diagram(route) {
  const width = document.getElementById("main").clientWidth;
  const [left, top, rise] = [width < 500 ? 84 : 170, 48, Math.max(15, Math.min(26, 420 / route.stops.length))];
  const bottom = top + rise * (route.stops.length - 1);
  const visits = route.forecasts.flatMap((bus) => [...bus.passed, ...bus.ahead]);
  const first = Math.min(-5, ...visits.map((visit) => minutes(visit.arrival, route.at)));
  const last = Math.max(10, ...visits.map((visit) => minutes(visit.arrival_q95 || visit.arrival, route.at)));
  const most = 5 * Math.ceil(Math.max(1, ...visits.map((visit) => visit.load || 0)) / 5);
  const x = (minute) => left + ((minute - first) / (last - first)) * (width - left - 14);
  const y = (position) => bottom - rise * (position - 1);
  const point = (visit, name) => `${x(minutes(visit[name] || visit.arrival, route.at))},${y(visit.position)}`;
  const colour = (value) => (value === null ? "#8c8c8c" : LOAD_COLOURS[Math.min(4, Math.floor((5 * value) / most))]);

  const step = [5, 10, 15, 30, 60].find((each) => ((width - left) * each) / (last - first) > 48) || 120;
  const ticks = [];
  for (let minute = Math.ceil(first / step) * step; minute <= last; minute += step) {
    ticks.push(svg("line", { class: minute ? "grid" : "now", x1: x(minute), x2: x(minute), y1: top - 8, y2: bottom + 6 }),
      svg("text", { x: x(minute), y: bottom + 22, "text-anchor": "middle" },
        minute ? `${minute > 0 ? "+" : "−"}${Math.abs(minute)}` : route.at ? clock(route.at) : "now"));
  }
  const stops = route.stops.map((stop) => [
    svg("line", { class: "grid", x1: left, x2: width, y1: y(stop.position), y2: y(stop.position) }),
    svg("a", { href: link({ stop_id: stop.stop_id }) }, svg("title", {}, stop.name),
      svg("text", { x: left - 6, y: y(stop.position) + 4, "text-anchor": "end" }, stop.name.slice(0, left / 7.2))),
  ]);
  const buses = route.forecasts.map((bus) => {
    const [path, fan] = [[...bus.passed, ...bus.ahead], [...bus.passed.slice(-1), ...bus.ahead]];
    const edge = [...fan.map((visit) => point(visit, "arrival_q05")), ...fan.map((visit) => point(visit, "arrival_q95")).reverse()];
    const links = path.slice(1).map((visit, index) => svg("polyline", {
      points: `${point(path[index], "arrival")} ${point(visit, "arrival")}`, stroke: colour(path[index].load),
      "stroke-width": index < bus.passed.length - 1 ? 4 : 2, "stroke-linecap": "round",
    }));
    return svg("g", {}, svg("title", {}, bus.trip_id), svg("polygon", { class: "fan", points: edge.join(" ") }), links);
  });
  const key = visits.some((visit) => visit.load !== null) ? [
    svg("text", { x: 0, y: 16 }, `Load, ${route.load_unit}`),
    LOAD_COLOURS.flatMap((fill, index) => [svg("rect", { x: 130 + 40 * index, y: 6, width: 40, height: 10, fill }),
      svg("text", { x: 170 + 40 * index, y: 30, "text-anchor": "middle" }, (most * (index + 1)) / 5)]),
  ] : [];
  const caption = svg("text", { x: (width + left) / 2, y: bottom + 40, "text-anchor": "middle" }, "Minutes from now. Fans are 90 % ranges.");
  return svg("svg", { width, height: bottom + 52, role: "group", "aria-label": "Time-space diagram" }, key, stops, ticks, buses, caption);
}

function stopPage(board) {
  const wait = (time) => Math.max(0, Math.floor(minutes(time, board.now)));
  const rows = board.coming.map((bus) => [
    html("span", { class: "countdown" }, wait(bus.arrival_shown) ? `${wait(bus.arrival_shown)} min` : "Due"),
    `${wait(bus.arrival_q05)}–${wait(bus.arrival_q95) + 1} min`, routeLink(bus), bus.destination, load(bus),
  ]);
  return [board.name, rows.length ? table(["Comes in", "Range", "Route", "To", "Load"], rows) : html("p", {}, "No bus is on its way.")];
}

async function read(path) {
  const answer = await fetch(path, { signal: AbortSignal.timeout(10000) });
  const body = await answer.json();
  if (!answer.ok) throw new Error(body.detail);
  return body;
}

let shown = null;

async function refresh() {
  const [hash, main, status] = [location.hash, document.getElementById("main"), document.getElementById("status")];
  const query = new URLSearchParams(hash.slice(1));
  const [path, page] = query.has("stop_id") ? ["stop", stopPage] : query.has("route_id") ? ["route", routePage] : ["routes", routesPage];
  try {
    const [health, content] = await Promise.all([read("healthz"), read(`${path}?${query}`)]);
    if (hash !== location.hash) return;
    const [title, ...body] = page(content);
    const links = () => [...main.querySelectorAll("a, h1")];
    const target = document.activeElement.getAttribute("href");
    const alike = () => links().filter((each) => each.getAttribute("href") === target);
    const focused = alike().indexOf(document.activeElement);
    main.replaceChildren(html("h1", { tabindex: -1 }, title), ...body);
    // The keyboard keeps its place through a refresh, and starts from the heading of a new page.
    if (shown !== null && shown !== hash) links()[0].focus();
    else if (focused >= 0) (alike()[focused] || links()[0]).focus({ preventScroll: true });
    [shown, document.title] = [hash, `${title} · torchmsvar`];
    status.textContent = health.data_age_seconds === null ? "No data yet" : health.status === "ok" ? "Live" : "Live, with problems";
    document.getElementById("problems").replaceChildren(...health.problems.slice(0, 5).map((text) => html("li", {}, text)));
  } catch (error) {
    status.textContent = "Not live";
    document.getElementById("problems").replaceChildren(html("li", {}, `What is shown may be out of date. ${error.message}`));
  }
}

addEventListener("hashchange", refresh);
addEventListener("resize", refresh);
(async function again() {
  await refresh();
  setTimeout(again, REFRESH_MS);
})();
