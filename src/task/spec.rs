//! Everything that an operator says about a task.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Cue, Origin, Retry};
use crate::input::{Checked, Invalid, check_id, check_region, check_text, from_json, in_range, require};
use crate::secret::{Scrubber, Secret};
use crate::stream::{
    self, Address, Alarms, ExtraAudio, IngestSource, Job, Latency, Playback, Playlist, Recording, Snapshots, Source,
    Target, Transcode, enabled_by_default,
};
use crate::time::{MINUTE_MS, Span, Timestamp};

const MAX_TARGETS: usize = 50;
const MAX_CUES: usize = 100;
const SHARED_PORT: &str = "is used with another key of this task";
const MAX_LABELS: usize = 32;
/// The share of a node's capacity that decoding a task's video takes, counted in passthrough relays.
const DECODING_LOAD: u32 = 20;
const ALARMS_LOAD: u32 = 4;
/// Relaying with no batches takes over twice the CPU, and slows its neighbours.
const LOW_LATENCY_COST: u32 = 3;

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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alarms: Option<Alarms>,
    /// Up to 100.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cues: Vec<Cue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub playback: Option<Playback>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    /// `normal` unless set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency: Option<Latency>,
}

impl TaskSpec {
    /// Reads, completes and checks a spec as a user wrote it.
    pub fn read(json: Value) -> Checked<Self> {
        let mut spec: Self = from_json(json)?;
        require(spec.targets.len() <= MAX_TARGETS, "targets", format!("must hold at most {MAX_TARGETS} targets"))?;
        require(spec.cues.len() <= MAX_CUES, "cues", format!("must hold at most {MAX_CUES} cues"))?;
        spec.targets.iter_mut().for_each(Target::normalize);
        name_the_rest("target", spec.targets.iter_mut().map(|target| &mut target.name).collect());
        name_the_rest("cue", spec.cues.iter_mut().map(|cue| &mut cue.id).collect());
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
        // A cue that is not repeated belongs to its own moment.
        let is_to_come = |cue: &Cue| cue.repeat.is_some() || cue.start_at.is_none_or(|start| start > now);
        let origin = self.origin.map(|origin| Origin { alias: None, updated_at: None, ..origin });
        Self { start_at, end_at, cues: self.cues.into_iter().filter(is_to_come).collect(), origin, ..self }
    }

    /// The main source, its backups, the cues' sources and a mix's inputs, each with its field name.
    pub(crate) fn sources(&self) -> impl Iterator<Item = (String, &Source)> {
        let own =
            self.source.levels().zip(0..).map(|(source, level)| (format!("source{}", ".backup".repeat(level)), source));
        let cues = self.cues.iter().enumerate().map(|(at, cue)| (format!("cues[{at}].source"), &cue.source));
        own.chain(cues).chain(self.source.named_inputs().map(|(field, input)| (format!("source.{field}"), input)))
    }

    /// The sources that join a task wherever it runs: its cues', and a mix's inputs.
    pub(crate) fn joiners(&self) -> impl Iterator<Item = &Source> {
        self.cues.iter().map(|cue| &cue.source).chain(self.source.inputs())
    }

    /// In the order of [`TaskSpec::sources`].
    pub(crate) fn edit_playlists(&mut self, mut edit: impl FnMut(&mut Playlist)) {
        for top in [&mut self.source].into_iter().chain(self.cues.iter_mut().map(|cue| &mut cue.source)) {
            let mut next = Some(top);
            while let Some(source) = next {
                if let Source::Playlist(list) = source {
                    edit(list);
                }
                next = source.backup_mut();
            }
        }
        for input in self.source.inputs_mut() {
            if let Source::Playlist(list) = input {
                edit(list);
            }
        }
    }

    /// Whether it plays files that the service looks up, and that may change with no edit.
    pub(crate) fn has_lookups(&self) -> bool {
        self.sources().filter_map(|(_, source)| source.playlist()).any(|list| list.lookups().next().is_some())
    }

    pub(crate) fn joiners_keys(&self) -> impl Iterator<Item = &Secret> {
        self.joiners().filter_map(Source::ingest_key)
    }

    /// For a task that waits, unbilled, until an encoder comes: the keys that start it. A mix waits if it has nothing
    /// but encoders and guests to show.
    pub(crate) fn awaited_keys(&self) -> Option<Vec<&Secret>> {
        let Source::Mix(mix) = &self.source else { return self.source.ingest_key().map(|key| vec![key]) };
        let waits = mix.backup.is_none() && self.source.inputs().all(|input| input.ingest().is_some());
        waits.then(|| self.joiners_keys().collect())
    }

    /// The task's own, and its joiners'.
    pub(crate) fn ingests(&self) -> impl Iterator<Item = &IngestSource> {
        [&self.source].into_iter().chain(self.joiners()).filter_map(Source::ingest)
    }

    /// The distinct renditions that enabled targets and playback ask for.
    pub fn renditions(&self) -> Vec<&Transcode> {
        stream::renditions(&self.targets, self.playback.as_ref())
    }

    pub(crate) fn job(&self) -> Job {
        Job {
            source: self.source.clone(),
            targets: self.targets.clone(),
            recording: self.recording.clone(),
            playback: self.playback.clone(),
            snapshots: self.snapshots.clone(),
            alarms: self.alarms.filter(|alarms| !alarms.is_empty()),
            silent_audio: self.silent_audio,
            latency: self.latency.unwrap_or_default(),
            retry_interval_ms: self.retry.unwrap_or_default().interval_ms(),
            retries_eagerly: self.retry.unwrap_or_default().is_eager(),
        }
        .fitted_to_viewers()
    }

    /// The share of a node's capacity that the task takes. A passthrough relay to one output is 1.
    pub fn load(&self) -> u32 {
        let renditions = self.renditions();
        let decodes_video = renditions.iter().any(|rendition| !rendition.is_audio_only());
        let outputs = self.enabled_targets().count()
            + self.recording.as_ref().map_or(0, |recording| recording.formats.len())
            + self.playback.iter().flat_map(Playback::variants).count();
        // A further output costs about half of what a source and its first output do.
        let relaying = 1 + outputs as u32 / 2;
        let mixing = self.source.mix().map_or(0, |mix| {
            let of_input = |input| if mix.shows(input) { 2 + DECODING_LOAD } else { 2 };
            mix.output().load() + mix.inputs.iter().map(of_input).sum::<u32>()
        });
        relaying * if self.latency == Some(Latency::Low) { LOW_LATENCY_COST } else { 1 }
            + mixing
            + u32::from(self.alarms.is_some_and(|alarms| !alarms.is_empty())) * ALARMS_LOAD
            + u32::from(decodes_video) * DECODING_LOAD
            + renditions.iter().map(|rendition| rendition.load()).sum::<u32>()
    }

    /// Every address that the task may open, each with its field name.
    pub fn addresses(&self) -> Vec<(String, &Address)> {
        let of_source = self.source.addresses().into_iter();
        let mut found: Vec<_> = of_source.map(|(field, url)| (format!("source.{field}"), url)).collect();
        for (at, cue) in self.cues.iter().enumerate() {
            found.extend(
                cue.source.addresses().into_iter().map(|(field, url)| (format!("cues[{at}].source.{field}"), url)),
            );
        }
        for (at, target) in self.targets.iter().enumerate() {
            found.push((format!("targets[{at}].url"), &target.url));
            found
                .extend(target.transcode.iter().flat_map(|own| watermarks_of(own, format!("targets[{at}].transcode"))));
        }
        for (at, rendition) in self.playback.iter().flat_map(|playback| &playback.renditions).enumerate() {
            found.extend(watermarks_of(rendition, format!("playback.renditions[{at}]")));
        }
        found.extend(self.callback_url().map(|url| ("origin.callback_url".to_owned(), url)));
        found
    }

    pub(crate) fn callback_url(&self) -> Option<&Address> {
        self.origin.as_ref()?.callback_url.as_ref()
    }

    pub fn scrubber(&self) -> Scrubber {
        let of_sources = self.sources().flat_map(|(_, source)| source.secrets());
        let marks = self.renditions().into_iter().flat_map(|rendition| &rendition.watermarks);
        let of_outputs =
            self.targets.iter().flat_map(Target::secrets).chain(marks.flat_map(|mark| mark.image.secrets()));
        Scrubber::new(of_sources.chain(of_outputs))
    }

    fn check(&self) -> Checked {
        check_text("name", self.name.as_deref().unwrap_or_default(), 200)?;
        self.source.check().map_err(|invalid| invalid.within("source"))?;
        self.check_targets()?;
        self.check_cues()?;
        self.check_input_keys()?;
        self.origin.iter().try_for_each(Origin::check).map_err(|invalid| invalid.within("origin"))?;
        let alarms = self.alarms.unwrap_or_default();
        alarms.check().map_err(|invalid| invalid.within("alarms"))?;
        let can_give_way = self.source.backup().is_some() && !self.source.is_clip();
        require(
            !alarms.use_backup || can_give_way,
            "alarms.use_backup",
            "needs a live or ingest source with a backup",
        )?;
        self.playback.iter().try_for_each(Playback::check).map_err(|invalid| invalid.within("playback"))?;
        let goes_out = self.enabled_targets().next().is_some() || self.playback.is_some();
        require(
            goes_out || self.recording.is_some(),
            "targets",
            "a task needs an enabled target, a recording or playback",
        )?;
        require(self.window().length_ms() > 0, "end_at", "must be after start_at")?;
        self.retry.unwrap_or_default().check().map_err(|invalid| invalid.within("retry"))?;
        if let Some(recording) = &self.recording {
            let distinct: HashSet<_> = recording.formats.iter().collect();
            let listed_once = !distinct.is_empty() && distinct.len() == recording.formats.len();
            require(listed_once, "recording.formats", "must list one or more of mp4, hls and flv, each once")?;
            let goes_on = !recording.skip_backup || goes_out;
            require(goes_on, "recording.skip_backup", "with no target the backup would go nowhere; remove the backup")?;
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
        let sounds: HashSet<_> = self.targets.iter().filter_map(|target| target.audio).collect();
        require(sounds.len() <= ExtraAudio::MOST, "targets", "may choose at most 4 different audio tracks")
    }

    /// One encoder may be several inputs, but a port has one encoder.
    fn check_input_keys(&self) -> Checked {
        for (field, ingest) in self.source.named_inputs().filter_map(|(field, input)| Some((field, input.ingest()?))) {
            require(!self.shares_port(ingest), &format!("source.{field}.udp"), SHARED_PORT)?;
        }
        Ok(())
    }

    fn shares_port(&self, own: &IngestSource) -> bool {
        let place = |ingest: &IngestSource| ingest.udp.map(|udp| udp.place());
        own.udp.is_some() && self.ingests().any(|other| other.key != own.key && place(other) == place(own))
    }

    fn check_cues(&self) -> Checked {
        let mut ids = HashSet::new();
        for (at, cue) in self.cues.iter().enumerate() {
            let checked = cue.check().and_then(|()| {
                require(ids.insert(&cue.id), "id", "is used by another cue of this task")?;
                let has_own_key = cue.source.ingest_key().is_none_or(|key| Some(key) != self.source.ingest_key());
                require(has_own_key, "source.key", "is the task's own; give the cue another")?;
                require(cue.source.mix().is_none(), "source.kind", "only a task's own source can be a mix")?;
                require(!cue.source.ingest().is_some_and(|own| self.shares_port(own)), "source.udp", SHARED_PORT)
            });
            checked.map_err(|invalid| invalid.within(format!("cues[{at}]")))?;
        }
        Ok(())
    }
}

fn watermarks_of(rendition: &Transcode, field: String) -> impl Iterator<Item = (String, &Address)> {
    let marks = rendition.watermarks.iter().enumerate();
    marks.map(move |(at, mark)| (format!("{field}.watermarks[{at}].image"), &mark.image))
}

/// Gives each name that is empty the first free one of `KIND-1`, `KIND-2` and so on.
fn name_the_rest(kind: &str, names: Vec<&mut String>) {
    let taken: HashSet<String> = names.iter().map(|name| (**name).clone()).collect();
    let free = (1..).map(|number| format!("{kind}-{number}")).filter(|name| !taken.contains(name));
    names.into_iter().filter(|name| name.is_empty()).zip(free).for_each(|(name, free)| *name = free);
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
        let item = |item: Value| json!({"source": {"kind": "playlist", "url": null, "items": [item]}});
        let backups = |count| {
            let slate = |backup: Value, _| json!({"kind": "image", "url": "slate.png", "backup": backup});
            json!({"source": {"backup": (0..count).fold(Value::Null, slate)}})
        };
        assert!(read(backups(2)).is_ok());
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
            (json!({"source": {"backup_limit_minutes": 5}}), "source.backup_limit_minutes"),
            (backups(3), "source.backup.backup.backup"),
            (item(json!(7)), "source.items[0]"),
            (item(json!({"title": "hidden"})), "source.items[0]"),
            (item(json!({"url": "a.mp4", "in_seconds": "hidden"})), "source.items[0].in_seconds"),
            (item(json!({"url": "a.mp4", "in_seconds": 9, "out_seconds": 5})), "source.items[0].out_seconds"),
            (item(json!({"url": "/recordings/hidden/1.mp4"})), "source.items[0]"),
            (item(json!({"folder": "../hidden"})), "source.items[0].folder"),
            (item(json!({"recording": "task/../hidden.mp4"})), "source.items[0].recording"),
            (json!({"alarms": {"black_seconds": 5, "use_backup": true}}), "alarms.use_backup"),
            (json!({"cues": [{"source": {"kind": "ingest", "key": "hidden"}}]}), "cues[0].source.key"),
            (target(json!({"audio": "hidden"})), "targets[0].audio"),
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
