// Polls the controller and draws the page. The address's fragment says what is picked.

import { act } from "./actions.js";
import { get, getPage, hasToken, newEvents, setToken } from "./api.js";
import { Change } from "./change.js";
import { $, html, render } from "./dom.js";
import { drainList } from "./drains.js";
import { changeHeading, flowDetail, flowList } from "./flows.js";
import { clock, duration, percent } from "./format.js";
import { linkDetail, linkList, switchDetail } from "./links.js";
import { NetworkMap } from "./map.js";
import { Network } from "./network.js";
import { Question } from "./question.js";
import { scaleFor } from "./scales.js";
import { bookingsPart } from "./timeline.js";
import { empty, eventList, legendEntry, muted, notice } from "./widgets.js";

const MOST_FLOWS = 100;
const MOST_BOOKINGS = 5000;
const MOST_HOSTS = 2000;
const MOST_EVENTS = 100;
const TABS = {
  flows: "flows",
  flow: "flows",
  change: "flows",
  links: "links",
  link: "links",
  switch: "links",
  drains: "drains",
  path: "path",
};
const COUNTED = { switches: "switch", links: "link", hosts: "host", flows: "flow" };
const CONNECTION = {
  live: "Live",
  lost: "Disconnected",
  failing: "Error",
  locked: "Locked",
  standby: "Standby",
};

const network = new Network();
const map = new NetworkMap($("map"));
const question = new Question(draw);
const change = new Change();
/** The last answer that only the present view needs: `{ url, body }` or `{ url, problem }`. */
let detail = {};
let timelineRange = "All";
let hasAlgorithms = false;
let events = [];
let pollNow = () => {};

function place() {
  const [view, id] = location.hash.slice(1).split("/");
  return Object.hasOwn(TABS, view) ? { view, id } : { view: "flows" };
}

function flowFilter() {
  const { show, ip } = $("flow-filter").elements;
  return [show.value, ip.value.trim() && `ip=${encodeURIComponent(ip.value.trim())}`].filter(
    Boolean,
  );
}

const isOneFlow = (view) => view === "flow" || view === "change";

function detailUrl() {
  const { view, id } = place();
  if (isOneFlow(view)) return `v1/flows/${encodeURIComponent(id)}`;
  if (view === "link" && /^\d+:\d+$/.test(id))
    return `v1/bookings?limit=${MOST_BOOKINGS}&dpid=${id.replace(":", "&port=")}`;
  return view === "flows" ? `v1/flows?${[`limit=${MOST_FLOWS}`, ...flowFilter()].join("&")}` : null;
}

async function readDetail() {
  const url = detailUrl();
  if (!url) return;
  const answer = await (isOneFlow(place().view) ? get : getPage)(url).then(
    (body) => ({ url, body }),
    (problem) => ({ url, problem }),
  );
  // Through an outage, the last answer stays on show.
  if (url === detailUrl() && (answer.body || [404, 422].includes(answer.problem.status)))
    detail = answer;
}

async function listAlgorithms() {
  if (hasAlgorithms) return;
  const { PathRequest } = (await get("openapi.json")).components.schemas;
  for (const { form } of [question, change])
    form.listAlgorithms(PathRequest.properties.algorithm.examples);
  hasAlgorithms = true;
}

/** The panel's content, what the map should mark, and the reservation to change. */
function currentView(scale) {
  const { view, id } = place();
  if (view === "path") return [null, question.found];
  if (!network.stats) return [muted("Waiting for the controller.")];
  if (view === "links") return [linkList(network, scale)];
  if (view === "drains") return [drainList(network)];
  const { body, problem } = detail.url === detailUrl() ? detail : {};
  if (view === "switch") return [switchDetail(network, id), { path: [id] }];
  if (view === "link") {
    const link = network.links.get(id);
    return [
      linkDetail(network, link, link && body && bookingsPart(link, body, timelineRange, Date.now())),
      link && { links: [link], path: [link.src.dpid, link.dst.dpid] },
    ];
  }
  if (problem?.status === 404)
    return [empty("This flow has ended", "It was released, its time was over, or it went idle.")];
  if (problem) return [notice("Give a host's whole IPv4 or IPv6 address.")];
  if (!body) return [muted("Loading.")];
  if (view === "change" && body.kind === "reservation")
    return [changeHeading(network, body), body, body];
  if (isOneFlow(view)) return [flowDetail(network, body), body];
  return [flowList(network, body, flowFilter().length > 0)];
}

function draw() {
  const { view } = place();
  const links = [...network.links.values()];
  const scale = scaleFor($("colouring").querySelector(":checked").value, links);
  const [content, picked, changing] = currentView(scale);
  for (const tab of document.querySelectorAll("nav a"))
    tab.ariaCurrent = tab.hash === `#${TABS[view]}` ? "page" : null;
  $("flow-filter").hidden = view !== "flows";
  $("question").hidden = view !== "path";
  change.show(changing);
  $("no-switches").hidden = !network.stats || network.switches.size > 0;
  render($("view"), content);
  render(
    $("legend"),
    scale.labels.map((label, step) => legendEntry(`wire step${step}`, label)),
    links.some((link) => link.isDown) && legendEntry("wire down", "down"),
    network.drains.length > 0 && legendEntry("closed", "drained"),
    picked?.backup_links?.length > 0 && [
      legendEntry("route", "path"),
      legendEntry("route backup", "backup"),
    ],
  );
  map.show(network, scale, picked ?? {});
}

function drawCounts(stats) {
  const count = (name, value, look) =>
    html("div", { class: look }, html("dt", {}, name), html("dd", {}, value.toLocaleString()));
  render(
    $("counts"),
    Object.entries(COUNTED).map(([many, one]) =>
      count(stats[many] === 1 ? one : many, stats[many]),
    ),
    stats.scheduled_reservations > 0 && count("scheduled", stats.scheduled_reservations),
    stats.drains > 0 && count(stats.drains === 1 ? "drain" : "drains", stats.drains),
    ["degraded", "refused"].map(
      (name) => stats[`${name}_flows`] > 0 && count(name, stats[`${name}_flows`], "wrong"),
    ),
    stats.samples > 0 && count("of samples advertised", percent(stats.updates / stats.samples)),
    stats.setup_time_ms.count > 0 && count("median set-up", duration(stats.setup_time_ms.p50)),
  );
}

function takeEvents(news) {
  events = [...news.reverse(), ...events].slice(0, MOST_EVENTS);
  render($("log"), events.length ? eventList(events) : muted("Events appear here as they happen."));
}

function showConnection(state, message) {
  document.body.dataset.connection = state;
  render($("connection"), CONNECTION[state]);
  render($("banner"), message);
  $("banner").hidden = !message;
  $("sign-in").hidden = state !== "locked";
}

function showProblem({ status, message }) {
  if (status === 401) {
    showConnection("locked");
    render($("sign-in-error"), hasToken() && "That is not the controller's token.");
    $("sign-in").elements.token.select();
    return;
  }
  const age = network.stats ? ` What you see is from ${clock(new Date(network.readAt))}.` : "";
  if (status === 0) showConnection("lost", `${message}${age} Trying again.`);
  else
    showConnection("failing", `The controller could not be read: ${message}.${age} Trying again.`);
}

function showStandby(active) {
  const address = /^https?:/.test(active) ? html("a", { href: active }, active) : active;
  showConnection("standby", ["This controller is a standby. The active one is at ", address, "."]);
}

async function poll() {
  const [health] = await Promise.all([get("v1/health"), newEvents(MOST_EVENTS).then(takeEvents)]);
  if (health.role === "standby" && health.active) {
    showStandby(health.active);
    return;
  }
  const lists = ["stats", "switches", "links", `hosts?limit=${MOST_HOSTS}`, "drains"];
  const [stats, switches, links, hosts, drains] = await Promise.all([
    ...lists.map((name) => get(`v1/${name}`)),
    readDetail(),
    listAlgorithms(),
  ]);
  network.update({ stats, switches, links, hosts, drains }, Date.now());
  const condition = health.stale ? "cut off, so what it shows may be stale" : "degraded";
  showConnection("live", health.reason && `The controller is ${condition}: ${health.reason}.`);
  drawCounts(stats);
  render(
    $("addresses"),
    hosts.flatMap((host) => host.ips).map((value) => html("option", { value })),
  );
  draw();
}

async function navigated() {
  draw();
  await readDetail();
  draw();
}

addEventListener("hashchange", () => {
  $("panel").scrollTop = 0;
  if (place().id) $("panel").focus();
  navigated();
});
addEventListener("keydown", (event) => {
  if (event.key === "Escape" && place().id) location.hash = TABS[place().view];
});
$("colouring").addEventListener("change", draw);
$("zoom").addEventListener("click", (event) => map.camera.press(event.target.dataset.key));
$("flow-filter").addEventListener("change", navigated);
$("flow-filter").addEventListener("submit", (event) => event.preventDefault());
$("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(event.target.elements.token.value.trim());
  pollNow();
});
$("view").addEventListener("click", async ({ target }) => {
  if (target.dataset.range) {
    timelineRange = target.dataset.range;
    draw();
  } else if (await act(target)) pollNow();
});

draw();
for (;;) {
  const start = performance.now();
  await poll().catch(showProblem);
  // A large network is read less often, to leave the controller its time.
  const pause = Math.min(
    Math.max(1000, 4 * network.links.size, 5 * (performance.now() - start)),
    10_000,
  );
  await new Promise((resolve) => {
    pollNow = resolve;
    if (document.body.dataset.connection !== "locked") setTimeout(resolve, pause);
  });
}
