// The token in use, and what its role allows. The service enforces roles; the console only hides what would fail.

const KEY = "relaymeter.token";

export const session = {
  secret: sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY) ?? "",
  /** @type {Token | null} */
  token: null,
};

/** @param {Storage} storage */
export function keepSecret(storage) {
  storage.setItem(KEY, session.secret);
}

/** Drops this tab's token. @param {string} [why] Shown on the sign-in page. */
export function forget(why) {
  sessionStorage.removeItem(KEY);
  if (localStorage.getItem(KEY) === session.secret) localStorage.removeItem(KEY);
  Object.assign(session, { secret: "", token: null });
  dispatchEvent(new CustomEvent("signout", { detail: why }));
}

const otherTabs = new BroadcastChannel("relaymeter.signout");
otherTabs.onmessage = () => session.secret && forget("You signed out in another tab.");

export function signOut() {
  localStorage.removeItem(KEY);
  otherTabs.postMessage(null);
  forget();
}

/** @param {Role[]} roles */
const hasRole = (...roles) => roles.some((role) => role === session.token?.role);
const reachesAll = () => !session.token?.account;

export const may = {
  operate: () => hasRole("admin", "operator"),
  issueTokens: () => hasRole("admin"),
  oversee: reachesAll,
  moveMoney: () => hasRole("admin", "billing") && reachesAll(),
  setBudgets: () => hasRole("admin", "billing"),
  administer: () => hasRole("admin") && reachesAll(),
};
