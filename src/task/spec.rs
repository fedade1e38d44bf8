//! Everything that an operator says about a task.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::Retry;
use crate::input::{Checked, Invalid, check_id, check_region, check_text, from_json, in_range, require};
use crate::secret::Scrubber;
use crate::stream::{self, Address, Job, Recording, Snapshots, Source, Target, Transcode, enabled_by_default};
use crate::time::{MINUTE_MS, Span, Timestamp};

const MAX_TARGETS: usize = 50;
const MAX_LABELS: usize = 32;
/// The share of a node's capacity that decoding a task's video takes, counted in passthrough relays.
const DECODING_LOAD: u32 = 20;

pub type Labels = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TaskSpec {
    pub name: Option<String>,
    pub source: Source,
    /// Up to 50.
    #[serde(default)]
    pub targets: Vec<Target>,
    /// Absent or past means now.
    pub start_at: Option<Timestamp>,
    /// Absent means until stopped.
    pub end_at: Option<Timestamp>,
    /// Unless set, the plan's default, or 3 attempts 60 seconds apart.
    pub retry: Option<Retry>,
    pub recording: Option<Recording>,
    pub snapshots: Option<Snapshots>,
    /// Run only on nodes of this region.
    pub region: Option<String>,
    /// Add silent AAC to a source that has no audio, which some platforms need in order to go live.
    #[serde(default = "enabled_by_default")]
    pub silent_audio: bool,
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, String>)]
    pub labels: Labels,
}

impl TaskSpec {
    /// Reads, completes and checks a spec as a user wrote it.
    pub fn read(json: Value) -> Checked<Self> {
        let mut spec: Self = from_json(json)?;
        require(spec.targets.len() <= MAX_TARGETS, "targets", format!("must hold at most {MAX_TARGETS} targets"))?;
        let taken: HashSet<String> = spec.targets.iter().map(|target| target.name.clone()).collect();
        let mut free_names = (1..).map(|number| format!("target-{number}")).filter(|name| !taken.contains(name));
        for target in &mut spec.targets {
            target.normalize();
            if target.name.is_empty() {
                target.name = free_names.next().unwrap_or_default();
            }
        }
        spec.check()?;
        Ok(spec)
    }

    pub fn enabled_targets(&self) -> impl Iterator<Item = &Target> {
        self.targets.iter().filter(|target| target.enabled)
    }

    /// The time in which the task may run.
    pub fn window(&self) -> Span {
        Span::new(self.start_at.unwrap_or(Timestamp::EPOCH), self.end_at.unwrap_or(Timestamp::LATEST))
    }

    /// The time that the task would run for. `minutes` stands in for a missing `end_at`.
    pub fn expected_span(&self, now: Timestamp, minutes: Option<u32>) -> Checked<Span> {
        let start = self.start_at.unwrap_or(now).max(now);
        let end = self.end_at.or(minutes.map(|minutes| start + i64::from(minutes) * MINUTE_MS));
        Ok(Span::new(start, end.ok_or(Invalid::new("duration_minutes", "is required for a task with no end_at"))?))
    }

    /// With the times that a copy gets if it starts at `start`, or else as soon as it can. It lasts as long as this was
    /// to, so that the copy of a show never runs until it is stopped.
    pub(crate) fn moved(self, created: Timestamp, start: Option<Timestamp>, now: Timestamp) -> Self {
        let began = self.window().start.max(created);
        let start_at = start.or(self.start_at.filter(|start| *start > now));
        let end_at = self.end_at.map(|end| start_at.unwrap_or(now).max(now) + (end - began));
        Self { start_at, end_at, ..self }
    }

    /// The distinct renditions that enabled targets ask for.
    pub fn renditions(&self) -> Vec<&Transcode> {
        stream::renditions(&self.targets)
    }

    pub(crate) fn job(&self) -> Job {
        Job {
            source: self.source.clone(),
            targets: self.targets.clone(),
            recording: self.recording.clone(),
            snapshots: self.snapshots.clone(),
            silent_audio: self.silent_audio,
            retry_interval_ms: self.retry.unwrap_or_default().interval_ms(),
            retries_eagerly: self.retry.unwrap_or_default().is_eager(),
        }
    }

    /// The share of a node's capacity that the task takes. A passthrough relay to one output is 1.
    pub fn load(&self) -> u32 {
        let renditions = self.renditions();
        let decodes_video = renditions.iter().any(|rendition| !rendition.is_audio_only());
        let outputs =
            self.enabled_targets().count() + self.recording.as_ref().map_or(0, |recording| recording.formats.len());
        // A further output costs about half of what a source and its first output do.
        let relaying = 1 + outputs as u32 / 2;
        relaying
            + u32::from(decodes_video) * DECODING_LOAD
            + renditions.iter().map(|rendition| rendition.load()).sum::<u32>()
    }

    /// Every address that the task may open, each with its field name.
    pub fn addresses(&self) -> Vec<(String, &Address)> {
        let of_source = self.source.addresses().into_iter();
        let mut found: Vec<_> = of_source.map(|(field, url)| (format!("source.{field}"), url)).collect();
        for (at, target) in self.targets.iter().enumerate() {
            found.push((format!("targets[{at}].url"), &target.url));
            let marks = target.transcode.iter().flat_map(|transcode| &transcode.watermarks).enumerate();
            found
                .extend(marks.map(|(n, mark)| (format!("targets[{at}].transcode.watermarks[{n}].image"), &mark.image)));
        }
        found
    }

    pub fn scrubber(&self) -> Scrubber {
        Scrubber::new(self.source.secrets().into_iter().chain(self.targets.iter().flat_map(Target::secrets)))
    }

    fn check(&self) -> Checked {
        check_text("name", self.name.as_deref().unwrap_or_default(), 200)?;
        self.source.check().map_err(|invalid| invalid.within("source"))?;
        self.check_targets()?;
        let has_output = self.enabled_targets().next().is_some() || self.recording.is_some();
        require(has_output, "targets", "a task needs an enabled target or a recording")?;
        require(self.window().length_ms() > 0, "end_at", "must be after start_at")?;
        self.retry.unwrap_or_default().check().map_err(|invalid| invalid.within("retry"))?;
        if let Some(recording) = &self.recording {
            let distinct: HashSet<_> = recording.formats.iter().collect();
            let listed_once = !distinct.is_empty() && distinct.len() == recording.formats.len();
            require(listed_once, "recording.formats", "must list one or more of mp4, hls and flv, each once")?;
            in_range("recording.segment_seconds", recording.segment_seconds, 2..=86_400)?;
            in_range("recording.retention_days", recording.retention_days.unwrap_or(1), 1..=3650)?;
        }
        if let Some(snapshots) = &self.snapshots {
            in_range("snapshots.interval_seconds", snapshots.interval_seconds, 1..=3600)?;
            in_range("snapshots.retention_days", snapshots.retention_days.unwrap_or(1), 1..=3650)?;
        }
        self.region.as_deref().map_or(Ok(()), |region| check_region("region", region))?;
        require(self.labels.len() <= MAX_LABELS, "labels", format!("must hold at most {MAX_LABELS} labels"))?;
        self.labels.iter().try_for_each(|(name, value)| {
            check_id("labels", name)?;
            check_text(&format!("labels.{name}"), value, 200)
        })
    }

    fn check_targets(&self) -> Checked {
        let (mut names, mut destinations) = (HashSet::new(), HashSet::new());
        for (at, target) in self.targets.iter().enumerate() {
            let checked = target.check().and_then(|()| {
                require(names.insert(&target.name), "name", "is used by another target of this task")?;
                let alone = !target.enabled || destinations.insert(target.destination());
                require(alone, "url", "has the same URL and key as another target of this task")
            });
            checked.map_err(|invalid| invalid.within(format!("targets[{at}]")))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::task::merge_patch;

    fn read(change: Value) -> Checked<TaskSpec> {
        let mut spec = json!({
            "source": {"kind": "live", "url": "rtmp://origin.example/live/in"},
            "targets": [{"url": "rtmp://out.example/live", "key": "k"}],
        });
        merge_patch(&mut spec, &change);
        TaskSpec::read(spec)
    }

    #[test]
    fn a_whole_url_is_split_and_named() {
        let spec = read(json!({"targets": [{"url": " rtmp://out.example/a/b/key?x=1/2\r\n"}]})).unwrap();
        let target = &spec.targets[0];
        assert_eq!((target.name.as_str(), target.url.expose()), ("target-1", "rtmp://out.example/a/b"));
        assert_eq!(target.key.as_ref().unwrap().expose(), "key?x=1/2");
    }

    #[test]
    fn errors_name_the_field_and_not_its_value() {
        let target = |extra: Value| {
            let mut target = json!({"url": "rtmp://out.example/live", "key": "k"});
            merge_patch(&mut target, &extra);
            json!({"targets": [target]})
        };
        let headers = |headers: Value| json!({"source": {"url": "https://origin.example/a", "headers": headers}});
        for (change, field) in [
            (json!({"retrie": {}}), "retrie"),
            (json!({"source": null}), "source"),
            (json!({"source": {"url": "gopher://hidden/x"}}), "source.url"),
            (json!({"source": {"timeout_seconds": "hidden"}}), "source.timeout_seconds"),
            (json!({"source": {"backup": {"kind": "image", "uri": "hidden"}}}), "source.backup.uri"),
            (json!({"source": {"kind": "hidden"}}), "source.kind"),
            (json!({"source": {"headers": {"X-Key": "hidden"}}}), "source.headers"),
            (headers(json!({"X-Key: hidden": ""})), "source.headers"),
            (headers(json!({"X-Key": "hidden\r\nHost: other"})), "source.headers.X-Key"),
            (headers(json!({"X-Key": "****"})), "source.headers.X-Key"),
            (headers(json!({"X-Key": "hidden", "x-key": "hidden"})), "source.headers.x-key"),
            (headers(json!({"Range": "hidden"})), "source.headers.Range"),
            (json!({"targets": "hidden"}), "targets"),
            (json!({"targets": []}), "targets"),
            (target(json!({"key": null})), "targets[0].key"),
            (target(json!({"key": "****"})), "targets[0].key"),
            (target(json!({"transcode": {"width": 641}})), "targets[0].transcode.width"),
            (target(json!({"transcode": {"bitrate_kbps": 0}})), "targets[0].transcode.bitrate_kbps"),
            (json!({"retry": {"attempts": 1001}}), "retry.attempts"),
            (json!({"start_at": "2030-01-02T00:00:00Z", "end_at": "2030-01-01T00:00:00Z"}), "end_at"),
            (json!({"start_at": "2030-01-02 00:00"}), "start_at"),
            (json!({"name": "a\u{0}b"}), "name"),
        ] {
            let invalid = read(change.clone()).unwrap_err();
            assert_eq!(invalid.field, field, "{change}: {invalid}");
            assert!(!invalid.problem.contains("hidden"), "{invalid}");
        }
    }
}
