// The console's page. Whatever comes from the broker enters the document through textContent, never as markup.

import { Placement } from "./placement.js";
import { Topology } from "./topology.js";

const POLL_MS = 1000;
const REQUEST_MS_MAX = 5000;
const NOTICE_MS = 6000;
/** A chart widens through these spans as samples come, and then forgets the oldest. */
const CHART_SPANS_MS = [30_000, 60_000, 120_000, 300_000];
/** Samples further apart than this are not joined: nobody watched in between. */
const SAMPLE_GAP_MS_MAX = 5000;
const PAGE_ROWS = 10;
/** Beyond this the tail forgets its oldest lines. */
const TAIL_LINES_MAX = 200;
const TAIL_PAINT_MS = 200;
const NONE = "–";

const byId = (id) => document.getElementById(id);
const collator = new Intl.Collator("en", { numeric: true });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
const count = (value) => (value < 1e6 ? whole(value) : compact(value));

function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, value)) / 10));
  const scaled = value / 1024 ** power;
  return `${scaled.toFixed(power && scaled < 100 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

function duration(ms) {
  const [size, unit] = [[864e5, "d"], [36e5, "h"], [6e4, "min"], [1e3, "s"]].find(([step]) => ms >= 2 * step) ?? [1, "ms"];
  return `${Math.floor(ms / size)} ${unit}`;
}

function add(parent, tag, text = "", className = "") {
  return show(parent.appendChild(document.createElement(tag)), text, className);
}

/** Touches the node only where it differs, so that a selection survives a refresh. */
function show(node, text, className = "") {
  if (node.textContent !== text) node.textContent = text;
  if (node.className !== className) node.className = className;
  return node;
}

/** The broker answered, and said no. */
class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** GETs a path of the API, or POSTs to it if there is a body. */
async function api(path, body) {
  const post = body && { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${path}`, { ...post, signal: AbortSignal.timeout(REQUEST_MS_MAX) });
  const answer = response.headers.get("Content-Type")?.includes("json") ? await response.json() : {};
  if (!response.ok) throw new Refusal(response.status, answer.error ?? `HTTP status ${response.status}`);
  return answer;
}

/** Lines over time. Each series is `{ label, tone, field }`, and reads that field of a sample. */
class Chart {
  constructor(card, series) {
    card.append(byId("chart").content.cloneNode(true));
    this.start = card.querySelector(".times span");
    const svg = card.querySelector("svg");
    const path = (className) => {
      const node = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
      node.setAttribute("class", className);
      return node;
    };
    this.scale = card.querySelectorAll(".scale span");
    this.series = series.map((one) => ({
      ...one,
      area: path(`area ${one.tone}`),
      line: path(`line ${one.tone}`),
      legend: add(card.querySelector(".legend"), "span"),
    }));
  }

  draw(samples) {
    const peak = Math.max(10, ...samples.flatMap((sample) => this.series.map(({ field }) => sample[field])));
    const decade = 10 ** Math.floor(Math.log10(peak));
    const top = decade * [1, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= peak);
    show(this.scale[0], compact(top));
    show(this.scale[1], compact(top / 2));
    const latest = samples.at(-1);
    const spanMs = CHART_SPANS_MS.find((span) => !latest || latest.at - samples[0].at <= span);
    show(this.start, `${duration(spanMs)} ago`);
    const x = (sample) => 100 - (100 * (latest.at - sample.at)) / spanMs;
    const runs = [];
    samples.forEach((sample, index) => {
      if (!index || sample.at - samples[index - 1].at > SAMPLE_GAP_MS_MAX) runs.push([]);
      runs.at(-1).push(sample);
    });
    for (const { label, tone, field, area, line, legend } of this.series) {
      const trace = (run) => `M${run.map((sample) => `${x(sample)} ${100 - (100 * sample[field]) / top}`).join("L")}`;
      line.setAttribute("d", runs.map(trace).join(""));
      area.setAttribute("d", runs.map((run) => `${trace(run)}V100H${x(run[0])}Z`).join(""));
      show(legend, `● ${label} ${latest ? count(latest[field]) : NONE}`, tone);
    }
  }
}

/**
 * A table with search and pages. A row belongs to one key for life and is updated in place.
 * Columns are `{ label, text, kind?, tone? }`, and actions `{ label, run, enabled? }`. A higher `rank` comes first.
 */
class Listing {
  items = [];
  rows = new Map();
  page = 0;

  constructor(card, options) {
    Object.assign(this, { card, actions: [], rank: () => 0 }, options);
    card.append(byId("listing").content.cloneNode(true));
    [this.search, this.body, this.pager] = ["input", "tbody", "nav"].map((tag) => card.querySelector(tag));
    [this.range, this.previous, this.next] = this.pager.children;
    const head = card.querySelector("thead tr");
    for (const { label, kind } of this.columns) add(head, "th", label, kind);
    if (this.actions.length) add(head, "th", "", "actions").ariaLabel = "Actions";
    this.search.oninput = () => this.turnTo(0);
    this.previous.onclick = () => this.turnTo(this.page - 1);
    this.next.onclick = () => this.turnTo(this.page + 1);
  }

  update(items) {
    this.items = items;
    // Rows keep their places under the pointer, so that a click cannot land on a neighbour's button.
    const aimedAt = matchMedia("(hover: hover)").matches ? ".actions:hover, :focus-visible" : ":active";
    if (!items.length || !this.body.querySelector(aimedAt)) return this.turnTo(this.page);
    const current = new Map(items.map((item) => [this.key(item), item]));
    for (const [key, row] of this.rows) this.fill(row, current.get(key));
  }

  turnTo(page) {
    const wanted = this.search.value.trim().toLowerCase();
    const matches = (item) => this.columns.some(({ text }) => text(item).toLowerCase().includes(wanted));
    const found = wanted ? this.items.filter(matches) : this.items;
    found.sort((a, b) => this.rank(b) - this.rank(a) || collator.compare(this.key(a), this.key(b)));
    this.page = Math.max(0, Math.min(page, Math.ceil(found.length / PAGE_ROWS) - 1));
    const first = this.page * PAGE_ROWS;
    const shown = found.slice(first, first + PAGE_ROWS);
    this.place(shown);

    const note = this.card.querySelector(".empty");
    note.textContent = this.items.length ? "Nothing matches the search." : this.empty;
    note.hidden = found.length > 0;
    this.card.querySelector(".rows").hidden = !found.length;
    this.search.hidden = !this.items.length && !wanted;
    this.pager.hidden = found.length <= PAGE_ROWS;
    this.range.textContent = `${whole(first + 1)}–${whole(first + shown.length)} of ${whole(found.length)}`;
    this.previous.disabled = !first;
    this.next.disabled = first + PAGE_ROWS >= found.length;
  }

  place(items) {
    const rows = new Map(items.map(this.key).map((key) => [key, this.rows.get(key) ?? this.newRow()]));
    for (const [key, row] of this.rows) if (!rows.has(key)) row.node.remove();
    this.rows = rows;
    items.forEach((item, index) => {
      const row = rows.get(this.key(item));
      const there = this.body.children[index] ?? null;
      if (there !== row.node) this.body.insertBefore(row.node, there);
      this.fill(row, item);
    });
  }

  newRow() {
    const row = { node: document.createElement("tr") };
    row.cells = this.columns.map(({ label, kind }) => {
      const cell = add(row.node, "td", "", kind);
      cell.dataset.label = label;
      return add(cell, "span");
    });
    const cell = this.actions.length && add(row.node, "td", "", "actions");
    row.buttons = this.actions.map(({ label, run }) => {
      const button = add(cell, "button", label);
      button.onclick = () => run(row.item);
      return button;
    });
    return row;
  }

  /** With no item, the row's subject has gone, and the row only keeps its place. */
  fill(row, item) {
    row.item = item;
    row.node.className = item ? "" : "muted";
    this.actions.forEach(({ enabled }, index) => (row.buttons[index].disabled = !item || enabled?.(item) === false));
    if (!item) return;
    this.columns.forEach(({ text, tone }, index) => {
      const value = text(item);
      show(row.cells[index], value || NONE, value ? tone?.(item) : "muted").title = value;
    });
  }
}

/** The newest messages of one pattern and filter. */
class Tail {
  source = null;
  waiting = [];

  constructor(form) {
    form.oninput = () => this.stop("stopped");
    form.onsubmit = (event) => {
      event.preventDefault();
      if (this.source) this.stop("stopped");
      else this.start(new URLSearchParams(new FormData(form)));
    };
  }

  start(query) {
    this.clear();
    this.source = new EventSource(`api/tail?${query}`);
    this.source.onopen = () => show(byId("tail-state"), "listening, newest first", "good");
    this.source.onmessage = ({ data }) => this.receive(JSON.parse(data));
    // Reconnecting by itself would hide what was missed in between.
    this.source.onerror = () => this.stop("The broker refused or ended the tail. Start it again.", "bad");
    this.painter = setInterval(() => this.paint(), TAIL_PAINT_MS);
    show(byId("tail-state"), "connecting");
    byId("tail-toggle").textContent = "Stop";
  }

  stop(reason, tone) {
    if (!this.source) return;
    this.source.close();
    this.source = null;
    clearInterval(this.painter);
    this.paint();
    show(byId("tail-state"), reason, tone);
    byId("tail-toggle").textContent = "Start";
  }

  clear() {
    this.stop("stopped");
    byId("tail-lines").replaceChildren();
  }

  receive(event) {
    if ("error" in event) return this.stop(event.error, "bad");
    if (this.waiting.push({ ...event, at: new Date() }) > TAIL_LINES_MAX) this.waiting.shift();
  }

  paint() {
    const lines = byId("tail-lines");
    for (const event of this.waiting.splice(0)) {
      const line = lines.insertBefore(document.createElement("li"), lines.firstChild);
      add(line, "span", event.at.toTimeString().slice(0, 8), "muted");
      if ("gap" in event) {
        add(line, "span", `${count(event.gap)} skipped: the tail fell behind`, "warn");
        continue;
      }
      const properties = Object.entries(event.properties ?? {}).map(([name, value]) => `${name}=${JSON.stringify(value)}`);
      add(line, "span", event.topic, "accent");
      add(line, "span", event.key ? `key ${event.key}` : "", "good");
      add(line, "span", event.body);
      add(line, "span", [...properties, bytes(event.bytes)].join(" · "), "muted");
    }
    while (lines.children.length > TAIL_LINES_MAX) lines.lastChild.remove();
  }
}

// What the page shows.

const FIGURES = [
  { label: "Clients", field: "sessions", format: count },
  { label: "Subscriptions", field: "subscriptions", format: count },
  { label: "Published", field: "published", format: count },
  { label: "Queued", field: "queued_bytes", format: bytes },
  { label: "Memory", field: "memory_bytes", format: bytes },
  { label: "On disk", field: "store_bytes", format: bytes },
  { label: "Dropped", field: "dropped", format: count, tone: "warn" },
  { label: "Refused", field: "refused", format: count, tone: "warn" },
].map((figure) => {
  const tile = add(byId("figures"), "div");
  add(tile, "dt", figure.label);
  return { ...figure, node: add(tile, "dd") };
});

const CHARTS = [
  new Chart(byId("throughput"), [
    { label: "published", tone: "accent", field: "published" },
    { label: "delivered", tone: "good", field: "delivered" },
  ]),
  new Chart(byId("backlog"), [{ label: "messages", tone: "warn", field: "backlog" }]),
];

const STATE_TONES = { active: "good", pending: "bad", draining: "warn", drained: "accent" };
const nameOf = (item) => item.name;
const mono = () => "mono";
const number = (label, field, format = count) => ({ label, kind: "number", text: (item) => format(item[field]) });
const NAME = { label: "Name", kind: "name", text: nameOf };
const MEMBERS = { label: "Members", text: ({ members }) => members.join(", ") };
const PATTERN = { label: "Pattern", tone: mono, text: ({ pattern, filter }) => (filter ? `${pattern} where ${filter}` : pattern) };

function patterns(client) {
  const more = client.subscriptions - client.patterns.length;
  return client.patterns.join(", ") + (more > 0 ? ` and ${more} more` : "");
}

/** Each fills the card, and reads the path of the API, that has its name. */
const LISTINGS = Object.entries({
  clients: {
    key: nameOf,
    rank: (client) => Math.sign(client.holding_back.length),
    empty: "No client is connected.",
    columns: [
      NAME,
      { label: "State", kind: "state", text: (client) => client.state, tone: (client) => `badge ${STATE_TONES[client.state]}` },
      { label: "From", text: ({ user, address }) => (user ? `${user}@${address}` : address), tone: () => "muted" },
      { label: "Patterns", text: patterns, tone: mono },
      { label: "Holding back", text: (client) => client.holding_back.join(", "), tone: () => "badge bad" },
      number("Open keys", "open_keys"),
      number("Queued", "queued_bytes", bytes),
    ],
    actions: [
      {
        label: "Drain",
        enabled: ({ state }) => state === "active" || state === "pending",
        run: ({ name }) => command("drain", { name }, `Draining ${name}.`),
      },
      {
        label: "Resume",
        enabled: ({ state }) => state !== "active",
        run: ({ name }) => command("resume", { name }, `Resumed ${name}.`),
      },
    ],
  },
  durables: {
    key: nameOf,
    empty: "No durables. Create one with: niobus sub PATTERN --durable NAME",
    columns: [
      NAME,
      PATTERN,
      MEMBERS,
      number("Backlog", "backlog"),
      { label: "Lag", kind: "number", text: (durable) => (durable.backlog ? duration(durable.age_ms) : "") },
      number("In flight", "unacked"),
      { ...number("Dead letters", "dead_letters"), tone: (durable) => (durable.dead_letters ? "badge bad" : "") },
    ],
    actions: [{ label: "View dead letters", enabled: (durable) => durable.dead_letters > 0, run: openDeadLetters }],
  },
  topics: {
    key: (topic) => topic.topic,
    empty: "No topic has been used lately.",
    columns: [
      { label: "Topic", kind: "name", text: (topic) => topic.topic },
      number("Messages/s", "messages_per_second", compact),
      number("Bytes/s", "bytes_per_second", bytes),
      number("Subscribers", "subscriptions"),
    ],
  },
  groups: {
    key: (group) => `${group.name} ${group.pattern}`,
    empty: "No groups. Join one with: niobus sub PATTERN --group NAME",
    columns: [NAME, PATTERN, MEMBERS, number("Open keys", "open_keys"), number("Queued", "queued_bytes", bytes)],
  },
}).map(([path, options]) => ({ path, listing: new Listing(byId(path), options) }));

const deadLetters = new Listing(byId("dead"), {
  key: (letter) => letter.position,
  empty: "No dead letters.",
  columns: [
    { label: "Topic", kind: "name", text: (letter) => letter.topic },
    { label: "Key", text: (letter) => letter.key ?? "" },
    { label: "Body", text: (letter) => letter.preview, tone: mono },
    { label: "Reason", text: (letter) => letter.reason },
    number("Attempts", "attempts"),
  ],
  actions: [
    { label: "Resend", run: ({ position }) => command("resend", { durable: openDurable, position }, "Resent.") },
    {
      label: "Discard",
      run: ({ position }) =>
        confirm("Discard this dead letter for good?") && command("discard", { durable: openDurable, position }, "Discarded."),
    },
  ],
});

const topology = new Topology(byId("topology"));
const placement = new Placement(byId("shards"), bytes);
const tail = new Tail(byId("tail-form"));

// Polling and commands.

let session = null;
let previousStats = null;
let samples = [];
let refreshedAt = null;
let openDurable = null;
let polling = false;
let pollTimer;
let noticeTimer;

/** Refreshes now and then each second, one round at a time, while somebody can see the result. */
async function poll() {
  clearTimeout(pollTimer);
  if (polling || document.hidden || !byId("login").hidden) return;
  polling = true;
  try {
    await refresh();
    showLink("live", "good");
  } catch (error) {
    if (error.status === 401) askForLogin();
    else showOutage(error);
  }
  polling = false;
  pollTimer = setTimeout(poll, POLL_MS);
}

async function refresh() {
  session ??= await api("session");
  if (session.login_required && !session.user) throw new Refusal(401, "log in first");
  const [stats, nodes, ...lists] = await Promise.all([api("stats"), api("cluster"), ...LISTINGS.map(({ path }) => api(path))]);
  showStats(stats);
  topology.update(nodes);
  placement.update(nodes);
  LISTINGS.forEach(({ listing }, index) => listing.update(lists[index]));
  show(byId("logout"), `Log out ${session.user}`).hidden = !session.user;
  document.querySelector("main").hidden = false;
  refreshedAt = new Date();
  if (byId("dead").open) await refreshDeadLetters();
}

function showStats(stats) {
  show(byId("about"), `${location.host} · version ${stats.version} · up ${duration(stats.uptime_ms)}`, "muted");
  for (const { node, field, format, tone } of FIGURES) show(node, format(stats[field]), stats[field] ? tone : "");

  // Rates go by the broker's clock, so that a slow answer does not bend them.
  const elapsedMs = stats.uptime_ms - (previousStats ?? stats).uptime_ms;
  if (previousStats && elapsedMs >= 0 && elapsedMs < POLL_MS / 2) return;
  if (elapsedMs < 0) samples = [];
  if (elapsedMs > 0 && elapsedMs <= SAMPLE_GAP_MS_MAX) {
    const rate = (field) => Math.max(0, ((stats[field] - previousStats[field]) * 1000) / elapsedMs);
    samples.push({ at: stats.uptime_ms, published: rate("published"), delivered: rate("delivered"), backlog: stats.backlog });
  }
  samples = samples.filter(({ at }) => stats.uptime_ms - at <= CHART_SPANS_MS.at(-1));
  previousStats = stats;
  for (const chart of CHARTS) chart.draw(samples);
}

function showLink(state, tone, outage = "") {
  show(byId("link"), state, `badge ${tone}`);
  show(byId("outage"), outage, "banner").hidden = !outage;
  document.body.classList.toggle("stale", Boolean(outage));
}

function showOutage(error) {
  session = null;
  const cause = error instanceof Refusal ? `The broker answers with an error: ${error.message}.` : "The broker cannot be reached.";
  const age = refreshedAt ? ` These figures are from ${refreshedAt.toLocaleTimeString()}.` : "";
  showLink("unreachable", "bad", `${cause}${age} Trying again each second.`);
}

function askForLogin() {
  session = null;
  tail.clear();
  byId("dead").close();
  document.querySelector("main").hidden = byId("logout").hidden = true;
  byId("about").textContent = "";
  byId("login").hidden = false;
  byId("login").elements.user.focus();
  showLink("logged out", "muted");
}

async function logIn(event) {
  event.preventDefault();
  const form = event.target;
  byId("login-error").textContent = "";
  try {
    await api("login", Object.fromEntries(new FormData(form)));
    form.reset();
    form.hidden = true;
    poll();
  } catch (error) {
    byId("login-error").textContent = error instanceof Refusal ? error.message : "The broker cannot be reached.";
  }
}

async function command(path, body, done) {
  try {
    const { warning } = await api(path, body);
    if (done) notify(warning || done, warning ? "warn" : "good");
  } catch (error) {
    notify(error instanceof Refusal ? error.message : `The broker did not answer, so the ${path} may not have happened.`, "bad");
  }
  poll();
}

function notify(text, tone) {
  if (byId("dead").open) return show(byId("dead-notice"), text, tone);
  show(byId("notice"), text, tone).hidden = false;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (byId("notice").hidden = true), NOTICE_MS);
}

async function openDeadLetters({ name }) {
  openDurable = name;
  byId("dead-title").textContent = `Dead letters of ${name}`;
  byId("dead-notice").textContent = deadLetters.search.value = "";
  deadLetters.items = [];
  deadLetters.turnTo(0);
  byId("dead").showModal();
  await refreshDeadLetters();
}

async function refreshDeadLetters() {
  const durable = openDurable;
  try {
    const letters = await api(`dead?${new URLSearchParams({ durable })}`);
    if (durable === openDurable) deadLetters.update(letters);
  } catch (error) {
    notify(error.message, "bad");
  }
}

byId("login").onsubmit = logIn;
byId("logout").onclick = () => command("logout", {});
byId("dead-resend").onclick = () => command("resend", { durable: openDurable, position: null }, "Resent all.");
byId("dead-close").onclick = () => byId("dead").close();
document.addEventListener("visibilitychange", poll);
poll();
