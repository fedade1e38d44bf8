// The part of a form for what goes on air while a source is down.

import { box, fill } from "../lib/dom.js";
import { checkbox, field, input, numberOf, tick } from "../ui/form.js";
import { sourceFields } from "./source-fields.js";

/** One for each level. */
const OFFERS = ["Switch to a backup when this source fails", "Switch to a second backup when this one fails too"];

/**
 * @typedef {object} BackupFields
 * @property {Element} element
 * @property {() => void} forgetTest
 * @property {(kind: string) => void} follow Takes the kind of the source that is backed up.
 * @property {(kind: string) => Json} read Gives fields of that source.
 */

/**
 * @param {string} name The field of the source that is backed up.
 * @param {Json | undefined} saved That source. @param {() => string} account
 * @returns {BackupFields}
 */
export function backupFields(name, saved = {}, account, level = 0) {
  const wanted = checkbox("backup", Boolean(saved.backup));
  const backup = sourceFields(`${name}.backup`, saved.backup, { account, isBackup: true });
  const next = OFFERS[level + 1] ? backupFields(`${name}.backup`, saved.backup, account, level + 1) : null;
  const limit = input(`${name}.backup_limit_minutes`, saved.backup_limit_minutes, { type: "number", min: 1 });
  const early = checkbox(`${name}.backup_before_show`, saved.backup_before_show);
  const earlyTick = tick("Air it from the start, billed, until the encoder comes", early);
  const fields = box("target stack", backup.element,
    field("Most minutes on this backup", limit, "Then it goes off air. Empty means no limit."),
    level === 0 && earlyTick, next?.element);
  const place = box("");
  const show = () => fill(place, wanted.checked && fields);
  wanted.onchange = show;
  show();

  /** @param {string} kind */
  function read(kind) {
    if (!wanted.checked) return { backup: null, backup_limit_minutes: null, backup_before_show: null };
    const own = backup.read();
    return {
      backup: { ...own, ...next?.read(own.kind) }, backup_limit_minutes: numberOf(limit),
      backup_before_show: (kind === "ingest" && early.checked) || null,
    };
  }

  return {
    element: box("stack", tick(OFFERS[level], wanted), place),
    forgetTest: () => [backup, next].forEach((each) => each?.forgetTest()),
    follow: (kind) => (earlyTick.hidden = kind !== "ingest"),
    read,
  };
}
