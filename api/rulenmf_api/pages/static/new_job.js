// The form for a new job. It keeps its chosen files, and never offers to run a table other than the one shown.

import { all, byId, parse, takeOver } from "./parts.js";

const upload = byId("upload");
const uploadFields = all("[name]:not([type=hidden])", upload);

const valueOf = (field) =>
  field.files ? [...field.files].map((file) => [file.name, file.size, file.lastModified]).join() : field.value;
const uploadValues = () => new Map(uploadFields.map((field) => [field, valueOf(field)]));

// The first step's values when the table below was read.
let lastRead = uploadValues();
let lastNames = new Map();
let lastForm = null;
let sending = false;

function hideIfUnread() {
  const other = byId("table")?.selectedOptions[0];
  const unread = uploadFields.some((field) => valueOf(field) !== lastRead.get(field)) || (other?.value && !other.defaultSelected);
  byId("chosen").hidden = Boolean(unread);
  byId("unread").hidden = !(unread && byId("job"));
}

const reset = (field) => (field.value = field.dataset.default ?? "");
const namesOf = (field) => (field.files ? [...field.files].map((file) => file.name).join() : field.value);

// Options that were set for one file do not pass to a file of another name.
function forgetReading(source, fold) {
  if (!lastNames.get(source) || lastNames.get(source) === namesOf(source)) return;
  for (const field of all("[name]", fold)) if (valueOf(field) === lastRead.get(field)) reset(field);
}

// Another table means another form. What was typed is carried over, but for the tables that the address names.
function changeTable(answer, address) {
  const before = (lastForm = byId("job") ?? lastForm);
  const typed = before && new FormData(before);
  const opened = before ? all("details[id][open]", before).map((fold) => fold.id) : [];
  takeOver("[data-table], [data-outcome]", answer);
  for (const field of before ? all("#job [name]:not([type=hidden], [data-names-tables] *)") : []) {
    const values = typed.getAll(field.name);
    if (field.type === "checkbox" || field.type === "radio") field.checked = values.includes(field.value);
    else if (field.type === "file") field.files = before.elements[field.name].files;
    else if (values.length) field.value = values[0];
    if (field.selectedIndex < 0) field.selectedIndex = 0;
  }
  for (const id of opened) byId(id)?.setAttribute("open", "");
  history.replaceState(null, "", address);
}

function showError(place, text) {
  const error = Object.assign(document.createElement("p"), { className: "error", role: "alert", textContent: text });
  place.replaceChildren(error);
}

// True if the answer was the form for another table.
async function take(response, place) {
  const text = await response.text();
  const answer = parse(text);
  if (response.ok && new URL(response.url).pathname.endsWith("/new")) {
    changeTable(answer, response.url);
    return true;
  }
  if (response.redirected) {
    location.assign(response.url);
  } else if (answer.querySelector("[data-outcome]")) {
    takeOver("[data-outcome]", answer);
  } else {
    const isJson = response.headers.get("content-type")?.includes("json");
    const problem = isJson ? JSON.parse(text).detail : answer.getElementById("problem")?.textContent;
    showError(place, problem ?? `The service answered with status ${response.status}.`);
  }
  return false;
}

async function send(form, button, place) {
  const data = new FormData(form);
  const address = button.getAttribute("formaction") ?? form.getAttribute("action");
  const most = Number(form.dataset.mostBytes);
  if ([...data.values()].reduce((sum, value) => sum + (value.size ?? 0), 0) > most) {
    return showError(place, `That is above this service's limit of ${most.toLocaleString("en")} bytes.`);
  }
  const [values, names] = [uploadValues(), new Map(uploadFields.map((field) => [field, namesOf(field)]))];
  const posting = form.getAttribute("method") === "post";
  const response = await (posting
    ? fetch(address, { method: "POST", body: data })
    : fetch(`${address}?${new URLSearchParams(data)}`));
  if (!(await take(response, place))) return;
  if (form !== upload) uploadFields.forEach(reset);
  byId("table")?.form.reset();
  [lastRead, lastNames] = form === upload ? [values, names] : [uploadValues(), new Map()];
  // These are stored now, and are chosen or dropped further down.
  for (const file of all("#known-files input")) if (valueOf(file) === lastRead.get(file)) lastRead.set(file, reset(file));
  hideIfUnread();
  byId("as-read")?.focus();
}

function unfoldFieldsNamedIn(message) {
  for (const label of all("#job :is(label, legend)")) {
    if (message.includes(`“${label.textContent}”`)) label.closest("details")?.setAttribute("open", "");
  }
}

// One request at a time, so that no job starts while its table is being replaced.
async function whileSending(place, work) {
  sending = true;
  for (const part of all("[data-names-tables]")) part.inert = true;
  try {
    await work();
  } catch {
    showError(place, "That could not be sent. If a file has changed since you chose it, choose it again; otherwise check the connection.");
  }
  sending = false;
  for (const part of all("[data-names-tables]")) part.inert = false;
  const error = place.querySelector(".error");
  if (error) unfoldFieldsNamedIn(error.textContent);
  document.querySelector(".error")?.scrollIntoView({ block: "nearest" });
}

// A sheet brings columns to choose from, and a sheet or a reference may transpose the table.
async function changeOtherTables(field) {
  const named = all("[data-names-tables] :is(select, input:checked)");
  const query = new URLSearchParams(named.map(({ name, value }) => [name === "rule_datasets" ? "sheet" : name, value]));
  const place = byId("outcome-job");
  let shown = false;
  await whileSending(place, async () => {
    shown = await take(await fetch(`${byId("job").dataset.tableAddress}&${query}`), place);
  });
  if (!shown && field.options) field.value = [...field.options].find((each) => each.defaultSelected)?.value ?? "";
  else if (!shown) field.checked = field.defaultChecked;
  hideIfUnread();
  (field.id ? byId(field.id) : byId("sheets")?.querySelector("input"))?.focus({ preventScroll: true });
}

document.addEventListener("submit", async (event) => {
  const { target: form, submitter: button } = event;
  if (!("inPlace" in form.dataset)) return;
  event.preventDefault();
  if (sending) return;
  const [place, label] = [byId(`outcome-${button.dataset.place}`), button.textContent];
  Object.assign(button, { ariaDisabled: "true", textContent: button.dataset.busy });
  await whileSending(place, () => send(form, button, place));
  Object.assign(button, { ariaDisabled: null, textContent: label });
});

document.addEventListener("change", ({ target }) => {
  if (target.closest("[data-names-tables]")) changeOtherTables(target);
});

document.addEventListener("input", ({ target }) => {
  document.querySelector(".ready")?.remove();
  if (["file", "path"].includes(target.id)) forgetReading(target, byId("reading"));
  if (target.id === "sample_sheet") forgetReading(target, byId("reading-sheet"));
  hideIfUnread();
});

byId("files").hidden = false;
