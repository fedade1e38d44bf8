// The dialog that makes or edits one entry of a playlist.

import { list, listPages, path, Problem } from "../lib/api.js";
import { box, fill } from "../lib/dom.js";
import { pointText } from "../lib/format.js";
import { filesOf, foldersOf } from "../library/files.js";
import { ask } from "../ui/dialog.js";
import { field, input, MASK, numberOf, select, suggest, textOf, withoutNulls } from "../ui/form.js";

/** @type {Choice[]} */
const KINDS = [
  ["url", "A file or URL"],
  ["folder", "A folder of the library"],
  ["recording", "A recording"],
  ["latest_recording", "A schedule's latest recording"],
];
const TIME_PATTERN = "(\\d+:){0,2}\\d+(\\.\\d+)?";

/** @param {string} name @param {number} [saved] */
function pointInput(name, saved) {
  const control = input(name, saved === undefined ? "" : pointText(saved), { pattern: TIME_PATTERN });
  function read() {
    if (control.value === control.defaultValue) return saved;
    return control.value ? control.value.split(":").reduce((sum, part) => sum * 60 + Number(part), 0) : undefined;
  }
  return { control, read };
}

/** @param {string} account @param {Item} item @returns {Record<string, {fields: Child, read: () => string | null}>} */
function kindsFor(account, item) {
  /** @param {string} name @param {string | undefined} saved @param {() => Promise<string[]>} choices */
  const named = (name, saved, choices) => suggest(input(name, saved, { required: true, pattern: ".*\\S.*" }), choices);
  const [savedTask, savedName] = item.recording?.split("/") ?? [];
  const url = named("url", item.url, async () => (await filesOf(account)).map((file) => file.path));
  const folder = named("folder", item.folder, async () => foldersOf(await filesOf(account)));
  const task = named("task", savedTask, async () =>
    (await listPages("/v1/tasks", { account })).filter((each) => each.recording).map((each) => each.id));
  const file = named("recording", savedName, async () => {
    const made = textOf(task) ? await listPages(path`/v1/tasks/${textOf(task)}/recordings`) : [];
    return made.filter((each) => each.format !== "hls").map((each) => each.name).reverse();
  });
  const schedule = named("latest_recording", item.latest_recording, async () =>
    (await list("/v1/schedules")).filter((each) => each.account === account).map((each) => each.id));
  const urlHint = item.url?.includes(MASK) ? `If saving is refused for the ${MASK}, type the whole URL again.`
    : "A URL, or a path in the library.";
  return {
    url: { fields: field("File or URL", url, urlHint), read: () => textOf(url) },
    folder: {
      fields: field("Folder", folder, "Every file in and below it, by name, and those that come later."),
      read: () => textOf(folder),
    },
    recording: {
      fields: box("row", field("Task's id", task), field("Recording", file, "The name of an MP4 or FLV file.")),
      read: () => `${textOf(task)}/${textOf(file)}`,
    },
    latest_recording: {
      fields: field("Schedule's id", schedule, "What its last run that has ended recorded."),
      read: () => textOf(schedule),
    },
  };
}

/** @param {string} account @param {Entry | null} entry Null makes a new one. @param {(entry: Entry) => void} take */
export function askForEntry(account, entry, take) {
  /** @type {Item} */
  const item = typeof entry === "string" ? { url: entry } : entry ?? {};
  const [kinds, place] = [kindsFor(account, item), box("")];
  const showKind = () => fill(place, kinds[kind.value].fields);
  const kind = select("kind", KINDS, KINDS.find(([name]) => name in item)?.[0], { onchange: showKind });
  const title = input("title", item.title, { maxlength: 200 });
  const [from, to] = [pointInput("in_seconds", item.in_seconds), pointInput("out_seconds", item.out_seconds)];
  const seconds = input("seconds", item.seconds, { type: "number", min: 1, step: "any", placeholder: "10" });
  const fields = [
    field("What to play", kind), place, field("Title", title, "Empty means the file's name."),
    box("row", field("In point", from.control, "Seconds, or as in 1:30. It starts at the keyframe before."),
      field("Out point", to.control, "Empty means its end.")),
    field("Seconds that a picture is shown", seconds),
  ];
  showKind();

  ask(entry ? "Edit item" : "New item", entry ? "Keep item" : "Add item", fields, async () => {
    if ((to.read() ?? Infinity) < (from.read() ?? 0) + 1) {
      throw new Problem(422, "must be a second or more after the in point", "out_seconds");
    }
    const made = withoutNulls({
      ...item, ...Object.fromEntries(KINDS.map(([name]) => [name, null])), [kind.value]: kinds[kind.value].read(),
      title: textOf(title), in_seconds: from.read(), out_seconds: to.read(), seconds: numberOf(seconds),
    });
    take(made.url && Object.keys(made).length === 1 ? made.url : made);
  });
}
