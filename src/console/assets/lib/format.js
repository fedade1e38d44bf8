// Values as people read them. Times are in the browser's zone unless another is named.

export const ownZone = Intl.DateTimeFormat().resolvedOptions().timeZone;

const DATE_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const NUMBER = new Intl.NumberFormat(undefined, { maximumSignificantDigits: 3 });

/** @param {string | number} time */
export const dateTime = (time) => DATE_TIME.format(new Date(time));

/** @param {string | number} time @param {string} [timeZone] */
export function exactTime(time, timeZone) {
  return new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium", timeZone });
}

/** @param {string | number} time @param {Intl.DateTimeFormatOptions} options */
export function clock(time, options = {}) {
  return new Date(time).toLocaleTimeString(undefined, { timeStyle: "short", hourCycle: "h23", ...options });
}

/** @param {string} day Such as `2027-01-06`. @param {Intl.DateTimeFormatOptions} options */
export function dayName(day, options = { dateStyle: "medium" }) {
  return new Date(day).toLocaleDateString(undefined, { timeZone: "UTC", ...options });
}

/** The value of a `datetime-local` input. @param {string} time */
export function localInput(time) {
  const date = new Date(time);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds > 0 && seconds < 1) return `${seconds.toFixed(1)} s`;
  const whole = Math.floor(seconds);
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  if (hours) return `${hours} h ${minutes} min`;
  return minutes ? `${minutes} min ${whole % 60} s` : `${whole} s`;
}

/** A place in a file: 90.5 as `1:30.5`. @param {number} seconds */
export function pointText(seconds) {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  const rest = `${Number((seconds % 60).toFixed(3))}`.replace(/^\d(?!\d)/, "0$&");
  return hours ? `${hours}:${`${minutes}`.padStart(2, "0")}:${rest}` : `${minutes}:${rest}`;
}

/** @param {number} value */
export const rounded = (value) => NUMBER.format(value);

/** @param {number} size */
export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(size, 1)) / 3));
  return `${rounded(size / 1000 ** power)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {number} kbps */
export function bitrate(kbps) {
  return kbps < 1000 ? `${rounded(kbps)} kbit/s` : `${rounded(kbps / 1000)} Mbit/s`;
}

/**
 * Every digit of an amount, which stays a string and so is never rounded.
 * @param {string | undefined} amount @param {string} currency
 */
export function money(amount, currency) {
  if (amount === null || amount === undefined) return "No price";
  const [whole, fraction = ""] = amount.split(".");
  return `${whole}.${fraction.replace(/0+$/, "").padEnd(2, "0")}\u00a0${currency}`;
}

/** An estimate, whose last digits would only suggest a precision that it lacks. @param {string} amount */
export function roughly(amount) {
  const value = Number(amount);
  return value.toFixed(value < 1 ? 4 : 2);
}

/** @param {{quantity: string, unit: string}} line */
export function quantityOf({ quantity, unit }) {
  return `${quantity} ${unit}${quantity !== "1" && /^[a-z]+[a-rt-z]$/.test(unit) ? "s" : ""}`;
}

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** `task_duration` as `Task duration`. @param {string} name */
export const words = (name) => capital(name.replace(/^\w+/, (code) => code.replaceAll("_", " ")));

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;

/** @param {unknown} error */
export const messageOf = (error) => capital(error instanceof Error ? error.message : String(error));
