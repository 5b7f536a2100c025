// The pages work without this. It keeps progress live, and a list in its place while its items are changed.

import { all, byId, parse, takeOver } from "./parts.js";

const pause = (seconds) => new Promise((done) => setTimeout(done, 1000 * seconds));

function showLocalTimes() {
  for (const time of all("time")) {
    time.textContent = new Date(time.dateTime).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  }
}

// So that reloading the page does not say again what was done.
function dropNoticeFromAddress() {
  const address = new URL(location);
  if (!address.searchParams.has("done")) return;
  for (const name of ["done", "count"]) address.searchParams.delete(name);
  history.replaceState(null, "", address);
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
      const goesOn = answer.querySelector("[data-live]");
      if (goesOn || "partsOnly" in live.dataset) takeOver("[data-refresh]", answer);
      else return location.reload();
      if (!goesOn) delete live.dataset.live;
    } catch {
      live.classList.add("offline");
      await pause(2);
    }
  }
}

// Anything but the same page again, such as an error or the sign-in page, is left to the browser to show.
async function sendAndStay(form, button) {
  const address = button.getAttribute("formaction") ?? form.getAttribute("action");
  const response = await fetch(address, { method: "POST", body: new URLSearchParams(new FormData(form)) }).catch(() => null);
  if (!response?.ok || new URL(response.url).pathname !== location.pathname) {
    form.setAttribute("action", address);
    return form.submit();
  }
  const answer = parse(await response.text());
  byId("done").replaceChildren();
  takeOver("main, #done", answer);
  showLocalTimes();
}

document.addEventListener("submit", async (event) => {
  const { target: form, submitter: button } = event;
  if (!("stay" in form.dataset)) return;
  event.preventDefault();
  if (button.ariaDisabled) return;
  button.ariaDisabled = "true";
  await sendAndStay(form, button);
  button.ariaDisabled = null;
});

document.addEventListener("change", ({ target }) => {
  if (target.id === "all") for (const tick of all("input.pick")) tick.checked = target.checked;
  for (const count of all("[data-count]")) count.textContent = all(".pick:checked").length;
});

document.addEventListener("click", (event) => {
  // The second click of a double click would close a question, or land on whatever has taken a row's place.
  if (event.detail > 1 && event.target.closest(".confirm, .entries a, .pick")) event.preventDefault();
  for (const question of all(".confirm[open]")) question.open = question.contains(event.target);
});

showLocalTimes();
dropNoticeFromAddress();
follow();
