//! From Alibaba's fields to a task's.

use serde_json::{Value, json};

use super::SOURCE_TYPES;
use super::view::Status;
use crate::api::vendors::fields::{SourceKind, patch_start, patch_times_and_callback, patch_urls};
use crate::api::vendors::import::Listed;
use crate::api::vendors::meaning;
use crate::api::vendors::params::{Params, needed};
use crate::api::vendors::refusal::{Cause, Outcome, Refusal};
use crate::api::vendors::tasks::Draft;
use crate::input::Checked;
use crate::task::{Retry, TaskSpec};

const PROTOCOLS: [(&str, ()); 4] = [("rtmp", ()), ("srt", ()), ("http-flv", ()), ("hls", ())];
const OFF: [&str; 4] = ["off", "no", "false", "0"];

/// Takes what every operation may have, and returns the region.
pub fn region(params: &mut Params) -> Outcome<Option<String>> {
    params.refuse("OwnerId", &[], "the access key says whose account it is")?;
    Ok(params.text("Region")?.or(params.text("RegionId")?))
}

pub fn draft(mut params: Params) -> Outcome<Draft> {
    let kind = match params.required("SourceType")?.as_str() {
        "vod" => {
            let problem = "vod is not supported, as it names Alibaba's own assets; use url, with the files' addresses";
            return Err(Refusal::of_field(Cause::Unsupported, "SourceType", problem));
        }
        name => meaning("SourceType", name, &SOURCE_TYPES)?,
    };
    let protocol = params.text("SourceProtocol")?;
    if let Some(name) = protocol.as_deref().filter(|_| kind == SourceKind::Live) {
        meaning("SourceProtocol", name, &PROTOCOLS)?;
    }
    let usual = Retry::default();
    let mut fields = json!({
        "name": params.text("TaskName")?,
        "source": kind.source("SourceUrls", &needed("SourceUrls", params.texts("SourceUrls")?)?)?,
        "targets": [{"name": "main", "url": params.required("DstUrl")?}],
        "retry": {
            "attempts": params.number("RetryCount", 0..=1000)?.map_or(json!(usual.attempts), Value::from),
            "interval_seconds": params.number("RetryInterval", 1..=3600)?.unwrap_or(usual.interval_seconds.into()),
            "keep_trying": false,
        },
        "origin": {"notes": {"SourceProtocol": protocol}},
    });
    patch_shared(&mut fields, &mut params, kind)?;
    needed("StartTime", fields.get("start_at"))?;
    needed("EndTime", fields.get("end_at"))?;
    let region = region(&mut params)?;
    params.finish().map(|()| Draft { fields, region })
}

pub fn patch(mut params: Params, old: &TaskSpec) -> Outcome<Value> {
    let mut patch = json!({});
    patch_urls(&mut patch, &old.source, params.texts("SourceUrls")?.filter(|urls| !urls.is_empty()))?;
    patch_shared(&mut patch, &mut params, SourceKind::of(&old.source))?;
    params.finish().map(|()| patch)
}

pub fn listed(mut entry: Params) -> Outcome<Listed> {
    let is = |status: Option<i64>, wanted: Status| status == Some(wanted as i64);
    let (status, mut info) =
        (entry.number("TaskStatus", -1..=3)?, Params::new("TaskInfo", needed("TaskInfo", entry.take("TaskInfo"))?)?);
    info.take("TaskId");
    if let Some(url) = info.take("CallbackURL") {
        info.set("CallbackUrl", url);
    }
    // A list prints zero for one that was never set.
    if let Some(seconds) = info.number("RetryInterval", 0..=3600)?.filter(|seconds| *seconds > 0) {
        info.set("RetryInterval", seconds);
    }
    Ok(Listed { draft: draft(info)?, is_paused: is(status, Status::Offline), has_exited: is(status, Status::Exited) })
}

/// What creating and updating have alike.
fn patch_shared(patch: &mut Value, params: &mut Params, kind: SourceKind) -> Outcome {
    for name in ["ReqAuth", "AuthKey"] {
        params.refuse(name, &OFF, "callbacks are not signed; put a secret in CallbackUrl's query")?;
    }
    params.refuse("NotifyItemSwitch", &OFF, "use a webhook for playlist.item_started")?;
    patch_times_and_callback(patch, params)?;
    patch_start(patch, params, kind, 0, "Offset")?;
    Ok(patch_repeats(patch, params, kind)?)
}

/// Alibaba takes it with a live source too, and only echoes it.
fn patch_repeats(patch: &mut Value, params: &mut Params, kind: SourceKind) -> Checked {
    match (params.number("RepeatNumber", -1..=999_999)?, kind) {
        (Some(-1), SourceKind::Files) => patch["source"]["plays"] = json!("forever"),
        (Some(repeats), SourceKind::Files) => patch["source"]["plays"] = json!(repeats + 1),
        (Some(repeats), _) => patch["origin"]["notes"]["RepeatNumber"] = json!(repeats),
        (None, _) => {}
    }
    Ok(())
}
