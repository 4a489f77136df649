// The control room: which page the address asks for, kept up to date.

import { accuracyPage } from "./accuracy.js";
import { routePage, routesPage, searchPage, stopPage } from "./lists.js";
import { mapPage } from "./map.js";
import { html, link, read } from "./parts.js";

const REFRESH_MS = 3000;
const MOST_NOTICES = 5;
const PAGES = { stop_id: stopPage, route_id: routePage, q: searchPage, map: mapPage, accuracy: accuracyPage };

const [main, status, problems, search] = ["main", "status", "problems", "search"].map((id) => document.getElementById(id));
let shown = null;

async function refresh() {
  const hash = location.hash;
  const query = new URLSearchParams(hash.slice(1));
  const page = PAGES[Object.keys(PAGES).find((name) => query.has(name))] || routesPage;
  try {
    const health = await read("healthz");
    const [title, ...body] = await page(query, health);
    if (hash !== location.hash) return;
    show([html("h1", { tabindex: -1 }, title), ...body], shown !== null && shown !== hash);
    if (document.activeElement !== search) search.value = query.get("q") || "";
    shown = hash;
    document.title = `${title} · torchmsvar`;
    status.textContent = health.data_age_seconds === null ? "No data yet" : health.status === "ok" ? "Live" : "Live, with problems";
    notify(health.problems, health.warnings);
  } catch (error) {
    status.textContent = "Not live";
    notify([`What is shown may be out of date. ${error.message}`], []);
  }
}

// The keyboard keeps its place through a refresh, and starts from the heading of a new page.
function show(parts, isNewPage) {
  const target = document.activeElement.getAttribute("href");
  const alike = () => [...main.querySelectorAll("a, h1")].filter((each) => each.getAttribute("href") === target);
  const focused = alike().indexOf(document.activeElement);
  const old = [...main.children];
  if (isNewPage || old.length !== parts.length) main.replaceChildren(...parts);
  else parts.forEach((part, place) => part === old[place] || old[place].replaceWith(part)); // A map may be in mid-drag.
  if (isNewPage && document.activeElement !== search) parts[0].focus();
  else if (focused >= 0) (alike()[focused] || parts[0]).focus({ preventScroll: true });
}

function notify(grave, mild) {
  const notices = [...grave.map((text) => html("li", {}, text)), ...mild.map((text) => html("li", { class: "mild" }, text))];
  const more = notices.splice(MOST_NOTICES).length;
  problems.replaceChildren(...notices, ...(more ? [html("li", {}, html("a", { href: "healthz" }, `${more} more`))] : []));
}

search.addEventListener("input", () => {
  const address = search.value.trim() ? link({ q: search.value }) : "#";
  if (location.hash.startsWith("#q=")) location.replace(address); // Going back skips the letters that were typed.
  else location.assign(address);
});
addEventListener("hashchange", refresh);
addEventListener("resize", refresh);
(async function again() {
  await refresh();
  setTimeout(again, REFRESH_MS);
})();
