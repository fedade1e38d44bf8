// The sign-in page.

import { get } from "./lib/api.js";
import { box, fill, h } from "./lib/dom.js";
import { keepSecret, session } from "./lib/session.js";
import { checkbox, field, form, input, tick } from "./ui/form.js";
import { link, note, notice } from "./ui/parts.js";

/** @param {() => void} enter @param {string} [why] Why the user has to sign in again. */
export function openSignIn(enter, why) {
  const secret = input("token", "", { type: "password", required: true, autocomplete: "current-password" });
  const remember = checkbox("remember");

  async function submit() {
    session.secret = secret.value.trim();
    // Anything else cannot be sent in a header, which would look like a network fault.
    if (!/^[ -~]+$/.test(session.secret)) throw new Error("That is not a token. Check what was pasted.");
    session.token = await get("/v1/me");
    keepSecret(remember.checked ? localStorage : sessionStorage);
    enter();
  }

  const hint = "The service prints the first token when it first starts, and saves it in its data folder.";
  document.title = "Sign in · relaymeter";
  fill(document.body, h("main", { class: "sign-in" }, box("card stack",
    box("brand", h("img", { src: "/assets/icon.svg", alt: "" }), "relaymeter"),
    box("", h("h1", {}, "Sign in"), note("Relay live streams, and see what they cost.")),
    why && notice("warn", why),
    form("Sign in", submit, [field("API token", secret, hint), tick("Stay signed in on this device", remember)]),
  ), link("API reference", "/docs")));
  secret.focus();
}
