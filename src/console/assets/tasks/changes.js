// What an edit of a task changes, for its patch and for telling of another person's.

import { changed, isSame } from "../ui/edit.js";

/** @param {Json[]} targets @param {string} name */
const named = (targets, name) => targets.find((target) => target.name === name);

/**
 * A patch's list replaces the old one, so it has to name the targets that others have added meanwhile.
 * @param {Json[]} before @param {Json[]} after @param {Json[]} current
 */
function targetsPatch(before, after, current) {
  const ours = after.flatMap((target) => {
    const old = named(before, target.name);
    if (!old || !named(current, target.name)) return isSame(old, target) ? [] : [target];
    // The service asks whether the saved key is still meant if a new URL may end in one.
    return [{ name: target.name, ...(target.url !== old.url && { key: target.key }), ...changed(old, target) }];
  });
  const theirs = current.filter(({ name }) => !named(before, name) && !named(after, name));
  return [...ours, ...theirs.map(({ name }) => ({ name }))];
}

/** @param {Json} before The form as it opened. @param {Json} after @param {Json} current The task as it is stored. */
export function taskPatch(before, after, current) {
  const patch = changed(before, after);
  return patch.targets ? { ...patch, targets: targetsPatch(before.targets, after.targets, current.targets) } : patch;
}

/** @param {Json} task */
export function taskParts(task) {
  const targets = task.targets.map((/** @type {Json} */ each) => [
    each.name, each.destination ?? each.url, each.enabled, each.transcode, each.extra_codecs, each.copy_audio,
    each.audio, each.republish_after_minutes,
  ]);
  return {
    "the name": task.name, "the source": task.source, "the targets": targets, "the times": [task.start_at, task.end_at],
    "the recording": task.recording,
    "the options": [task.snapshots, task.retry, task.region, task.silent_audio, task.latency],
    "the labels": task.labels, "the alarms": task.alarms ?? null, "the cues": task.cues ?? null,
    "the playback": task.playback ?? null,
  };
}
