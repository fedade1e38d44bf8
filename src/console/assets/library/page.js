// An account's library: its files, with uploads and conversions.

import { download, get, list, path, send, withQuery } from "../lib/api.js";
import { box, h, update } from "../lib/dom.js";
import { bytes, capital, count, duration, messageOf } from "../lib/format.js";
import { poll } from "../lib/poll.js";
import { may } from "../lib/session.js";
import { mediaText } from "../tasks/describe.js";
import { confirmAction } from "../ui/dialog.js";
import { accountChoices, field, input, select, suggest } from "../ui/form.js";
import { button, card, empty, heading, note, Pager, table } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { conversionsPanel } from "./conversions.js";
import { askToConvert } from "./convert-form.js";
import { droppedFiles } from "./dropped.js";
import { addressOf, filesOf, foldersOf, isStill, matching } from "./files.js";
import { thumbnails } from "./thumbnails.js";
import { addUpload, uploadsPanel } from "./uploads.js";

const REFRESH_MS = 2000;
const PAGE_ROWS = 20;

/** @typedef {import("./dropped.js").Named} Named */

/** @param {Account} account */
function storageText({ stored_bytes: used, quota }) {
  const most = typeof quota?.storage_bytes === "number" ? ` of ${bytes(quota.storage_bytes)}` : "";
  return `Files for playlists. Storage when last counted, with recordings: ${bytes(used)}${most}.`;
}

/** @param {LibraryFile} file */
function about({ path: name, format, warnings }) {
  return box("", box("name", name), note(format ? mediaText(format) : "Not looked at yet"),
    warnings.map((warning) => box("warning", capital(warning))));
}

/**
 * The whole window takes them, since a file that missed would be opened in the console's place.
 * @param {AbortSignal} signal @param {Element} marked @param {(files: Named[]) => void} take
 */
function takeDrops(signal, marked, take) {
  addEventListener("dragover", (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    marked.classList.add("dropping");
  }, { signal });
  addEventListener("dragleave", () => marked.classList.remove("dropping"), { signal });
  addEventListener("drop", (event) => {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    marked.classList.remove("dropping");
    droppedFiles(event.dataTransfer).then(take, (error) => toast(messageOf(error), "bad"));
  }, { signal });
}

/** @type {View} */
export async function libraryView({ query, signal }) {
  /** @type {Account[]} */
  const accounts = await list("/v1/accounts", { brief: true });
  const account = query.get("account") ?? (accounts.find((each) => each.id === "default") ?? accounts[0]).id;
  /** @type {LibraryFile[]} */
  let files = [];

  const chooser = select("account", accountChoices(accounts), account, {
    "aria-label": "Account", hidden: accounts.length < 2,
    onchange: () => (location.hash = withQuery("#/library", { account: chooser.value })),
  });
  const folder = suggest(input("folder", query.get("folder"), { placeholder: "All folders", oninput: filterChanged }),
    async () => foldersOf(files));
  const search = input("q", query.get("q"), { type: "search", "aria-keyshortcuts": "/", oninput: filterChanged });
  const picker = h("input", { type: "file", multiple: true, hidden: true, onchange: takePicked });
  const [storage, bulk, rows, target] = [h("span"), box(""), box(""), h("span")];
  const [pager, thumbnail] = [new Pager(PAGE_ROWS, draw), thumbnails(signal, account, draw)];
  const conversions = conversionsPanel(account, () => refresh());
  const prefix = () => folder.value.split("/").map((name) => name.trim() && `${name.trim()}/`).join("");

  function filterChanged() {
    history.replaceState(null, "", withQuery("#/library", { account, folder: folder.value, q: search.value }));
    pager.page = 0;
    draw();
  }

  /** @param {Named[]} named */
  function take(named) {
    const taken = new Set(files.map((file) => file.path));
    for (const { name, file } of named) addUpload(account, prefix() + name, file, taken.has(prefix() + name));
  }

  function takePicked() {
    take([...picker.files ?? []].map((file) => ({ name: file.name, file })));
    // Or picking the same file again would be no change.
    picker.value = "";
  }

  /** @param {LibraryFile} file */
  function actions(file) {
    /** @param {string} verb @param {() => unknown} action */
    const small = (verb, action, kind = "small") =>
      button(verb, action, { class: kind, "aria-label": `${verb} ${file.path}` });
    const remove = () => confirmAction(`Delete ${file.path}?`, "The file cannot be brought back.", "Delete file",
      () => send("DELETE", addressOf(account, file.path)).then(refresh));
    return box("actions",
      small("Download", () => download(addressOf(account, file.path, "content"), file.path.split("/").at(-1))),
      may.operate() && small("Convert", () => askToConvert(account, [file], refresh)),
      may.operate() && small("Delete", remove, "small risky"));
  }

  function draw() {
    const found = matching(files.filter((file) => file.path.startsWith(prefix())), search.value);
    const originals = found.filter((file) => !file.path.startsWith("converted/"));
    update(target, prefix() || "the top of the library");
    update(bulk, may.operate() && originals.length > 1
      && button(`Convert ${count(originals.length, "file")}`, () => askToConvert(account, originals, refresh),
        { class: "small" }));
    if (!found.length) {
      return update(rows, files.length ? empty("No files here", "Try another folder, or fewer words.")
        : empty("No files yet", "A playlist of this account can name any video, sound or picture that is put here."));
    }
    update(rows, pager.show(found, (shown) => table(shown, (file) => file.path, [
      ["File", (file) => box("pictured", thumbnail(file), about(file)), "lead"],
      ["Length", (file) => (isStill(file) ? "Picture" : file.duration_seconds && duration(file.duration_seconds)),
        "number"],
      ["Size", (file) => bytes(file.size), "number"],
      ["", actions, "end"],
    ])));
  }

  /** @type {Refresh} */
  const refresh = await poll(signal, REFRESH_MS, async () => {
    const [owner, all] = await Promise.all([get(path`/v1/accounts/${account}`), filesOf(account), conversions.show()]);
    files = all;
    update(storage, storageText(owner));
    draw();
  });

  const dropZone = may.operate() && box("drop-zone", picker,
    button("Upload files", () => picker.click(), { class: "primary" }),
    note("Or drop files and folders here. They go into ", target, "."));
  if (dropZone) takeDrops(signal, dropZone, take);
  const filters = box("row", field("Folder", folder, may.operate() && "Type a new name to upload into a new folder."),
    field("Search files", search));
  return [
    heading("Library", storage, chooser), uploadsPanel(signal, refresh), conversions.element,
    card("Files", bulk, box("stack", filters, dropZone, rows)),
  ];
}
