//! Tasks as people read them.

use std::io::{Result, Write};

use serde_json::Value;

use crate::cli::client::{items, text};
use crate::cli::table::{print_columns, print_fields, print_table, time};

/// The timeline of a task that has retried for days would bury the rest.
const SHOWN_ENTRIES: usize = 20;

pub fn print_list(tasks: &[Value]) -> Result<()> {
    if tasks.is_empty() {
        eprintln!("No tasks.");
        return Ok(());
    }
    let row = |task: &Value| {
        let targets = items(&task["targets"]);
        let live = targets.iter().filter(|target| target["state"] == "live").count();
        let [id, name, account] = ["id", "name", "account"].map(|field| text(&task[field]));
        let (start, end) = (time(&task["start_at"]), time(&task["end_at"]));
        [id, name, account, state(task), format!("{live}/{}", targets.len()), start, end, billed(task)]
    };
    print_table(["id", "name", "account", "state", "live", "start", "end", "billed"], tasks.iter().map(row))
}

pub fn print_task(task: &Value) -> Result<()> {
    let labels =
        task["labels"].as_object().into_iter().flatten().map(|(name, value)| format!("{name}={}", text(value)));
    let joined = |list: &Value, separator| items(list).iter().map(text).collect::<Vec<_>>().join(separator);
    print_fields([
        ("id", text(&task["id"])),
        ("name", text(&task["name"])),
        ("account", text(&task["account"])),
        ("state", state(task)),
        ("reason", text(&task["reason"])),
        ("source", source(task)),
        ("stream", stream(&task["health"])),
        ("encoder", encoder(&task["health"]["ingest"])),
        ("first reason", text(&task["outage"]["first_reason"])),
        ("attempts", text(&task["outage"]["attempts"])),
        ("next try", time(&task["outage"]["next_try_at"])),
        ("warnings", joined(&task["warnings"], "; ")),
        ("start", time(&task["start_at"])),
        ("end", time(&task["end_at"])),
        ("retry", retry(&task["retry"])),
        ("recording", joined(&task["recording"]["formats"], ", ")),
        ("playback", joined(&task["playback"]["protocols"], ", ")),
        ("viewers", text(&task["audience"]["viewers"])),
        ("labels", labels.collect::<Vec<_>>().join(", ")),
        ("node", text(&task["node"])),
        ("billed", billed(task)),
    ])?;
    writeln!(std::io::stdout())?;
    print_columns(&["name", "url", "state", "party", "bytes_sent", "last_error"], items(&task["targets"]))?;
    writeln!(std::io::stdout())?;
    let timeline = items(&task["timeline"]);
    let earlier = timeline.len().saturating_sub(SHOWN_ENTRIES);
    print_columns(&["state", "start", "end", "billable", "reason"], &timeline[earlier..])?;
    if earlier > 0 {
        eprintln!("--json also shows the {earlier} entries before these.");
    }
    Ok(())
}

fn state(task: &Value) -> String {
    let degraded = (task["degraded"] == true).then(|| "degraded".to_owned());
    let troubles = Vec::from_iter(degraded.into_iter().chain(items(&task["raised_alarms"]).iter().map(text)));
    if troubles.is_empty() {
        text(&task["state"])
    } else {
        format!("{} ({})", text(&task["state"]), troubles.join(", "))
    }
}

fn billed(task: &Value) -> String {
    clock_time(task["billable_seconds"].as_f64().unwrap_or_default())
}

pub fn clock_time(seconds: f64) -> String {
    let seconds = seconds as u64;
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

pub fn source_text(source: &Value) -> String {
    match source["kind"].as_str() {
        Some("mix") => format!("a mix of {}", items(&source["inputs"]).len()),
        Some("playlist") => format!("a playlist of {}", items(&source["items"]).len()),
        Some("ingest") => "ingest".to_owned(),
        _ => text(&source["url"]),
    }
}

fn source(task: &Value) -> String {
    let what = source_text(&task["source"]);
    match (task["cue"].as_str(), task["backup_level"].as_u64()) {
        (Some(cue), _) => format!("{what} (cue {cue} is on air)"),
        (_, Some(2)) => format!("{what} (the second backup is on air)"),
        _ if task["on_air"] == "backup" => format!("{what} (the backup is on air)"),
        _ => what,
    }
}

pub fn stream(health: &Value) -> String {
    let part = |field: &str, described: String| (!health[field].is_null()).then_some(described);
    let parts = [
        part("video_codec", text(&health["video_codec"])),
        part("width", format!("{}×{}", health["width"], health["height"])),
        part("frame_rate", format!("{} fps", health["frame_rate"])),
        part("audio_codec", text(&health["audio_codec"])),
        part("bitrate_in_kbps", format!("{} kbit/s", health["bitrate_in_kbps"])),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn encoder(link: &Value) -> String {
    let figures =
        [("round_trip_ms", " ms round trip"), ("loss_percent", "% loss"), ("dropped_packets", " packets dropped")];
    let known = figures.into_iter().filter(|(field, _)| !link[field].is_null());
    known.fold(text(&link["protocol"]), |line, (field, unit)| format!("{line}, {}{unit}", link[field]))
}

fn retry(policy: &Value) -> String {
    let switches = ["eager", "keep_trying"].into_iter().filter(|switch| policy[switch] == true);
    let timing = format!("{} × {} s", text(&policy["attempts"]), policy["interval_seconds"]);
    switches.fold(timing, |line, switch| format!("{line}, {switch}"))
}
