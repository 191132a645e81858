// The pages work without this. It adds the sign-in popup, search as you type, confirmations,
// labels for tables on a narrow screen, and the way from an approval's link into an open session.

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

async function waitForSignIn(progress) {
  for (;;) {
    await pause(700);
    const reply = await fetch(progress, { redirect: "manual" }).catch(() => null);
    if (reply && reply.status !== 202) return location.assign(progress);
  }
}

// The popup has to open during the click, before its address is known.
async function signInWithPopup(form, submitter) {
  const popup = window.open("", "credlane-sign-in", "popup,width=540,height=720");
  const body = new URLSearchParams(new FormData(form, submitter));
  submitter.disabled = true;
  try {
    const reply = await fetch(form.getAttribute("action"), { method: "POST", body });
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    document.querySelector("main").replaceWith(page.querySelector("main"));
  } catch {
    showFailure(form);
  } finally {
    submitter.disabled = false;
    const link = document.querySelector("#authorize");
    if (link && popup) {
      popup.opener = null;
      popup.location = link.href;
    } else {
      popup?.close();
    }
    link?.focus();
    start();
  }
}

function showFailure(form) {
  const textContent = "credlane did not answer. Check that it is running, and try again.";
  form.querySelector(".notice.bad")?.remove();
  form.prepend(Object.assign(document.createElement("p"), { className: "notice bad", role: "alert", textContent }));
}

function start() {
  const waiting = document.querySelector("[data-progress]");
  if (waiting) waitForSignIn(waiting.dataset.progress);
  if (document.querySelector("[data-close-window]")) setTimeout(() => window.close(), 800);
  document.querySelector("[aria-invalid]")?.focus();
}

function questionBefore(form, submitter) {
  const isBlock = form.elements.enforcement?.value === "blocked" && !submitter?.name;
  return isBlock ? form.elements.tool.selectedOptions[0].dataset.beforeBlock : form.dataset.confirm;
}

document.addEventListener("submit", (event) => {
  const { target: form, submitter } = event;
  const question = questionBefore(form, submitter);
  if (question && !confirm(question)) {
    event.preventDefault();
  } else if (submitter?.value === "oauth") {
    event.preventDefault();
    signInWithPopup(form, submitter);
  }
});

// Enter would otherwise press the form's first button, which saves an API key.
document.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !event.target.matches("#client, #client_secret")) return;
  event.preventDefault();
  event.target.form.querySelector("[value=oauth]").click();
});

for (const table of document.querySelectorAll("table")) {
  const columns = table.tHead.rows[0].cells;
  for (const cell of table.querySelectorAll("td")) cell.dataset.label = columns[cell.cellIndex].textContent;
  table.classList.add("labelled");
}

document.querySelector("#q")?.addEventListener("input", ({ target }) => {
  const tools = [...document.querySelectorAll("[data-words]")];
  for (const tool of tools) tool.hidden = !tool.dataset.words.includes(target.value.trim().toLowerCase());
  document.querySelector("#no-match").hidden = tools.some((tool) => !tool.hidden);
});

// Unlike a cookie, this storage belongs to one port, so an agent that listens on another cannot read it.
const home = document.querySelector(".top form") && document.querySelector(".brand").getAttribute("href");
if (home) localStorage.setItem("home", home);

const approval = document.querySelector("[data-approval]")?.dataset.approval;
if (approval && localStorage.getItem("home")) {
  const known = localStorage.getItem("home");
  const reply = await fetch(`${known}/approvals/${approval}`).catch(() => null);
  if (reply?.ok && new URL(reply.url).pathname.startsWith(known)) location.replace(reply.url);
}

const goBack = document.querySelector("[data-go-back]");
if (goBack && history.length > 1) {
  goBack.hidden = false;
  goBack.addEventListener("click", () => history.back());
}

start();
