// Polls the controller and draws the page. The address's fragment says what is picked.

import { get, getPage, hasToken, newEvents, send, setToken } from "./api.js";
import { $, html, render } from "./dom.js";
import { flowDetail, flowList } from "./flows.js";
import { clock, duration, percent } from "./format.js";
import { linkDetail, linkList, switchDetail } from "./links.js";
import { NetworkMap } from "./map.js";
import { Network } from "./network.js";
import { Question } from "./question.js";
import { scaleFor } from "./scales.js";
import { empty, eventList, legendEntry, muted, notice } from "./widgets.js";

const MOST_FLOWS = 100;
const MOST_HOSTS = 2000;
const MOST_EVENTS = 100;
const TABS = {
  flows: "flows",
  flow: "flows",
  links: "links",
  link: "links",
  switch: "links",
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
/** The last answer about flows: `{ url, body }` or `{ url, problem }`. */
let flows = {};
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

function flowsUrl() {
  const { view, id } = place();
  if (view === "flow") return `v1/flows/${encodeURIComponent(id)}`;
  return view === "flows" ? `v1/flows?${[`limit=${MOST_FLOWS}`, ...flowFilter()].join("&")}` : null;
}

async function readFlows() {
  const url = flowsUrl();
  if (!url) return;
  const answer = await (place().view === "flow" ? get : getPage)(url).then(
    (body) => ({ url, body }),
    (problem) => ({ url, problem }),
  );
  // Through an outage, the last answer stays on show.
  if (url === flowsUrl() && (answer.body || [404, 422].includes(answer.problem.status)))
    flows = answer;
}

/** The panel's content, and what the map should mark. */
function currentView(scale) {
  const { view, id } = place();
  if (view === "path") return [null, question.found];
  if (!network.stats) return [muted("Waiting for the controller.")];
  if (view === "links") return [linkList(network, scale)];
  if (view === "switch") return [switchDetail(network, id), { path: [id] }];
  if (view === "link") {
    const link = network.links.get(id);
    return [
      linkDetail(network, link),
      link && { links: [link], path: [link.src.dpid, link.dst.dpid] },
    ];
  }
  if (flows.url !== flowsUrl()) return [muted("Loading.")];
  if (flows.problem?.status === 404)
    return [empty("This flow has ended", "It was released, or it went idle.")];
  if (flows.problem) return [notice("Give a host's whole IPv4 or IPv6 address.")];
  if (view === "flow") return [flowDetail(network, flows.body), flows.body];
  return [flowList(network, flows.body, flowFilter().length > 0)];
}

function draw() {
  const { view } = place();
  const links = [...network.links.values()];
  const scale = scaleFor($("colouring").querySelector(":checked").value, links);
  const [content, picked] = currentView(scale);
  for (const tab of document.querySelectorAll("nav a"))
    tab.ariaCurrent = tab.hash === `#${TABS[view]}` ? "page" : null;
  $("flow-filter").hidden = view !== "flows";
  $("question").hidden = view !== "path";
  $("no-switches").hidden = !network.stats || network.switches.size > 0;
  render($("view"), content);
  render(
    $("legend"),
    scale.labels.map((label, step) => legendEntry(`wire step${step}`, label)),
    links.some((link) => link.isDown) && legendEntry("wire down", "down"),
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
  const [stats, switches, links, hosts] = await Promise.all([
    ...["stats", "switches", "links", `hosts?limit=${MOST_HOSTS}`].map((name) => get(`v1/${name}`)),
    readFlows(),
    question.listAlgorithms(),
  ]);
  network.update({ stats, switches, links, hosts }, Date.now());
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
  await readFlows();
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
  const id = target.dataset.release;
  if (!id || !confirm("Release this reservation? Its traffic loses its guarantee.")) return;
  try {
    await send("DELETE", `v1/reservations/${id}`);
    location.hash = "flows";
  } catch (problem) {
    alert(`The reservation was not released: ${problem.message}`);
  }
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
