// Starts the console: the sign-in page, or the shell for a token that the service accepts.

import { get, Problem } from "./lib/api.js";
import { messageOf } from "./lib/format.js";
import { forget, session } from "./lib/session.js";
import { applyTheme } from "./lib/theme.js";
import { openShell } from "./shell.js";
import { openSignIn } from "./sign-in.js";
import { ignoreDoubleClicks } from "./ui/parts.js";

applyTheme();
ignoreDoubleClicks();
addEventListener("signout", (event) => openSignIn(openShell, /** @type {CustomEvent} */ (event).detail));

if (session.secret) {
  try {
    session.token = await get("/v1/me");
    openShell();
  } catch (error) {
    if (error instanceof Problem && error.status === 401) forget(messageOf(error));
    else openSignIn(openShell, messageOf(error));
  }
} else {
  openSignIn(openShell);
}
