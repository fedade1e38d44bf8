//! Editing a task by JSON Merge Patch (RFC 7396), with targets matched by name.

use serde_json::{Map, Value};

use super::{Address, TaskSpec};
use crate::input::{Checked, from_json, require};
use crate::secret::{MASK, reveal};

/// Fields that replies add. They are ignored in a patch, so that a reply can be sent back.
const REPLY_FIELDS: [&str; 19] = [
    "state",
    "reason",
    "outage",
    "degraded",
    "node",
    "billable_seconds",
    "version",
    "created_at",
    "on_air",
    "backup_level",
    "cue",
    "raised_alarms",
    "position",
    "health",
    "warnings",
    "recorders",
    "variants",
    "audience",
    "schedule",
];
const TARGET_REPLY_FIELDS: [&str; 7] =
    ["state", "outage", "party", "bytes_sent", "last_error", "dropped_frames", "bitrate_kbps"];

pub fn merge_patch(value: &mut Value, patch: &Value) {
    let Value::Object(changes) = patch else { return *value = patch.clone() };
    if !value.is_object() {
        *value = Value::Object(Map::new());
    }
    let Value::Object(fields) = value else { return };
    for (name, change) in changes {
        if change.is_null() {
            fields.shift_remove(name);
        } else {
            merge_patch(fields.entry(name).or_insert(Value::Null), change);
        }
    }
}

/// The spec after a patch. A `targets` list replaces the old one, and each entry patches the old target of its name.
pub fn patched(spec: &TaskSpec, mut patch: Value) -> Checked<TaskSpec> {
    require(patch.is_object(), "", "the body must be a JSON object")?;
    let mut result = reveal(spec);
    let masked = serde_json::to_value(spec).unwrap_or_default();
    remove_fields(&mut patch, &REPLY_FIELDS);

    let targets = patch.get_mut("targets").and_then(Value::as_array_mut).map(std::mem::take);
    let patched_at = |(at, entry)| {
        patched_target(&result, &masked, entry).map_err(|invalid| invalid.within(format!("targets[{at}]")))
    };
    let targets = targets.map(|entries| entries.into_iter().enumerate().map(patched_at).collect()).transpose()?;
    unmask(&mut patch, &masked, &result);
    check_no_mask_is_left(&patch, &masked, &result)?;
    // Fields of the old kind of source would be unknown to the new one.
    for place in ["/source", "/source/backup", "/source/backup/backup"] {
        if let Some(kind) = patch.pointer(place).and_then(|source| source.get("kind"))
            && let Some(old) = result.pointer_mut(place).filter(|old| kind.is_string() && old["kind"] != *kind)
        {
            *old = Value::Null;
        }
    }
    merge_patch(&mut result, &patch);
    if let Some(targets) = targets {
        result["targets"] = Value::Array(targets);
    }
    TaskSpec::read(result)
}

/// A patch that turns the task in a reply into `spec`. With no `retry` or `cues` in `spec`, the task keeps its own.
pub fn replacement(reply: &Value, spec: &TaskSpec) -> Value {
    fn with_removals(old: &Value, mut new: Value) -> Value {
        if let (Value::Object(old), Value::Object(fields)) = (old, &mut new) {
            for (name, old) in old {
                let field = fields.entry(name).or_insert(Value::Null);
                *field = with_removals(old, field.take());
            }
        }
        new
    }
    let old = spec_in(reply, spec);
    let mut patch = with_removals(
        &old,
        reveal(&TaskSpec { retry: spec.retry.or(from_json(old["retry"].clone()).ok()), ..spec.clone() }),
    );
    for target in patch["targets"].as_array_mut().into_iter().flatten() {
        let earlier = old["targets"].as_array().into_iter().flatten().find(|earlier| earlier["name"] == target["name"]);
        *target = with_removals(earlier.unwrap_or(&Value::Null), target.take());
    }
    patch
}

/// Whether a reply shows `spec`, as far as its masks let anyone tell.
pub fn shows(reply: &Value, spec: &TaskSpec) -> bool {
    let retry = spec.retry.or(from_json(reply["retry"].clone()).ok());
    let mut shown = spec_in(reply, spec);
    for target in shown.get_mut("targets").and_then(Value::as_array_mut).into_iter().flatten() {
        if target["destination"].is_string() {
            remove_fields(target, &["url", "key", "passphrase"]);
        }
    }
    serde_json::to_value(TaskSpec { retry, ..spec.clone().unresolved() }).is_ok_and(|masked| masked == shown)
}

/// The part of a reply that `wanted` speaks of.
fn spec_in(reply: &Value, wanted: &TaskSpec) -> Value {
    let mut spec = reply.clone();
    if wanted.cues.is_empty() {
        remove_fields(&mut spec, &["cues"]);
    }
    remove_fields(&mut spec, &[&REPLY_FIELDS[..], &["id", "account"]].concat());
    let targets = spec.get_mut("targets").and_then(Value::as_array_mut).into_iter().flatten();
    targets.for_each(|target| remove_fields(target, &TARGET_REPLY_FIELDS));
    spec
}

pub(super) fn patched_target(clear: &Value, masked: &Value, mut patch: Value) -> Checked<Value> {
    remove_fields(&mut patch, &TARGET_REPLY_FIELDS);
    let old_targets = clear["targets"].as_array().map_or(&[][..], Vec::as_slice);
    let Some(at) = old_targets.iter().position(|old| old["name"] == patch["name"]) else { return Ok(patch) };
    let mut target = old_targets[at].clone();
    if patch["destination"].is_string() && patch["destination"] != target["destination"] {
        // What a reply showed of the old address is no part of the new one.
        for field in ["url", "key", "passphrase"] {
            if patch[field].is_null() || patch[field] == masked["targets"][at][field] {
                patch[field] = Value::Null;
            }
        }
    }
    if brings_own_key(&target, &patch)? {
        patch["key"] = Value::Null;
    }
    unmask(&mut patch, &masked["targets"][at], &target);
    check_no_mask_is_left(&patch, &masked["targets"][at], &target)?;
    merge_patch(&mut target, &patch);
    Ok(target)
}

/// Whether a patch's RTMP URL is a whole one. The old key must not stay beside it, which would also unmask the new.
fn brings_own_key(target: &Value, patch: &Value) -> Checked<bool> {
    let path = |url: &Value| {
        let address = Address::new(url.as_str()?);
        Some(address.parts().ok().filter(|url| url.scheme.is_rtmp())?.path().trim_end_matches('/').to_owned())
    };
    let Some((old, new)) = path(&target["url"]).zip(path(&patch["url"])) else { return Ok(false) };
    let is_longer = new.matches('/').count() > old.matches('/').count();
    match patch.get("key") {
        None => Ok(is_longer),
        Some(key) if key == MASK && is_longer => {
            let advice = "may be the end of the new URL, or the saved one; clear it, or type it again";
            require(new.starts_with(&format!("{old}/")), "key", advice).map(|()| true)
        }
        Some(_) => Ok(false),
    }
}

fn remove_fields(value: &mut Value, names: &[&str]) {
    if let Value::Object(fields) = value {
        fields.retain(|name, _| !names.contains(&name.as_str()));
    }
}

/// A new secret that holds the old one's mask was typed or pasted beside it.
fn check_no_mask_is_left(patch: &Value, masked: &Value, clear: &Value) -> Checked {
    match patch {
        Value::Object(fields) => fields.iter().try_for_each(|(name, field)| {
            let is_mixed =
                masked[name] == MASK && *field != clear[name] && field.as_str().is_some_and(|text| text.contains(MASK));
            require(
                !is_mixed,
                name,
                format!("still has the {MASK} that hides the saved value; send only the new one"),
            )?;
            check_no_mask_is_left(field, &masked[name], &clear[name]).map_err(|invalid| invalid.within(name))
        }),
        Value::Array(items) => {
            items.iter().enumerate().filter(|(_, item)| is_input(item)).try_for_each(|(at, item)| {
                let Some(old) = masked.as_array().into_iter().flatten().position(|old| old["name"] == item["name"])
                else {
                    return Ok(());
                };
                check_no_mask_is_left(item, &masked[old], &clear[old])
                    .map_err(|invalid| invalid.within(format!("[{at}]")))
            })
        }
        _ => Ok(()),
    }
}

/// Puts stored values back wherever the patch repeats their masked form.
fn unmask(patch: &mut Value, masked: &Value, clear: &Value) {
    if patch == masked {
        return *patch = clear.clone();
    }
    match patch {
        Value::Object(fields) => fields.iter_mut().for_each(|(name, field)| unmask(field, &masked[name], &clear[name])),
        Value::Array(items) => {
            let old_items = masked.as_array().map_or(&[][..], Vec::as_slice);
            for (at, item) in items.iter_mut().enumerate() {
                // Entries may have moved. Two that are masked alike cannot be told apart, so those stay masked.
                let mut alike = old_items.iter().enumerate().filter(|(_, old)| *old == item).map(|(at, _)| at);
                match (alike.next(), alike.next()) {
                    (Some(moved_from), None) => *item = clear[moved_from].clone(),
                    (None, _) if is_input(item) => unmask_input(item, old_items, clear),
                    (None, _) => unmask_entry(item, at, (old_items, clear)),
                    _ => {}
                }
            }
        }
        _ => {}
    }
}

/// Of a mix.
fn is_input(entry: &Value) -> bool {
    entry["name"].is_string() && entry["source"].is_object() && entry["id"].is_null()
}

/// It is known by its name, or else by a source that no other had. Going by its place could give it another's secrets.
fn unmask_input(input: &mut Value, masked: &[Value], clear: &Value) {
    let only_one_with = |field: &str| {
        let mut alike = (0..masked.len()).filter(|old| masked[*old][field] == input[field]);
        alike.next().filter(|_| alike.next().is_none())
    };
    if let Some(old) = only_one_with("name").or_else(|| only_one_with("source")) {
        unmask(input, &masked[old], &clear[old]);
    }
}

/// One that has changed is known by its id or address, if no other had it, and otherwise by its place.
fn unmask_entry(entry: &mut Value, at: usize, (masked, clear): (&[Value], &Value)) {
    fn address(entry: &Value) -> &Value {
        entry.get("url").unwrap_or(entry)
    }
    fn identity(entry: &Value) -> &Value {
        entry.get("id").unwrap_or(address(entry))
    }
    let mut alike = (0..masked.len()).filter(|old| identity(&masked[*old]) == identity(entry));
    let old = if let (Some(old), None) = (alike.next(), alike.next()) { old } else { at };
    let (masked, clear) = (masked.get(old).unwrap_or(&Value::Null), &clear[old]);
    if entry.is_string() {
        unmask(entry, address(masked), address(clear));
    } else if let Some(url) = entry.get_mut("url").filter(|_| masked.is_string()) {
        unmask(url, masked, clear);
    } else {
        unmask(entry, masked, clear);
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn spec() -> TaskSpec {
        TaskSpec::read(json!({
            "source": {"kind": "playlist", "items": ["https://a.example/1.mp4?sig=one", "https://a.example/2.mp4?sig=two"]},
            "targets": [
                {"name": "a", "url": "rtmp://a.example/live?auth=aaaa", "key": "key-a"},
                {"name": "b", "url": "rtmp://b.example/live", "key": "key-b"},
            ],
        }))
        .unwrap()
    }

    #[test]
    fn a_reply_sent_back_changes_nothing() {
        let mut reply = serde_json::to_value(spec()).unwrap();
        reply["state"] = json!("running");
        reply["targets"][0]["bytes_sent"] = json!(5);
        assert_eq!(patched(&spec(), reply).unwrap(), spec());
    }

    #[test]
    fn a_signed_item_can_gain_a_title_move_and_lose_it_again() {
        let with_items = |spec: &TaskSpec, items| patched(spec, json!({"source": {"items": items}})).unwrap();
        let [one, two] = [1, 2].map(|number| format!("https://a.example/{number}.mp4?sig=****"));
        let titled = with_items(&spec(), json!([{"url": two, "title": "Two"}, one]));
        let edited = with_items(&titled, json!([one, {"url": two, "title": "Second"}]));
        assert_eq!(reveal(&edited)["source"]["items"][1]["url"], "https://a.example/2.mp4?sig=two");
        assert_eq!(with_items(&edited, json!([one, two])), spec());
    }

    #[test]
    fn an_inputs_secret_goes_to_no_other_input() {
        let input = |name: &str, host: &str, password: &str| {
            let source =
                json!({"kind": "live", "url": format!("rtsp://{host}/cam"), "username": "me", "password": password});
            json!({"name": name, "source": source})
        };
        let inputs = [input("a", "a.example", "of-a"), input("b", "b.example", "of-b")];
        let mix = patched(&spec(), json!({"source": {"kind": "mix", "inputs": inputs}})).unwrap();
        let with_only = |input| patched(&mix, json!({"source": {"inputs": [input]}}));
        let renamed = with_only(input("c", "b.example", MASK)).unwrap();
        assert_eq!(reveal(&renamed)["source"]["inputs"][0]["source"]["password"], "of-b");
        for refused in [input("c", "c.example", MASK), input("b", "b.example", "****new")] {
            assert_eq!(with_only(refused).unwrap_err().field, "source.inputs[0].source.password");
        }
    }

    #[test]
    fn secrets_follow_their_entry_when_lists_are_reordered() {
        let patch = json!({
            "source": {"items": ["https://a.example/2.mp4?sig=****", "intro.mp4"]},
            "targets": [{"name": "b", "key": "****", "enabled": false}, {"name": "a", "key": "new"}],
        });
        let result = reveal(&patched(&spec(), patch).unwrap());
        assert_eq!(result["source"]["items"], json!(["https://a.example/2.mp4?sig=two", "intro.mp4"]));
        assert_eq!(
            result["targets"][0],
            json!({"name": "b", "url": "rtmp://b.example/live", "key": "key-b", "enabled": false})
        );
        assert_eq!(result["targets"][1]["url"], "rtmp://a.example/live?auth=aaaa");
        assert_eq!(result["targets"][1]["key"], "new");
    }

    #[test]
    fn a_whole_url_replaces_the_key_and_a_new_server_keeps_it() {
        for (change, url, key) in [
            (json!({"url": "rtmp://c.example/app/new"}), "rtmp://c.example/app", "new"),
            (json!({"url": "rtmp://b.example/live/new", "key": "****"}), "rtmp://b.example/live", "new"),
            (json!({"url": "rtmp://c.example/app"}), "rtmp://c.example/app", "key-b"),
            (json!({"url": "rtmp://c.example/app/part", "key": "own"}), "rtmp://c.example/app/part", "own"),
        ] {
            let mut target = json!({"name": "b"});
            merge_patch(&mut target, &change);
            let result = reveal(&patched(&spec(), json!({"targets": [target]})).unwrap());
            assert_eq!([&result["targets"][0]["url"], &result["targets"][0]["key"]], [url, key], "{change}");
        }
    }

    #[test]
    fn a_url_that_may_end_in_a_key_is_not_shown_beside_the_old_one() {
        let patch = json!({"targets": [{"name": "b", "url": "rtmp://c.example/app/perhaps-a-key", "key": "****"}]});
        assert_eq!(patched(&spec(), patch).unwrap_err().field, "targets[0].key");
    }

    #[test]
    fn headers_are_masked_scrubbed_and_patched_one_by_one() {
        let headers = json!({"Authorization": "Bearer t0ken", "Cookie": "a=first; b=second", "X-Old": "gone"});
        let spec = patched(&spec(), json!({"source": {"headers": headers}})).unwrap();
        assert_eq!(serde_json::to_value(&spec).unwrap()["source"]["headers"]["Cookie"], MASK);
        assert_eq!(spec.scrubber().scrub("bad t0ken or first"), "bad **** or ****");
        let change = json!({"source": {"headers": {"Authorization": MASK, "X-Old": null, "X-New": "new"}}});
        assert_eq!(
            reveal(&patched(&spec, change).unwrap())["source"]["headers"],
            json!({"Authorization": "Bearer t0ken", "Cookie": "a=first; b=second", "X-New": "new"})
        );
    }

    #[test]
    fn a_mask_is_never_stored() {
        let patch = json!({"targets": [{"name": "a", "url": "rtmp://elsewhere.example/live?auth=****"}]});
        assert_eq!(patched(&spec(), patch).unwrap_err().field, "targets[0].url");
        for key in ["****new", "new****"] {
            let patch = json!({"targets": [{"name": "a", "key": key}]});
            assert_eq!(patched(&spec(), patch).unwrap_err().field, "targets[0].key");
        }
    }

    #[test]
    fn a_new_kind_replaces_the_source() {
        let result = patched(&spec(), json!({"source": {"kind": "image", "url": "slate.png"}})).unwrap();
        assert_eq!(reveal(&result)["source"], json!({"kind": "image", "url": "slate.png"}));
    }
}
