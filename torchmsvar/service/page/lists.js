// The pages that are lists: of routes, of one route's buses, of a stop's, and of what a search finds.

import { diagram } from "./diagram.js";
import { routeMap } from "./map.js";
import {
  clock, counted, forecastLoad, heading, heard, html, lateness, measuredLoad, minutes, paragraph, percent, quiet, read,
  routeAddress, routeLink, span, stopLink, table, trouble,
} from "./parts.js";

const byName = new Intl.Collator("en", { numeric: true });
const chance = (share) => (share > 0.5 ? trouble(percent(share)) : percent(share));
const running = (buses, due) =>
  counted(buses, "bus", "buses") + " on a trip" + (due > buses ? `, of ${due.toLocaleString("en")} due.` : ".");

function routesTable(routes) {
  const state = (route) => route.troubles.length
    ? trouble(route.troubles.join("; "))
    : quiet(route.buses ? "Running well" : "No bus on the road");
  return table(["Route", "Buses", "State"], routes.map((route) => [routeLink(route), route.buses, state(route)]));
}

export async function routesPage(_, health) {
  const routes = await read("routes");
  const rank = (route) => (route.troubles.length ? 0 : route.buses ? 1 : 2);
  routes.sort((one, other) => rank(one) - rank(other) || byName.compare(one.route_name, other.route_name));
  return ["Routes", paragraph(quiet(running(health.buses, health.trips_due))), routesTable(routes)];
}

export async function routePage(query) {
  const route = await read(`route?${query}`);
  const next = (bus) =>
    bus.ahead.length ? [stopLink(route.stops[bus.ahead[0].position - 1]), ` ${clock(bus.ahead[0].arrival_shown)}`] : "";
  const ends = (bus) =>
    bus.ahead.length ? `${clock(bus.ahead.at(-1).arrival_q05)}–${clock(bus.ahead.at(-1).arrival_q95)}` : "";
  const crowding = (bus) => {
    const shares = bus.ahead.map((visit) => visit.crowding_probability).filter((share) => share !== null);
    return chance(shares.length ? Math.max(...shares) : null);
  };
  const load = (bus) => {
    if (bus.measured_load !== null || bus.measured_status) return [measuredLoad(bus), quiet(", measured")];
    const visit = bus.ahead[0];
    return visit && visit.load !== null ? [forecastLoad(visit, route.load_unit), quiet(", forecast")] : "";
  };
  const name = (bus) => [
    html(bus.vehicle_id === query.get("bus") ? "mark" : "strong", {}, bus.vehicle_label || bus.trip_id),
    bus.in_doubt ? trouble(" silent") : "",
  ];
  const buses = route.forecasts.filter((bus) => bus.started).map((bus) => [
    name(bus), bus.headsign, next(bus), lateness(bus), bus.gap_seconds === null ? "" : span(bus.gap_seconds),
    heard(bus, route.at), load(bus), ends(bus), chance(bus.bunching_probability), crowding(bus),
  ]);
  const planned = route.forecasts.filter((bus) => !bus.started)
    .map((bus) => [bus.trip_id, bus.headsign, next(bus), ends(bus), bus.vehicle_label]);
  const headers = ["Bus", "To", "Next stop", "Timing", "Gap ahead", "Last heard", "Load", "Ends", "Bunching", "Crowding"];
  return [
    `Route ${route.route_name}` + (route.headsign && ` to ${route.headsign}`),
    paragraph(quiet(route.long_name && `${route.long_name}. `, running(route.buses, route.trips_due), " "),
      trouble(route.troubles.join("; "))),
    table(headers, buses, "cards"),
    diagram(route),
    await routeMap(route),
    html("div", {}, planned.length
      ? [heading("Planned trips"), table(["Trip", "To", "Next stop", "Ends", "Bus"], planned, "cards")] : []),
  ];
}

export async function stopPage(query) {
  const board = await read(`stop?${query}`);
  const wait = (time) => Math.max(0, Math.floor(minutes(time, board.now)));
  const rows = board.coming.map((bus) => [
    html("span", { class: "countdown" }, wait(bus.arrival_shown) ? `${wait(bus.arrival_shown)} min` : "Due"),
    `${wait(bus.arrival_q05)}–${wait(bus.arrival_q95) + 1} min`, routeLink(bus),
    bus.started ? bus.vehicle_label : quiet("Planned"), forecastLoad(bus, bus.load_unit),
  ]);
  const headers = ["Comes in", "Range", "Route", "Bus", "Forecast load"];
  return [board.name, rows.length ? table(headers, rows, "cards") : paragraph("No bus is on its way.")];
}

export async function searchPage(query, health) {
  const { routes, buses, stops } = await read(`search?${query}`);
  const busLink = (bus) => html("a", { href: routeAddress(bus, { bus: bus.vehicle_id }) }, bus.vehicle_label || bus.trip_id);
  const busRows = buses.map((bus) => [busLink(bus), routeLink(bus), lateness(bus), heard(bus, health.now)]);
  const stopRows = stops.map((stop) =>
    [stopLink(stop), stop.stop_id, stop.routes.map((route) => html("div", {}, routeLink(route)))]);
  const found = [
    routes.length ? [heading("Routes"), routesTable(routes)] : [],
    buses.length ? [heading("Buses"), table(["Bus", "Route", "Timing", "Last heard"], busRows)] : [],
    stops.length ? [heading("Stops"), table(["Stop", "Id", "Routes"], stopRows)] : [],
  ].flat();
  return [`Search: ${query.get("q")}`, ...(found.length ? found : [paragraph("No route, bus or stop has such a name.")])];
}
