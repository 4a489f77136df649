// How the published times have turned out, and what the last refit decided.

import { counted, heading, html, paragraph, percent, quiet, read, routeLink, table, trouble } from "./parts.js";

const DAYS_SHOWN = 14;
const FORECASTERS = { model: "Published", history: "History", last_report: "The last report" };

const seconds = (error) => (error === null ? "" : `${Math.round(error)} s`);
const horizonName = (horizon) => `${horizon.minutes.join("–")} min`;

export async function accuracyPage() {
  const { days, refit, refits_nightly } = await read("accuracy");
  return [
    "Accuracy", ...latest(days[0]), ...loads(days[0]), ...byDay(days.slice(0, DAYS_SHOWN)),
    ...(refits_nightly ? lastRefit(refit) : []),
  ];
}

function loads(day) {
  if (!day?.loads.some((each) => each.cases)) return [];
  const rows = day.loads.map((each) => [
    FORECASTERS[each.forecaster], each.mae?.toFixed(1) ?? "", percent(each.status_agrees), each.brier?.toFixed(3) ?? "",
    each.cases.toLocaleString("en"),
  ]);
  return [
    heading("Loads"),
    paragraph(quiet("Up to ten stops ahead, on the buses that report theirs. A lower Brier score is a better chance of crowding.")),
    table(["Forecast", "Mean error", "Status right", "Brier score", "Loads"], rows),
  ];
}

function latest(day) {
  if (!day) return [paragraph("No published time has been scored yet. Each is scored when its bus comes.")];
  const rows = day.horizons.map((each) => [
    horizonName(each), seconds(each.error_seconds), percent(each.accurate), percent(each.covered),
    each.times.toLocaleString("en"),
  ]);
  return [
    paragraph(quiet(`The times that were published on ${day.date}, by how long the bus then took to come.`)),
    table(["Horizon", "Mean error", "Accurate", "In the 90 % range", "Times"], rows),
    paragraph(quiet("Accurate is by the ETA Accuracy Benchmark, which ends at 15 minutes.")),
  ];
}

function byDay(days) {
  if (days.length < 2) return [];
  const rows = days.map((day) => [day.date, ...day.horizons.map((each) => seconds(each.error_seconds))]);
  return [heading("Mean error by day"), table(["Day", ...days[0].horizons.map(horizonName)], rows)];
}

function lastRefit(refit) {
  const title = heading("Nightly refit");
  if (!refit) return [title, paragraph("The first comes once a day has ended. Until then, forecasts go by the timetable.")];
  if (refit.state === "running") return [title, paragraph(`It is running, with the records up to ${refit.date}.`)];
  const replaced = refit.routes.filter((route) => route.replaced).length;
  const rows = refit.routes.map((route) => [
    routeLink(route), html("strong", {}, route.replaced ? "New" : "Old"), route.old_error ?? "", route.new_error ?? "",
    route.loads_replaced ? "New" : route.old_load_error === null ? "" : "Old", quiet(route.reason),
  ]);
  return [
    title,
    paragraph(`With the records up to ${refit.date}, it replaced ${replaced} of ${counted(rows.length, "model", "models")}. `,
      quiet("An error is the CRPS of that day's arrivals, in seconds. "), trouble(refit.problem)),
    table(["Route", "Model in use", "Old error", "New error", "Loads in use", "Why"], rows, "cards"),
    html("ul", { class: "quiet" }, refit.faults.map((text) => html("li", {}, text))),
  ];
}
