// What surrounds every view: navigation, keyboard shortcuts and warnings about the service.

import { clockBanner } from "./clock.js";
import { holdBanner } from "./hold.js";
import { box, fill, h, update } from "./lib/dom.js";
import { exactTime, ownZone, words } from "./lib/format.js";
import { may, session, signOut } from "./lib/session.js";
import { switchTheme } from "./lib/theme.js";
import { currentAddress, showView } from "./router.js";
import { icon } from "./ui/icons.js";
import { button, link, note, notice } from "./ui/parts.js";
import { toastArea } from "./ui/toast.js";

const SECTIONS = /** @type {const} */ ([
  "tasks", "schedules", "library", "destinations", "billing", "invoices", "plans", "accounts", "tokens", "webhooks",
  "nodes",
]);

/** @param {string} current */
function sectionLinks(current) {
  /** @type {Record<string, boolean>} */
  const allowed = { tokens: may.issueTokens(), nodes: may.oversee() };
  return SECTIONS.filter((name) => allowed[name] ?? true).map((name) =>
    h("a", { href: `#/${name}`, "aria-current": name === current && "page" }, icon(name), words(name)));
}

/** A key works the element whose `aria-keyshortcuts` names it. @param {KeyboardEvent} event */
function useShortcut(event) {
  const isTyping = event.target instanceof Element
    && event.target.closest("input:not([type=checkbox]), textarea, select, dialog");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  const element = document.querySelector(`[aria-keyshortcuts="${CSS.escape(event.key)}"]`);
  if (!(element instanceof HTMLElement)) return;
  event.preventDefault();
  element.focus();
  element.click();
}

export function openShell() {
  const nav = h("nav", { "aria-label": "Sections" });
  const main = h("main", { class: "stack", tabindex: "-1" });
  const stale = h("div", { class: "stale", role: "status" });
  const signedIn = new AbortController();
  let visit = new AbortController();

  function navigate() {
    visit.abort();
    visit = new AbortController();
    document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
    update(nav, sectionLinks(currentAddress().section));
    showView(main, visit.signal);
  }

  const { role = "", account } = session.token ?? {};
  const tools = box("tools",
    note(`${words(role)} · ${account ?? "all accounts"}`),
    link([icon("docs"), h("span", {}, "API reference")], "/docs"),
    button([icon("theme"), h("span", {}, "Light or dark")], switchTheme),
    button([icon("leave"), h("span", {}, "Sign out")], signOut));
  const brand = link([h("img", { src: "/assets/icon.svg", alt: "" }), "relaymeter"], "#/tasks", "brand");
  fill(document.body, button("Skip to content", () => main.focus(), { class: "skip" }),
    box("shell", h("aside", { class: "sidebar" }, brand, nav, tools),
      box("content", stale, clockBanner(signedIn.signal), holdBanner(signedIn.signal), main,
        h("footer", { class: "note" }, `Times are in your zone, ${ownZone}, unless a page names another.`))),
    toastArea());

  const { signal } = signedIn;
  addEventListener("hashchange", navigate, { signal });
  addEventListener("keydown", useShortcut, { signal });
  addEventListener("stale", (event) => {
    const { detail } = /** @type {CustomEvent} */ (event);
    main.classList.toggle("old", Boolean(detail));
    update(stale, detail && notice("warn", h("strong", {}, "Not up to date; trying again. "),
      `${detail.why} What you see is from ${exactTime(detail.sinceMs)}.`));
  }, { signal });
  addEventListener("signout", () => {
    visit.abort();
    signedIn.abort();
  }, { signal });
  navigate();
}
