"use strict";

const REFRESH_MS = 5000;
const TIMEOUT_MS = 20000;
const ALLOCATORS_A_PAGE = 20;
// With more resources than this, a chart shows how they are spread instead of each one.
const MOST_BARS = 400;
const MOST_TICKS = 12;
const [MOST_FAMILIES, MOST_LISTED] = [4, 1000];
// A price at which the whole budget is worth less than this share of one request is rounding noise.
const NOISE = 1e-3;
const UNITS = [["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
const KEY_ITEM = "allotment-key";
const REASONS = [
  ["chosen", "The preferred option", "green"],
  ["fallback", "A lesser option", "blue"],
  ["priced_out", "Not worth its price", "quiet"],
  ["exhausted", "A budget was short", "amber"],
  ["stopped", "The period had stopped", "red"],
];

const cursors = [""];
let [nextCursor, timer, newest] = [null, null, 0];

// A family's use is that of all its members, so it has no one limit.
const limitOf = ({ members, max, extra, credit, min }) => (members == null && ((max != null && Math.max(max + (extra ?? 0) + (credit ?? 0), 0)) || min)) || null;
const moment = (time) => (time ? time.slice(0, 16).replace("T", " ") : "–");
const shareOf = (amount, resource) => (limitOf(resource) && amount != null ? amount / limitOf(resource) : null);

function maxText(max, { members, rolling_seconds: seconds }) {
  if (max == null) return "–";
  const [unit, size] = UNITS.find(([, size]) => seconds % size === 0) ?? UNITS.at(-1);
  const stretch = seconds === size ? unit : `${number(seconds / size)} ${unit}s`;
  return number(max) + (members == null ? "" : " each") + (seconds ? ` in any ${stretch}` : "");
}

const COLUMNS = [
  { title: "Resource", value: (one) => one.name, show: (name, one) => [name, one.isPast ? quiet(" past") : ""] },
  {
    title: "Full",
    value: (one) => shareOf(one.used, one),
    show: (share) => (share == null ? "–" : [percent(share, 0), meter(share)]),
    hint: "The use, as a share of the max (or min)",
  },
  { title: "Used", value: (one) => one.used },
  { title: "Members", value: (one) => one.members, hint: "In use. Each has the max for itself." },
  { title: "Max", value: (one) => one.max, show: maxText },
  { title: "Min", value: (one) => one.min },
  { title: "Extra", value: (one) => one.extra, hint: "On top of max, until the next reset" },
  { title: "Credit", value: (one) => one.credit, hint: "Added to max, until the next reset" },
  { title: "Remaining", value: (one) => one.remaining },
  { title: "Price", value: (one) => one.price },
  { title: "Planned", value: (one) => one.planned },
  { title: "Held", value: (one) => one.held, hint: "Not settled yet", shownBy: (one) => one.final },
  { title: "Final", value: (one) => one.final, hint: "Settled", shownBy: (one) => one.final },
  { title: "Resets at", value: (one) => one.resets_at, show: moment, hint: "In the allocator's time zone. For a rolling limit, when some use next leaves it." },
];
const showResources = resourceTable(byId("resources"), COLUMNS);
const showMembers = resourceTable(byId("members"), COLUMNS, "Find a member");
const showHolds = resourceTable(
  byId("holds"),
  [
    { title: "Decision", value: (one) => one.name, show: String },
    { title: "Option", value: (one) => one.option, show: String },
    { title: "Value", value: (one) => one.value },
    { title: "Expires at", value: (one) => one.expires_at, show: moment },
  ],
  "Find a decision",
);

async function read(path) {
  const key = sessionStorage.getItem(KEY_ITEM);
  const headers = key ? { Authorization: `Bearer ${key}` } : {};
  const reply = await fetch(path, { headers, cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (reply.ok) return reply.json();
  const problem = await reply.json().catch(() => ({}));
  throw Object.assign(new Error(problem.detail ?? `status ${reply.status}`), { status: reply.status, code: problem.code });
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++newest;
  try {
    const after = cursors.at(-1) ? `&after=${encodeURIComponent(cursors.at(-1))}` : "";
    const list = await read(`v1/allocators?limit=${ALLOCATORS_A_PAGE}${after}`);
    if (turn !== newest) return;
    const name = location.hash.slice(1) || list.allocators[0]?.name;
    showOnly(name || after ? "status" : "empty");
    showList(list, name);
    if (name !== byId("name").textContent) byId("allocator").hidden = true;
    if (name) {
      const path = `v1/allocators/${encodeURIComponent(name)}`;
      const [allocator, spend] = await Promise.all([read(path), read(`${path}/resources`)]);
      const learning = allocator.learn ? await read(`${path}/learning`) : null;
      const families = spend.resources.filter((one) => one.members).slice(0, MOST_FAMILIES);
      const pages = ({ name }) => read(`${path}/resources?family=${encodeURIComponent(name)}&limit=${MOST_LISTED}`);
      const more = [`usage?${usageQuery(allocator)}`, `decisions?held=true&limit=${MOST_LISTED}`].map((route) => read(`${path}/${route}`));
      const [{ usage }, holds, ...members] = await Promise.all([...more, ...families.map(pages)]);
      if (turn !== newest) return;
      showAllocator(name, allocator, spend, members);
      showUsage(usage);
      showOpenHolds(holds);
      showLearning(learning);
    }
    byId("error").hidden = true;
    byId("updated").textContent = `Updated ${new Date().toLocaleTimeString()}`;
  } catch (error) {
    if (turn !== newest) return;
    const isForOthers = error.code === "other_allocator";
    if (error.status === 401 || (error.status === 403 && !isForOthers)) return askForKey(error.status);
    if (error.status === 404 || isForOthers) byId("allocator").hidden = true;
    byId("error").hidden = false;
    byId("error").textContent = `Could not update: ${error.message}. Trying again.`;
  }
  timer = setTimeout(() => document.hidden || refresh(), REFRESH_MS);
}

function showOnly(shown) {
  for (const id of ["login", "empty", "status"]) byId(id).hidden = id !== shown;
  byId("forget").hidden = !sessionStorage.getItem(KEY_ITEM);
}

function askForKey(status) {
  const refusal = status === 403 ? "That key may not read the status." : "That key was not accepted.";
  const tried = sessionStorage.getItem(KEY_ITEM);
  sessionStorage.removeItem(KEY_ITEM);
  byId("login-note").textContent = tried ? refusal : "The key stays in this tab until you close it.";
  byId("error").hidden = true;
  showOnly("login");
  byId("key").focus();
}

function showList(list, current) {
  const links = list.allocators.map(({ name, mode, policy_version, requests, error }) =>
    element(
      "a",
      { href: `#${name}`, ariaCurrent: String(name === current) },
      element("strong", {}, name),
      quiet(error ?? (policy_version ? `${mode} · ${number(requests)} requests` : "not trained")),
    ),
  );
  byId("allocators").replaceChildren(...links);
  nextCursor = list.next;
  byId("earlier").hidden = cursors.length === 1;
  byId("later").hidden = !nextCursor;
}

function withoutNoise(resources, { ledger, policy }) {
  const worth = Math.abs(policy?.simulated_value / policy?.samples || ledger.value / ledger.requests || 0);
  const isNoise = ({ price, max, min, used }) => price && Math.abs(price) * (max || min || used || 1) < NOISE * worth;
  return resources.map((one) => (isNoise(one) ? { ...one, price: 0 } : one));
}

function showOpenHolds({ decisions, next }) {
  byId("holds-card").hidden = !decisions.length;
  byId("holds-note").textContent = `Released unless they are settled in time.${next ? " These expire first." : ""}`;
  showHolds(decisions.map((one) => ({ ...one, name: one.id })));
}

function showAllocator(name, allocator, { progress, resources: declared }, memberPages) {
  const { problem, mode, algorithm, period, policy, ledger } = allocator;
  const resources = withoutNoise(declared, allocator).map((one) => ({ ...one, rolling_seconds: allocator.resources[one.name]?.rolling_seconds }));
  const members = withPastDates(withoutNoise(memberPages.flatMap((page) => page.resources), allocator), allocator);
  members.sort((one, other) => one.name.localeCompare(other.name, "en", { numeric: true }));
  const charted = [...resources.filter((one) => one.members == null), ...members.filter((one) => !(one.name in allocator.resources))];
  const balancing = problem === "load_balancing";
  byId("allocator").hidden = false;
  if (byId("name").textContent !== name) document.querySelector("nav [aria-current=true]")?.scrollIntoView({ block: "nearest" });
  byId("name").textContent = name;
  const trained = policy ? `policy ${policy.version}, from ${number(policy.samples)} samples` : "not trained";
  const when = allocator.season_days ? `season of ${allocator.season_days} days` : `period ${period}`;
  const facts = [problem, allocator.learn ? `${mode}, learning` : mode, mode === "strict" && algorithm, when, trained];
  byId("facts").replaceChildren(...chips([...facts, allocator.now && `now ${moment(allocator.now)}`].filter(Boolean)));
  byId("check").textContent = policy?.check_detail ?? "";
  byId("tiles").replaceChildren(
    ...tiles([
      ...progressTiles(allocator, progress, charted),
      ["Requests", number(ledger.requests)],
      ["Accepted", number(ledger.accepted)],
      balancing ? ["Makespan", number(ledger.makespan)] : ["Value", number(ledger.value - ledger.released_value)],
      ...(ledger.released_value ? [["Released, and not in the value", number(ledger.released_value)]] : []),
    ]),
  );
  const untrained = allocator.learn
    ? "There is no policy yet. Until it has learned one, it takes requests as they come."
    : allocator.admission && mode !== "strict"
      ? "There is no policy, so it takes requests as they come, while they fit."
      : "There is no policy yet. Train the allocator before it decides.";
  const warnings = [...(policy?.warnings ?? [untrained])];
  warnings.unshift(...allocator.warnings);
  if (ledger.stopped) warnings.unshift("This period has stopped: every further request is refused.");
  byId("warnings").replaceChildren(...notices(warnings));
  byId("guarantee").textContent = (mode === "strict" && policy?.guarantee?.detail) || "";
  showSpend(charted, balancing);
  showPrices(charted, balancing);
  showReasons(ledger.reasons);
  showResources(resources);
  byId("members-card").hidden = !members.length;
  const more = memberPages.some((page) => page.next) ? ` Only ${number(MOST_LISTED)} of a family are listed.` : "";
  byId("members-note").textContent = `Those in use.${more}`;
  showMembers([...members.filter((one) => !one.isPast), ...members.filter((one) => one.isPast)]);
}

// Nothing more will be sold for a date that is past, so it has no price and nothing remains of it.
function withPastDates(members, { now, timezone }) {
  const today = now?.slice(0, 10) ?? new Date().toLocaleDateString("sv", { timeZone: timezone }); // Sweden writes ISO dates
  const isPast = ({ name }) => /\d{4}-\d\d-\d\d$/.test(name) && name.slice(-10) < today;
  return members.map((one) => (isPast(one) ? { ...one, isPast: true, price: null, remaining: null } : one));
}

// Where every budget follows a calendar or comes back, the period has no end to make progress toward.
function progressTiles({ season_days, window, resources }, progress, charted) {
  const hasEnd = window || charted.some((one) => one.planned) || Object.values(resources).some(({ resets = "period" }) => resets === "period");
  if (season_days || !hasEnd) return [];
  return [[progress > 1.005 ? "Progress, past the horizon" : "Progress", percent(Math.min(progress, 1), 0)]];
}

function showReasons(counts) {
  const total = Object.values(counts).reduce((sum, count) => sum + count, 0);
  const rows = REASONS.map(([reason, meaning, tint]) => {
    const count = counts[reason] ?? 0;
    const named = [element("div", {}, reason), quiet(meaning)];
    return row([named, [number(count), meter(count / (total || 1), colour(tint))]]);
  });
  byId("reasons").replaceChildren(...rows);
}

function showSpend(all, balancing) {
  // Units differ, so shares of a limit are compared. Only machines share one unit.
  const shares = !balancing && all.some(limitOf);
  const resources = shares ? all.filter(limitOf) : all;
  const scaled = (field) => resources.map((one) => (shares ? shareOf(one[field], one) : one[field]));
  const [used, planned, tickformat] = [scaled("used"), scaled("planned"), shares ? ".2~%" : ""];
  const unit = shares ? ", as a share of each max (or min)" : "";
  if (resources.length > MOST_BARS) {
    const ahead = used.map((amount, k) => amount - (planned[k] ?? 0));
    byId("spend-note").textContent = `Resources by their use less the plan${unit}. Right of zero is ahead of plan.`;
    byId("spend-title").textContent = "Spend against plan";
    return histogram(byId("spend"), ahead, "green", { tickformat: shares ? "+.2~%" : "", zeroline: true });
  }
  const hasPlan = planned.some((amount) => amount != null);
  const isSettled = resources.some((one) => one.final);
  const past = resources.some((one) => one.isPast) ? " Dates that are past are paler." : "";
  byId("spend-title").textContent = hasPlan ? "Spend against plan" : "Use";
  byId("spend-note").textContent = `Use so far${hasPlan ? ", and what the training planned by now" : ""}${unit}.${past}`;
  const line = { shape: "hvh", width: 1.5, color: colour("ink") };
  const marker = { symbol: "line-ew", size: Math.min(500 / resources.length, 60), line };
  const plan = { type: "scatter", mode: resources.length > 60 ? "lines" : "markers", marker, line };
  const bars = (field, tint) => ({
    ...series(resources, field, scaled(field)),
    type: "bar",
    marker: { color: colour(tint), opacity: resources.map((one) => (one.isPast ? 0.2 : 0.55)) },
  });
  const traces = [
    ...(isSettled ? [bars("final", "green"), bars("held", "amber")] : [bars("used", "green")]),
    ...(hasPlan ? [{ ...series(resources, "planned", planned), ...plan }] : []),
  ];
  const xaxis = namesAxis(resources, MOST_TICKS);
  const range = shares ? [0, 1.04 * Math.max(1, ...used, ...planned)] : undefined;
  plot(byId("spend"), traces, { barmode: "stack", xaxis, yaxis: { tickformat, range } });
}

function showPrices(all, balancing) {
  const resources = all.filter((one) => one.price != null);
  const prices = resources.map((one) => one.price);
  const meaning = balancing ? "The weight of a unit of load" : "What a unit must earn to be worth using";
  const many = resources.length > MOST_BARS;
  const pulling = prices.some((price) => price < 0) ? " Below zero, a min is pulling." : "";
  const none = prices.length ? "Every price is zero." : "No prices are posted.";
  const drawn = prices.some(Boolean);
  byId("prices").hidden = !drawn;
  byId("prices-note").textContent = drawn ? `${meaning}${many ? ": resources by price" : ""}.${pulling}` : none;
  if (!drawn) return;
  if (many) return histogram(byId("prices"), prices, "blue", {});
  const trace = { ...series(resources, "price", prices), type: "bar", marker: { color: colour("blue") } };
  plot(byId("prices"), [trace], { xaxis: namesAxis(resources, MOST_TICKS / 2) });
}

function series(resources, field, y) {
  const hovertext = resources.map((one) => `${label(one.name)}<br>${field}: ${number(one[field])}`);
  return { name: field, x: resources.map((_, k) => k), y, hovertext, hoverinfo: "text" };
}

// Resources stand at their index, so plotly never takes a name for a date or a number.
function namesAxis(resources, ticks) {
  const fitting = Math.min(ticks, window.innerWidth / 90);
  const every = resources.length <= 2 * fitting ? 1 : Math.ceil(resources.length / fitting);
  const tickvals = resources.map((_, k) => k).filter((k) => k % every === 0);
  const spare = 0.6 + Math.max(4 - resources.length, 0) / 2;
  const family = resources[0]?.name.match(/^.*:/)?.[0] ?? "";
  const shared = resources.every((one) => one.name.startsWith(family)) ? family.length : 0;
  const ticktext = tickvals.map((k) => label(resources[k].name.slice(shared), 18));
  return { tickvals, ticktext, zeroline: false, range: [-spare, resources.length - 1 + spare] };
}

function histogram(target, x, tint, xaxis) {
  const trace = { type: "histogram", x, nbinsx: 60, marker: { color: colour(tint) } };
  plot(target, [trace], { bargap: 0.08, xaxis, yaxis: { title: { text: "resources" } } });
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem(KEY_ITEM, byId("key").value.trim());
  byId("key").value = "";
  refresh();
};
byId("forget").onclick = () => {
  sessionStorage.removeItem(KEY_ITEM);
  location.reload();
};
byId("earlier").onclick = () => {
  if (cursors.length > 1) cursors.pop();
  refresh();
};
byId("later").onclick = () => {
  if (cursors.at(-1) !== nextCursor) cursors.push(nextCursor);
  refresh();
};
window.onhashchange = refresh;
document.onvisibilitychange = () => document.hidden || !byId("login").hidden || refresh();
refresh();
