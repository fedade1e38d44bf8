//! From Tencent's fields to a task's.

use serde_json::{Value, json};

use super::view::{backups, push_args, target};
use super::{CUT_NOW, FINISH_FILE, MAIN_TARGET, SECOND_TARGET, SOURCE_TYPES, callbacks};
use crate::api::vendors::fields::{SourceKind, patch_start, patch_times_and_callback, patch_urls, url_of, urls_of};
use crate::api::vendors::import::Listed;
use crate::api::vendors::meaning;
use crate::api::vendors::params::{Params, needed};
use crate::api::vendors::refusal::Outcome;
use crate::api::vendors::tasks::Draft;
use crate::input::{Checked, Invalid, check_text, require};
use crate::secret::{MASK, reveal};
use crate::task::{Corner, Source, Target, TaskSpec, merge_patch};

const MAX_COMMENT_BYTES: usize = 512;
/// What a list call prints that is no part of a request.
const REPORTED: [&str; 6] = ["CreateTime", "UpdateTime", "UpdateBy", "CallbackInfo", "ErrorInfo", "RecentPullInfo"];

pub fn draft(mut params: Params, region: Option<String>) -> Outcome<Draft> {
    let kind = meaning("SourceType", &params.required("SourceType")?, &SOURCE_TYPES)?;
    let mut source = kind.source("SourceUrls", &needed("SourceUrls", params.texts("SourceUrls")?)?)?;
    if kind == SourceKind::Files {
        (source["plays"], source["apply_edits"]) = (json!("forever"), json!("now"));
    }
    let operator = operator(&mut params)?;
    let notes = json!({"CreateBy": operator, "UpdateBy": operator, "Region": region});
    let origin = json!({"alias": params.text("SpecifyTaskId")?, "notes": notes});
    let mut fields = json!({"source": source, "retry": {"attempts": "until_end"}, "origin": origin});
    patch_shared(&mut fields, &mut params, kind)?;
    patch_start(&mut fields, &mut params, kind, 1, "OffsetTime")?;
    needed("StartTime", fields.get("start_at"))?;
    needed("EndTime", fields.get("end_at"))?;
    let wanted = Outputs { main: Some(to_url(&mut params)?), ..Outputs::read(&mut params)? };
    fields["targets"] = wanted.targets(None);
    Backups::read(&mut params)?.patch(&mut fields, None)?;

    let ignores_region =
        params.text("ExtraCmd")?.map(|command| meaning("ExtraCmd", &command, &[("ignore_region", ())]));
    let region = ignores_region.transpose()?.map_or(region, |()| None);
    params.refuse("RecordTemplateId", &["0"], "there are no templates; give the task a recording through /v1/tasks")?;
    params.refuse(
        "TranscodeTemplateName",
        &[],
        "there are no templates; give its target a transcode through /v1/tasks",
    )?;
    params.finish().map(|()| Draft { fields, region })
}

pub fn listed(mut entry: Params) -> Outcome<Listed> {
    REPORTED.into_iter().for_each(|name| drop(entry.take(name)));
    let (region, is_enabled) = (entry.text("Region")?, wish(&mut entry)?);
    let operator = entry.text("CreateBy")?;
    entry.set("Operator", operator.unwrap_or_else(|| "import".to_owned()));
    Ok(Listed { draft: draft(entry, region)?, is_paused: is_enabled == Some(false), has_exited: false })
}

/// An edit, as far as it can be read before the task is locked.
pub struct Change {
    patch: Value,
    outputs: Outputs,
    backups: Backups,
    pub moves_start: bool,
    pub is_only_wish: bool,
    /// Whether it is to be enabled, or else paused.
    pub wish: Option<bool>,
}

impl Change {
    pub fn read(mut params: Params, old: &TaskSpec) -> Outcome<Self> {
        let kind = SourceKind::of(&old.source);
        let is_only_wish = params.names().all(|name| ["Operator", "Status"].contains(&name.as_str()));
        let mut patch = json!({"origin": {"notes": {"UpdateBy": operator(&mut params)?}}});
        patch_urls(&mut patch, &old.source, params.texts("SourceUrls")?.filter(|urls| !urls.is_empty()))?;
        patch_shared(&mut patch, &mut params, kind)?;
        let moves_start = patch_start(&mut patch, &mut params, kind, 1, "OffsetTime")?;
        let outputs = Outputs { main: params.text("ToUrl")?, ..Outputs::read(&mut params)? };
        let backups = Backups { filler: params.text_or_empty("BackupVodUrl")?, ..Backups::read(&mut params)? };
        let wish = wish(&mut params)?;
        params.finish().map(|()| Self { patch, outputs, backups, moves_start, is_only_wish, wish })
    }

    pub fn patch(&self, old: &TaskSpec) -> Checked<Value> {
        let mut patch = self.patch.clone();
        patch["targets"] = self.outputs.targets(Some(old));
        self.backups.patch(&mut patch, Some(old)).map(|()| patch)
    }
}

pub fn operator(params: &mut Params) -> Outcome<String> {
    let name = params.required("Operator")?;
    Ok(check_text("Operator", &name, 200).map(|()| name)?)
}

fn wish(params: &mut Params) -> Checked<Option<bool>> {
    params.text("Status")?.map(|wish| meaning("Status", &wish, &[("enable", true), ("pause", false)])).transpose()
}

/// What creating and modifying have alike. Tencent takes the fields for files with any source, and only echoes them.
fn patch_shared(patch: &mut Value, params: &mut Params, kind: SourceKind) -> Checked {
    patch_times_and_callback(patch, params)?;
    let (mut notes, mut list) = (json!({}), json!({}));
    if let Some(times) = params.number("VodLoopTimes", -1..=1_000_000)? {
        (notes["VodLoopTimes"], list["plays"]) =
            (json!(times), if times < 0 { json!("forever") } else { json!(times.max(1)) });
    }
    if let Some(name) = params.text("VodRefreshType")? {
        list["apply_edits"] =
            json!(meaning("VodRefreshType", &name, &[(CUT_NOW, "now"), (FINISH_FILE, "after_item")])?);
        notes["VodRefreshType"] = json!(name);
    }
    if let Some(mode) = params.number("VodLocalMode", 0..=1)? {
        (notes["VodLocalMode"], list["local"]) = (json!(mode), json!(mode == 1));
    }
    if let Some(comment) = params.text_or_empty("Comment")? {
        require(comment.len() <= MAX_COMMENT_BYTES, "Comment", format!("must be at most {MAX_COMMENT_BYTES} bytes"))?;
        let line = String::from_iter(comment.chars().map(|c| if c.is_control() { ' ' } else { c }).take(200));
        (patch["name"], notes["Comment"]) = (json!(Some(line).filter(|line| !line.is_empty())), json!(comment));
    }
    if let Some(mut events) = params.texts("CallbackEvents")? {
        events
            .iter()
            .try_for_each(|name| meaning("CallbackEvents", name, &callbacks::EVENTS.map(|known| (known, ()))))?;
        events.dedup();
        notes["CallbackEvents"] = json!(events);
    }
    merge_patch(&mut patch["origin"]["notes"], &notes);
    if kind == SourceKind::Files {
        merge_patch(&mut patch["source"], &list);
    }
    Ok(())
}

fn to_url(params: &mut Params) -> Outcome<String> {
    let whole = params.text("ToUrl")?;
    let [domain, app, stream, query] =
        ["DomainName", "AppName", "StreamName", "PushArgs"].map(|name| params.text(name));
    let (parts, query) = ([domain?, app?, stream?], query?);
    let url = match (whole, parts) {
        (Some(url), [None, None, None]) => url,
        (Some(_), _) => Err(Invalid::new("ToUrl", "needs an empty DomainName, AppName and StreamName"))?,
        (None, [None, None, None]) => needed("ToUrl", None)?,
        (None, [domain, app, stream]) => {
            format!(
                "rtmp://{}/{}/{}",
                needed("DomainName", domain)?,
                needed("AppName", app)?,
                needed("StreamName", stream)?
            )
        }
    };
    let joint = if url.contains('?') { '&' } else { '?' };
    Ok(query.map(|query| format!("{url}{joint}{}", query.trim_start_matches('?'))).unwrap_or(url))
}

/// What is said of the targets. `None` leaves a thing as it is.
struct Outputs {
    main: Option<String>,
    second: Option<String>,
    watermarks: Option<Vec<Value>>,
}

impl Outputs {
    fn read(params: &mut Params) -> Outcome<Self> {
        let marks = params.list("WatermarkList")?.map(|marks| marks.into_iter().map(watermark).collect());
        Ok(Self { main: None, second: params.text_or_empty("BackupToUrl")?, watermarks: marks.transpose()? })
    }

    /// Targets that have been added through the service's own API stay as they are.
    fn targets(&self, old: Option<&TaskSpec>) -> Value {
        let had = |name| old.and_then(|spec| target(spec, name));
        let entry = |name, url: &Option<String>| {
            let (had, mut entry) = (had(name), json!({"name": name}));
            match url.as_deref() {
                Some("") => return None,
                Some(url) if had.is_none_or(|had| !is_masked_form(url, had)) => {
                    let url = had.and_then(|had| with_stream_name_of(had, url)).unwrap_or_else(|| url.to_owned());
                    entry = json!({"name": name, "url": url, "key": null, "destination": null});
                }
                _ if had.is_none() => return None,
                _ => {}
            }
            let inherited = || old.and_then(|spec| target(spec, MAIN_TARGET)).filter(|_| had.is_none()).map(marks_of);
            if let Some(marks) = self.watermarks.clone().or_else(inherited) {
                let is_only_for_marks =
                    |to: &crate::task::Transcode| to.same_encoder(&Default::default()) && to.texts.is_empty();
                let needs_none =
                    marks.is_empty() && had.and_then(|had| had.transcode.as_ref()).is_none_or(is_only_for_marks);
                entry["transcode"] = if needs_none { Value::Null } else { json!({"watermarks": marks}) };
            }
            Some(entry)
        };
        let others = old.iter().flat_map(|spec| &spec.targets).map(|target| target.name.as_str());
        let others =
            others.filter(|name| ![MAIN_TARGET, SECOND_TARGET].contains(name)).map(|name| json!({"name": name}));
        entry(MAIN_TARGET, &self.main).into_iter().chain(entry(SECOND_TARGET, &self.second)).chain(others).collect()
    }
}

/// As a callback has it, or as the parts in a list make it.
fn is_masked_form(url: &str, target: &Target) -> bool {
    url == url_of(target) || url == format!("{}?{}", url_of(target), push_args(target))
}

/// For an address that renews only the query after a masked stream name.
fn with_stream_name_of(target: &Target, url: &str) -> Option<String> {
    let query = url.strip_prefix(&format!("{}/{MASK}?", target.url))?;
    Some(format!("{}/{}?{query}", target.url.expose(), target.key.as_ref()?.expose().split('?').next()?))
}

fn marks_of(target: &Target) -> Vec<Value> {
    target.transcode.iter().flat_map(|own| &own.watermarks).map(reveal).collect()
}

fn watermark(mark: Value) -> Outcome<Value> {
    let mut params = Params::new("WatermarkList", mark)?;
    let [x, y, width, height] = ["XPosition", "YPosition", "Width", "Height"].map(|name| params.number(name, 0..=100));
    let mark = json!({
        "image": params.required("PictureUrl")?,
        "corner": Corner::ALL[params.number("Location", 0..=3)?.unwrap_or(0) as usize],
        "x_percent": x?.unwrap_or(0), "y_percent": y?.unwrap_or(0),
        "width_percent": width?.unwrap_or(0), "height_percent": height?.filter(|height| *height > 0),
    });
    params.finish().map(|()| mark)
}

/// What is said of the backup source, and of the file that plays when that is down too. Empty removes either.
struct Backups {
    kind: Option<String>,
    url: Option<String>,
    filler: Option<String>,
}

impl Backups {
    fn read(params: &mut Params) -> Checked<Self> {
        Ok(Self {
            kind: params.text_or_empty("BackupSourceType")?,
            url: params.text_or_empty("BackupSourceUrl")?,
            filler: None,
        })
    }

    fn patch(&self, patch: &mut Value, old: Option<&TaskSpec>) -> Checked {
        if [&self.kind, &self.url, &self.filler].iter().all(|given| given.is_none()) {
            return Ok(());
        }
        let (had_backup, had_filler) = old.map(backups).unwrap_or_default();
        let url = |given: &Option<String>, had: Option<&Source>| {
            let had = had.and_then(|source| urls_of(source).first().copied());
            let is_new = |given: &String| had.is_none_or(|had| had.to_string() != *given);
            given.clone().filter(is_new).or(had.map(|had| had.expose().to_owned())).filter(|url| !url.is_empty())
        };
        let kind = match self.kind.as_deref() {
            None => had_backup.map(SourceKind::of),
            Some("") => None,
            Some(name) => Some(meaning("BackupSourceType", name, &SOURCE_TYPES[..2])?),
        };
        let is_url_given = self.url.as_ref().is_some_and(|url| !url.is_empty());
        require(kind.is_some() || !is_url_given, "BackupSourceType", "is required with BackupSourceUrl")?;
        let backup = match (kind, url(&self.url, had_backup)) {
            (Some(kind), Some(url)) => Some(kind.source("BackupSourceUrl", &[url])?),
            (Some(_), None) if self.url.is_none() => {
                Err(Invalid::new("BackupSourceUrl", "is required with BackupSourceType"))?
            }
            _ => None,
        };
        let filler =
            url(&self.filler, had_filler).map(|url| SourceKind::Files.source("BackupVodUrl", &[url])).transpose()?;
        patch["origin"]["notes"]["HasBackupVod"] = json!(filler.is_some().then_some(true));
        patch["source"]["backup"] = [filler, backup].into_iter().flatten().fold(Value::Null, |behind, mut source| {
            source["backup"] = behind;
            source
        });
        Ok(())
    }
}
