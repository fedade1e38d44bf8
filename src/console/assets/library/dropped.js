// The files that are dropped on the page, with folders opened out.

/** @typedef {{name: string, file: File}} Named The name has the dropped folders before it. */

/** @param {FileSystemEntry} entry @returns {Promise<Named[]>} */
async function filesIn(entry) {
  const name = entry.fullPath.slice(1);
  if (entry.isFile) {
    const file = await new Promise((found, failed) => /** @type {FileSystemFileEntry} */ (entry).file(found, failed));
    return [{ name, file }];
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  /** @type {Named[]} */
  const all = [];
  for (;;) {
    /** A folder is read in batches, until one is empty. @type {FileSystemEntry[]} */
    const batch = await new Promise((found, failed) => reader.readEntries(found, failed));
    if (!batch.length) return all.sort((a, b) => a.name.localeCompare(b.name));
    // The library takes no hidden files, and systems leave their own in every folder.
    for (const inner of batch) if (!inner.name.startsWith(".")) all.push(...await filesIn(inner));
  }
}

/** Must be called during the event, after which the browser empties the transfer. @param {DataTransfer} transfer */
export async function droppedFiles(transfer) {
  const each = [...transfer.items].map((item) => {
    const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
    if (entry?.isDirectory) return filesIn(entry);
    return file ? [{ name: file.name, file }] : [];
  });
  return (await Promise.all(each)).flat();
}
