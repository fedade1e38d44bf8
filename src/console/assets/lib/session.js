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

/** @param {string} [why] Shown on the sign-in page. */
export function signOut(why) {
  sessionStorage.removeItem(KEY);
  localStorage.removeItem(KEY);
  Object.assign(session, { secret: "", token: null });
  dispatchEvent(new CustomEvent("signout", { detail: why }));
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
