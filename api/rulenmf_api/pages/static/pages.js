// The pages work without this. It takes parts of the server's answers into the page that is showing,
// so that progress is live and a form keeps its chosen files.

const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const parse = (html) => new DOMParser().parseFromString(html, "text/html");
const pause = (seconds) => new Promise((done) => setTimeout(done, 1000 * seconds));

function showLocalTimes() {
  for (const time of all("time")) {
    time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  }
}

function takeOver(selector, answer) {
  for (const part of all(selector)) {
    const fresh = answer.getElementById(part.id);
    if (fresh && fresh.innerHTML !== part.innerHTML) part.replaceChildren(...fresh.childNodes);
  }
}

// `data-live` holds the seconds to leave between polls. The server answers early when the work ends.
async function follow() {
  const address = new URL(location);
  address.searchParams.set("wait", 1);
  for (let live; (live = document.querySelector("[data-live]")); ) {
    await pause(Number(live.dataset.live) + (document.hidden ? 3 : 0.1));
    try {
      const response = await fetch(address);
      if (response.status >= 502) throw new Error("The service is away.");
      if (response.redirected) return location.reload();
      const answer = parse(await response.text());
      live.classList.remove("offline");
      if (answer.querySelector("[data-live]")) {
        takeOver("[data-refresh]", answer);
      } else {
        takeOver("main", answer);
        showLocalTimes();
      }
    } catch {
      live.classList.add("offline");
      await pause(2);
    }
  }
}

function showError(place, text) {
  const error = Object.assign(document.createElement("p"), { className: "error", role: "alert", textContent: text });
  place.replaceChildren(error);
}

// Another table means another form; what was typed into the last one is carried over.
function changeTable(answer, address) {
  const before = document.getElementById("job");
  const typed = before && new FormData(before);
  const hasOwnSheets = new URL(address).searchParams.has("sheet");
  takeOver("[data-table], [data-outcome]", answer);
  for (const field of before ? all("#job [name]:not([type=hidden])") : []) {
    const values = typed.getAll(field.name);
    if (field.name === "rule_datasets" && hasOwnSheets) continue;
    if (field.type === "checkbox" || field.type === "radio") field.checked = values.includes(field.value);
    else if (field.type === "file") field.files = before.elements[field.name].files;
    else if (values.length) field.value = values[0];
  }
  history.replaceState(null, "", address);
  document.getElementById("as-read").focus();
}

async function send(form, button, place) {
  const data = new FormData(form);
  const address = button.getAttribute("formaction") ?? form.getAttribute("action");
  const most = Number(form.dataset.mostBytes);
  if ([...data.values()].reduce((sum, value) => sum + (value.size ?? 0), 0) > most) {
    return showError(place, `That is above this service's limit of ${most.toLocaleString("en")} bytes.`);
  }
  const posting = form.getAttribute("method") === "post";
  const response = await (posting
    ? fetch(address, { method: "POST", body: data })
    : fetch(`${address}?${new URLSearchParams(data)}`));
  const text = await response.text();
  const answer = parse(text);
  if (response.ok && new URL(response.url).pathname.endsWith("/new")) return changeTable(answer, response.url);
  if (response.redirected) return location.assign(response.url);
  if (!answer.querySelector("[data-outcome]")) {
    const problem = response.headers.get("content-type")?.includes("json")
      ? JSON.parse(text).detail
      : answer.getElementById("problem")?.textContent;
    return showError(place, problem ?? `The service answered with status ${response.status}.`);
  }
  takeOver("[data-outcome]", answer);
}

document.addEventListener("submit", async (event) => {
  const { target: form, submitter: button } = event;
  if (!("inPlace" in form.dataset)) return;
  event.preventDefault();
  if (button.ariaDisabled) return;
  const place = document.getElementById(`outcome-${button.dataset.place}`);
  const label = button.textContent;
  Object.assign(button, { ariaDisabled: "true", textContent: button.dataset.busy });
  try {
    await send(form, button, place);
  } catch {
    showError(place, "That could not be sent. If a file has changed since you chose it, choose it again; otherwise check the connection.");
  }
  Object.assign(button, { ariaDisabled: null, textContent: label });
  document.querySelector(".error")?.scrollIntoView({ block: "nearest" });
});

document.addEventListener("input", () => document.querySelector(".ready")?.remove());

document.addEventListener("click", ({ target }) => {
  for (const question of all(".confirm[open]")) question.open = question.contains(target);
});

showLocalTimes();
follow();
