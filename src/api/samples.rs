//! The reference's sample requests. Each is accepted as it stands, once what its path names exists.

use serde_json::{Value, json};

pub fn add_to(operation: &mut Value, method: &str, path: &str) {
    let bodies = operation.pointer_mut("/requestBody/content").and_then(Value::as_object_mut);
    for (media_type, body) in bodies.into_iter().flatten() {
        body["example"] = match media_type.as_str() {
            "text/csv" => json!(USAGE_SHEET),
            "application/octet-stream" => continue,
            _ => sample(method, path),
        };
    }
}

const USAGE_SHEET: &str = "id,account,task,meter,start,end
sample-2,default,show,task_time,2026-01-06T12:00:00Z,2026-01-06T13:00:00Z
";

fn sample(method: &str, path: &str) -> Value {
    let source = json!({"kind": "live", "url": "rtmp://origin.example/live/show"});
    let target = |name: &str| json!({"name": name, "url": format!("rtmp://{name}.example/live"), "key": "STREAM-KEY"});
    let task = |name: &str| json!({"source": source, "targets": [target(name)]});
    match (method, path.trim_start_matches("/v1/")) {
        ("post", "tasks") => json!({
            "id": "evening-show", "source": source, "targets": [target("main")], "playback": {"access": "signed"},
            "start_at": "2099-01-06T18:00:00Z", "end_at": "2099-01-06T20:00:00Z",
        }),
        ("patch", "tasks/{id}") => json!({"name": "Evening show", "labels": {"project": "news"}}),
        ("post", "tasks/{id}/targets") => target("second"),
        ("patch", "tasks/{id}/targets/{name}") => json!({"key": "NEW-STREAM-KEY"}),
        ("post", "tasks/{id}/copy") => json!({"id": "next-week", "start_at": "2099-01-13T18:00:00Z"}),
        ("post", "tasks/{id}/cues") => json!({
            "id": "news", "source": {"kind": "live", "url": "rtmp://studio.example/live/news"},
            "repeat": {"cron": "0 19 * * *", "timezone": "Europe/Berlin", "duration_minutes": 15},
        }),
        ("post", "tasks/{id}/playback-tokens") => json!({}),
        ("post", "tasks/{id}/inputs") => json!({"name": "guest", "source": source, "label": "Our guest"}),
        ("patch", "tasks/{id}/inputs/{name}") => json!({"mute": true}),
        ("post", "m3u") => json!("#EXTM3U\n#EXTINF:95,Welcome\nintro.mp4\n"),
        ("post", "conversions") => {
            json!({"path": "intro.mp4", "format": {"width": 1280, "height": 720, "frame_rate": 30}})
        }
        ("post", "destinations") => json!({"id": "site", "url": "rtmp://site.example/live", "key": "STREAM-KEY"}),
        ("patch", "destinations/{id}") => json!({"key": "NEW-STREAM-KEY"}),
        ("post", "rehearsal") => json!({"id": "trial", "source": source, "targets": [target("trial")]}),
        ("patch", "webhooks/{id}") => json!({"events": ["task.state_changed", "bill.closed"]}),
        ("post", "probe") => json!({"source": source}),
        ("post", "estimate") => json!({"task": task("main"), "bitrate_kbps": 4500, "duration_minutes": 120}),
        ("post", "schedules") => json!({
            "id": "sunday", "cron": "0 10 * * SUN", "timezone": "Europe/Berlin", "duration_minutes": 90,
            "task": task("weekly"),
        }),
        ("patch", "schedules/{id}") => json!({"duration_minutes": 120}),
        ("post", "accounts") => json!({"id": "acme", "name": "Acme", "plan": "standard"}),
        ("patch", "accounts/{id}") => json!({"budget": {"amount": "500"}}),
        ("post", "accounts/{id}/topups") => json!({"id": "wire-17", "amount": "100"}),
        ("post", "accounts/{id}/credits") => json!({"id": "outage-3", "amount": "5", "reason": "Our fault"}),
        ("post", "accounts/{id}/adjustments") => json!({"id": "refund-1", "amount": "-30", "note": "Paid back"}),
        ("post", "accounts/{id}/packages") => {
            json!({"id": "minutes-1", "charge": "task_duration", "quantity": "10000"})
        }
        ("post", "accounts/{id}/suspend") => json!({"note": "Unpaid"}),
        ("post", "accounts/{id}/invoices") => json!({"month": "2027-01"}),
        ("post", "accounts/{id}/usage/{record_id}/void") => json!({"reason": "Counted twice"}),
        ("post", "invoices/{number}/credit-notes") => json!({"id": "cancel-1", "note": "Wrong address"}),
        ("put", "issuer") => json!({"name": "Relay Ltd", "address": ["1 Quay Street"], "tax_percent": "19"}),
        ("put", "plans/{name}") => json!("extends = \"standard\"\ncharges.task_duration.price = \"0.0002\"\n"),
        ("post", "repricings") => json!({"id": "typo-1", "note": "A zero too many", "plan": "standard"}),
        ("post", "usage") => json!([{
            "id": "sample-1", "account": "default", "task": "show", "meter": "task_time",
            "start": "2026-01-06T10:00:00Z", "end": "2026-01-06T11:30:00Z",
        }]),
        ("post", "access-keys") => json!({"role": "operator", "name": "Scheduler"}),
        ("post", "task-imports" | "task-imports/preview") => super::vendors::sample_list(),
        ("post", "tasks/{id}/guests") => json!({"id": "ann", "name": "Ann"}),
        ("patch", "tasks/{id}/guests/{guest}") => json!({"admitted": true}),
        ("post", "tokens") => json!({"role": "viewer", "name": "Dashboard"}),
        ("post", "webhooks") => json!({"url": "https://hooks.example/relaymeter", "events": ["task.state_changed"]}),
        _ => Value::Null,
    }
}
