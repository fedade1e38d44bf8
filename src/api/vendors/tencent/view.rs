//! A task in Tencent's fields, with its secrets masked.

use serde_json::{Value, json};

use super::{CUT_NOW, FINISH_FILE, MAIN_TARGET, SECOND_TARGET, SOURCE_TYPES};
use crate::api::vendors::fields::{SourceKind, callback_url, note, time, url_of, urls_of};
use crate::api::vendors::tasks::Found;
use crate::secret::MASK;
use crate::task::lifecycle::State;
use crate::task::{Address, PlaylistEdits, Plays, Source, Target, TaskSpec, Watermark};

pub fn target<'a>(spec: &'a TaskSpec, name: &str) -> Option<&'a Target> {
    spec.targets.iter().find(|target| target.name == name)
}

/// The backup source, and the file behind it.
pub fn backups(spec: &TaskSpec) -> (Option<&Source>, Option<&Source>) {
    match (spec.source.levels().nth(1), spec.source.levels().nth(2)) {
        (only, None) if note(spec, "HasBackupVod", false) == true => (None, only),
        both => both,
    }
}

pub fn info(Found { task, spec }: &Found) -> Value {
    let (main, backup) = (target(spec, MAIN_TARGET), backups(spec).0);
    let url = main.and_then(|main| main.url.parts().ok());
    let key = main.and_then(|main| main.key.as_ref());
    let marks = main.iter().flat_map(|main| &main.transcode).flat_map(|own| &own.watermarks);
    let mut info = json!({
        "TaskId": task.id,
        "SourceType": SourceKind::of(&spec.source).name_in(&SOURCE_TYPES),
        "SourceUrls": urls_of(&spec.source),
        "DomainName": url.map_or("", |url| url.authority),
        "AppName": url.map_or("", |url| url.path()),
        "StreamName": key.map_or("", |_| MASK),
        "PushArgs": main.map(push_args).unwrap_or_default(),
        "StartTime": time(spec.start_at.unwrap_or(task.created_at)),
        "EndTime": time(spec.end_at),
        "VodLoopTimes": note(spec, "VodLoopTimes", -1),
        "VodRefreshType": note(spec, "VodRefreshType", CUT_NOW),
        "VodLocalMode": note(spec, "VodLocalMode", 0),
        "CreateTime": time(task.created_at),
        "UpdateTime": time(spec.origin.as_ref().and_then(|origin| origin.updated_at).unwrap_or(task.created_at)),
        "CallbackUrl": callback_url(spec),
        "CallbackEvents": note(spec, "CallbackEvents", json!([])),
        "CallbackInfo": "",
        "ErrorInfo": task.phase.reason.as_deref().filter(|_| task.phase.state.is_outage()).unwrap_or_default(),
        "Status": if task.phase.state == State::Paused { "pause" } else { "enable" },
        "RecentPullInfo": null,
        "BackupSourceType": backup.map_or("", |backup| SourceKind::of(backup).name_in(&SOURCE_TYPES)),
        "BackupSourceUrl": backup.and_then(|backup| urls_of(backup).first().map(ToString::to_string)).unwrap_or_default(),
        "WatermarkList": Vec::from_iter(marks.map(watermark)),
        "BackupToUrl": target(spec, SECOND_TARGET).map(url_of).unwrap_or_default(),
        "RecordTemplateId": "",
        "TranscodeTemplateName": "",
    });
    for name in ["Region", "CreateBy", "UpdateBy", "Comment"] {
        info[name] = note(spec, name, "");
    }
    // The list itself counts, since the service's own API may have changed it.
    if let Some(list) = spec.source.playlist() {
        info["VodLoopTimes"] = match list.plays {
            Plays::Forever => json!(-1),
            Plays::Times(1) if info["VodLoopTimes"] == 0 => json!(0),
            Plays::Times(times) => json!(times),
        };
        info["VodRefreshType"] = json!(if list.apply_edits == PlaylistEdits::Now { CUT_NOW } else { FINISH_FILE });
        info["VodLocalMode"] = json!(u8::from(list.local));
    }
    info
}

/// The query of an RTMP key, or else of the address, masked as any address's is.
pub fn push_args(target: &Target) -> String {
    let of_key = target.key.as_ref().and_then(|key| key.expose().split_once('?'));
    let address = of_key.map_or(target.url.clone(), |(_, query)| Address::new(&format!("rtmp://host?{query}")));
    address.to_string().split_once('?').map(|(_, query)| query.to_owned()).unwrap_or_default()
}

fn watermark(mark: &Watermark) -> Value {
    let [x, y, width, height] =
        [mark.x_percent, mark.y_percent, mark.width_percent, mark.height_percent.unwrap_or(0.0)]
            .map(|share| share.round() as u8);
    json!({"PictureUrl": mark.image, "XPosition": x, "YPosition": y, "Width": width, "Height": height, "Location": mark.corner as u8})
}
