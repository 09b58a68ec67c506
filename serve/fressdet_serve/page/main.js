// Talks to the service and keeps the controls in step. Names from files and models are only ever set as text.
import { Viewer } from "./viewer.js";

const byId = (id) => document.getElementById(id);
const make = (tag, properties = {}) => Object.assign(document.createElement(tag), properties);

const VIEW_HEADER = "X-FressDet-View";
const DETAIL_SIZES = [16, 3072];

const viewer = new Viewer(byId("view"));
const slider = byId("confidence");
let model = null;
let files = [];
let collection = null;
let pending = new AbortController();
let pendingDetail = new AbortController();
let viewToken = null; // the service holds the upload under it, so that pictures need no second upload

async function call(path, options = {}) {
  const headers = byId("key").value ? { "X-API-Key": byId("key").value } : {};
  const response = await fetch(path, { ...options, headers: { ...options.headers, ...headers } });
  if (response.status === 401) byId("key-form").hidden = false;
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  throw new Error(body?.error?.message ?? `The service answered ${response.status}.`);
}

function post(route, parameters, headers = {}) {
  const body = new FormData();
  for (const file of files) body.append("file", file);
  return call(`${route}?${new URLSearchParams(parameters)}`, { method: "POST", body, headers, signal: pending.signal });
}

function getView(parameters, signal) {
  return call(`view?${new URLSearchParams(parameters)}`, { headers: { [VIEW_HEADER]: viewToken }, signal });
}

function forgetView() {
  pendingDetail.abort();
  // If this fails, the service forgets it a little later.
  if (viewToken) call("view", { method: "DELETE", headers: { [VIEW_HEADER]: viewToken }, keepalive: true }).catch(() => {});
  viewToken = null;
}

function showNotes(notes) {
  byId("notes").replaceChildren(...notes.map((textContent) => make("li", { textContent })));
}

// Newer work cancels older, so that a slow answer cannot overwrite a later one.
async function attempt(work) {
  pending.abort();
  pending = new AbortController();
  try {
    await work();
  } catch (error) {
    if (error.name === "AbortError") return;
    byId("status").textContent = "";
    showNotes([error.message]);
  }
}

async function loadModel() {
  model = await (await call("model")).json();
  byId("key-form").hidden = true;
  showNotes([]);
  byId("model").textContent = `${model.name}, on ${model.backend}. ${model.description}`;
  slider.min = Math.min(slider.min, model.confidence);
  slider.value = model.confidence;
  const rows = model.classes.map((name, index) => {
    const swatch = make("span", { className: "swatch" }), row = make("label");
    swatch.style.background = model.colours[index];
    row.append(make("input", { type: "checkbox", checked: true }), swatch, name, make("span", { className: "count" }));
    return row;
  });
  byId("classes").replaceChildren(byId("classes").firstElementChild, ...rows);
}

function shownFeatures() {
  const ticked = [...byId("classes").querySelectorAll("input")].map((box) => box.checked), least = slider.valueAsNumber;
  return collection.features.filter(({ properties }) => properties.score >= least && ticked[properties.class_id]);
}

function refresh() {
  const shown = shownFeatures().map(({ properties }) => properties), counts = model.classes.map(() => 0);
  for (const box of shown) counts[box.class_id] += 1;
  viewer.setBoxes(shown, model.colours);
  byId("confidence-value").value = slider.valueAsNumber.toFixed(2);
  byId("classes").querySelectorAll(".count").forEach((count, index) => (count.textContent = counts[index]));
  const time = Math.round(collection.timings_ms.detect);
  byId("status").textContent = `${shown.length} boxes in ${collection.coordinate_system}, found in ${time} ms`;
}

function offerBands({ bands, shown }) {
  const selects = ["red", "green", "blue"].map((colour, place) => {
    const select = make("select", { ariaLabel: `Band shown as ${colour}` });
    select.append(...bands.map((name, index) => new Option(`${index + 1} ${name}`, index + 1)));
    select.value = shown[place] ?? shown[0];
    return select;
  });
  byId("bands").replaceChildren(...selects);
}

function shownBands() {
  return [...byId("bands").children].map((select) => select.value).join(",");
}

async function loadPicture() {
  pendingDetail.abort();
  const show = shownBands();
  const response = await (viewToken ? getView({ show }, pending.signal) : post("picture", { show }));
  viewer.setOverview(await createImageBitmap(await response.blob()), collection.image);
}

async function loadDetail(window, wanted) {
  pendingDetail.abort();
  const { signal } = (pendingDetail = new AbortController());
  const size = Math.min(Math.max(wanted, DETAIL_SIZES[0]), DETAIL_SIZES[1]);
  try {
    if (!viewToken) throw new Error("The service does not hold this image, so only its overview can be shown.");
    const response = await getView({ show: shownBands(), ...window, size }, signal);
    const picture = await createImageBitmap(await response.blob());
    if (signal.aborted) return;
    viewer.setDetail(picture, response.headers.get("X-FressDet-Extent").split(",").map(Number));
    showNotes(collection.warnings);
  } catch (error) {
    if (!signal.aborted) showNotes([...collection.warnings, error.message]);
  }
}

async function detect(chosen) {
  files = chosen;
  byId("name").textContent = files.map((file) => file.name).join(" + ");
  byId("status").textContent = "Detecting…";
  byId("controls").hidden = true;
  viewer.setOverview(null);
  viewer.setBoxes([], []);
  forgetView();
  showNotes([]);
  if (!model) await loadModel();
  // Everything down to the slider's floor is fetched once, and filtered here.
  const options = [...new FormData(byId("options"))].filter(([, value]) => value);
  const response = await post("detect", [["conf", slider.min], ...options], { [VIEW_HEADER]: "new" });
  viewToken = response.headers.get(VIEW_HEADER);
  collection = await response.json();
  offerBands(collection.image);
  await loadPicture();
  viewer.fit();
  showNotes(collection.warnings);
  byId("hint").hidden = true;
  byId("controls").hidden = false;
  refresh();
}

function open(list) {
  const chosen = [...list].sort((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
  if (chosen.length) attempt(() => detect(chosen));
}

function download() {
  const text = JSON.stringify({ ...collection, features: shownFeatures() });
  const href = URL.createObjectURL(new Blob([text], { type: "application/geo+json" }));
  make("a", { href, download: `${files[0].name.replace(/\.[^.]*$/, "")}.geojson` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

function onSubmit(id, action) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    action();
  };
}

onSubmit("key-form", () => attempt(loadModel));
onSubmit("options", () => open(files));
byId("choose").onclick = () => byId("files").click();
byId("files").onchange = ({ target }) => {
  open(target.files);
  target.value = "";
};
byId("sample").onclick = () =>
  attempt(async () => detect([new File([await (await call("sample")).blob()], "synthetic-sample.tif")]));
byId("bands").onchange = () => attempt(loadPicture);
byId("classes").onchange = slider.oninput = refresh;
byId("download").onclick = download;
byId("fit").onclick = () => viewer.fit();
viewer.onCoarse = loadDetail;
addEventListener("pagehide", forgetView);
for (const type of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(type, (event) => {
    event.preventDefault();
    document.querySelector("main").classList.toggle("dropping", type === "dragover");
    if (type === "drop") open(event.dataTransfer.files);
  });
}
attempt(loadModel);
