//! A task described by options, on top of a file.

use std::path::PathBuf;
use std::time::Duration;

use chrono_tz::Tz;
use serde_json::{Value, json};

use super::playback::PlaybackOptions;
use super::source::{SourceOptions, playlist_of};
use crate::billing::calendar::read_zone;
use crate::cli::client::without_nulls;
use crate::cli::failure::Exit;
use crate::cli::task_file::{self, Entry};
use crate::cli::values::{count_or_word, read_length, read_size, read_time};
use crate::input::{Checked, Invalid, check_id, require};
use crate::stream::Address;
use crate::task::{AlarmKind, Layout, merge_patch};
use crate::time::Timestamp;

#[derive(clap::Args)]
pub struct TaskOptions {
    /// The task's fields as TOML or JSON, which options override; - reads standard input
    #[arg(long)]
    pub file: Option<PathBuf>,
    /// [default: a random one]
    #[arg(long)]
    id: Option<String>,
    /// A name for people
    #[arg(long)]
    name: Option<String>,
    /// Who is billed [default: the token's account, or default]
    #[arg(long)]
    pub account: Option<String>,
    #[command(flatten)]
    pub source: SourceOptions,
    /// Mix these live streams, if any; `relaymeter input` adds other kinds, and `relaymeter guest` guests
    #[arg(long, value_name = "NAME=URL", num_args = 0.., group = "kind")]
    mix: Option<Vec<String>>,
    /// The size of a mix's picture [default: audio alone]
    #[arg(long, value_name = "WIDTHxHEIGHT")]
    mix_size: Option<String>,
    /// How a mix's inputs are placed: grid, pip or boxes [default: grid]
    #[arg(long)]
    layout: Option<Layout>,
    /// A live stream to show while the source is down
    #[arg(long, value_name = "URL")]
    backup: Option<String>,
    /// Files to play while the source, and any --backup, is down
    #[arg(long, value_name = "ITEM", num_args = 1..)]
    backup_playlist: Vec<String>,
    /// A picture to show while all else is down; at most two of these three
    #[arg(long, value_name = "URL|PATH")]
    slate: Option<String>,
    /// Air the backup from the start, billed, without waiting for an encoder
    #[arg(long)]
    backup_before_show: bool,
    /// End the backup once it has aired this long
    #[arg(long, value_name = "MINUTES")]
    backup_limit: Option<u32>,
    /// Raise an alarm after this long of black, frozen or silence; repeat for more
    #[arg(long, value_name = "KIND=SECONDS")]
    alarm: Vec<String>,
    /// Air the backup while the source has an alarm
    #[arg(long)]
    backup_on_alarm: bool,
    /// Where to push, with the key at the end of the URL; repeat for more
    #[arg(long, value_name = "[NAME=]URL")]
    target: Vec<String>,
    /// A saved destination to push to; repeat for more
    #[arg(long, value_name = "ID")]
    destination: Vec<String>,
    /// Send AAC to each RTMP --target as it is, even in 5.1 or at 8 kHz
    #[arg(long, requires = "target")]
    copy_audio: bool,
    /// Codecs that each RTMP --target takes besides the usual ones: av1, vp9
    #[arg(long, value_name = "CODEC", value_delimiter = ',', requires = "target")]
    extra_codecs: Vec<String>,
    /// The audio track that each --target and --destination gets
    #[arg(long, value_name = "N|LANGUAGE")]
    target_audio: Option<String>,
    /// Publish to each --target and --destination afresh after this long
    #[arg(long, value_name = "MINUTES")]
    republish_after: Option<u32>,
    /// Record, as mp4 unless hls or flv is named
    #[arg(long, value_name = "FORMAT", num_args = 0.., value_delimiter = ',', default_missing_value = "mp4")]
    record: Vec<String>,
    /// Start recordings' names with the task and the time in this zone
    #[arg(long, value_name = "ZONE", value_parser = read_zone)]
    record_names: Option<Tz>,
    /// Record nothing while a backup is on air
    #[arg(long)]
    record_without_backup: bool,
    #[command(flatten)]
    playback: PlaybackOptions,
    /// Take a picture this often
    #[arg(long, value_name = "SECONDS")]
    snapshots: Option<u32>,
    /// [default: now]
    #[arg(long, value_name = "TIME")]
    start: Option<String>,
    /// [default: when stopped]
    #[arg(long, value_name = "TIME")]
    end: Option<String>,
    /// Instead of --end, such as 90m
    #[arg(long, value_name = "LENGTH", value_parser = read_length, conflicts_with = "end")]
    pub duration: Option<Duration>,
    /// The zone of times that have no offset [default: such times are refused]
    #[arg(long, value_name = "ZONE", value_parser = read_zone)]
    pub timezone: Option<Tz>,
    /// Retries after a failure [default: the plan's, or 3]
    #[arg(long, value_name = "N|until_end")]
    attempts: Option<String>,
    /// [default: the plan's, or 60]
    #[arg(long, value_name = "SECONDS")]
    retry_interval: Option<u32>,
    /// Also try 1, 2, 4, 8… seconds after something that was live fails, spending no attempt
    #[arg(long)]
    eager: bool,
    /// Go on trying, free of charge, once the attempts are used up
    #[arg(long)]
    keep_trying: bool,
    /// normal relays in batches, up to 50 ms late; low adds no delay, for more CPU
    #[arg(long)]
    latency: Option<crate::task::Latency>,
    /// Run only on nodes of this region
    #[arg(long)]
    region: Option<String>,
    /// Repeat for more
    #[arg(long, value_name = "NAME=VALUE")]
    label: Vec<String>,
}

impl TaskOptions {
    /// Each task of the file, or else one empty task, with the options laid over it.
    pub fn tasks(&self, now: Timestamp) -> anyhow::Result<Vec<Value>> {
        let Some(path) = &self.file else { return Ok(vec![self.lay_over(json!({}), now)?]) };
        let complete = |Entry { place, fields }| {
            let task = fields.and_then(|fields| self.lay_over(fields, now));
            task.map_err(|invalid| task_file::refusal(path, &[place.problem(invalid)]))
        };
        task_file::read(path, self.timezone, None)?.into_iter().map(complete).collect()
    }

    /// `task` is one whose account the list is read for, unless that is named.
    pub async fn read_m3u(&mut self, client: &crate::cli::client::Client, task: Option<&str>) -> anyhow::Result<()> {
        self.source.read_m3u(client, task, self.account.clone()).await
    }

    pub fn one_task(&self) -> anyhow::Result<Value> {
        let several = |_| Exit::BadInput.because("the file has several tasks; use `relaymeter apply` for it");
        <[Value; 1]>::try_from(self.tasks(chrono::Utc::now().into())?).map(|[task]| task).map_err(several)
    }

    fn lay_over(&self, mut task: Value, now: Timestamp) -> Checked<Value> {
        require(task.is_object(), "", "a task must be an object")?;
        if let Some(source) = self.source.chosen().or(self.mix()?) {
            task["source"] = source;
        }
        let time = |field, text| read_time(field, text, self.timezone);
        let start = time("--start", &self.start)?;
        let counted_from = start.or(task["start_at"].as_str().and_then(|text| text.parse().ok())).unwrap_or(now);
        let end = time("--end", &self.end)?.or(self.duration.map(|length| counted_from + length.as_millis() as i64));
        let labels =
            self.label.iter().map(|label| label.split_once('=').ok_or(Invalid::new("--label", "must be NAME=VALUE")));
        let mut source = self.source.details()?;
        let size =
            self.mix_size.as_deref().map(|text| read_size(text).map_err(|problem| Invalid::new("--mix-size", problem)));
        let (width, height) = size.transpose()?.unzip();
        let backups = json!({
            "width": width, "height": height, "layout": self.layout,
            "backup": self.backups(), "backup_before_show": self.backup_before_show.then_some(true),
            "backup_limit_minutes": self.backup_limit,
        });
        merge_patch(&mut source, &backups);
        let part = |fields: Value| Some(without_nulls(fields)).filter(|fields| *fields != json!({}));
        let saved = self.destination.iter().map(|id| json!({"name": id, "destination": id}));
        let mut targets: Vec<_> = self.target.iter().map(|text| self.target(text)).chain(saved).collect();
        let for_each = json!({"audio": self.target_audio.as_deref().map(count_or_word), "republish_after_minutes": self.republish_after});
        require(
            !targets.is_empty() || part(for_each.clone()).is_none(),
            "--target",
            "is needed for --target-audio and --republish-after",
        )?;
        targets.iter_mut().for_each(|target| merge_patch(target, &for_each));
        let changes = json!({
            "id": self.id, "name": self.name, "account": self.account, "region": self.region, "start_at": start, "end_at": end,
            "source": part(source),
            "latency": self.latency,
            "alarms": part(self.alarms()?),
            "targets": (!targets.is_empty()).then_some(targets),
            "recording": part(json!({
                "formats": (!self.record.is_empty()).then_some(&self.record), "timezone": self.record_names,
                "skip_backup": self.record_without_backup.then_some(true),
            })),
            "playback": part(self.playback.fields()),
            "snapshots": part(json!({"interval_seconds": self.snapshots})),
            "retry": part(json!({
                "attempts": self.attempts.as_deref().map(count_or_word), "interval_seconds": self.retry_interval,
                "eager": self.eager.then_some(true), "keep_trying": self.keep_trying.then_some(true),
            })),
            "labels": labels.collect::<Checked<Value>>()?,
        });
        merge_patch(&mut task, &without_nulls(changes));
        Ok(task)
    }

    fn mix(&self) -> Checked<Option<Value>> {
        let input = |text: &String| {
            let named = text.split_once('=').filter(|(name, _)| check_id("", name).is_ok());
            let (name, url) = named.ok_or(Invalid::new("--mix", "must be NAME=URL"))?;
            Ok(json!({"name": name, "source": {"kind": "live", "url": url}}))
        };
        let inputs = self.mix.iter().flatten().map(input).collect::<Checked<Vec<_>>>()?;
        Ok(self.mix.as_ref().map(|_| json!({"kind": "mix", "inputs": inputs})))
    }

    /// Each is the backup of the one before.
    fn backups(&self) -> Option<Value> {
        let slate = self.slate.as_ref().map(|url| json!({"kind": "image", "url": url}));
        let live = self.backup.as_ref().map(|url| json!({"kind": "live", "url": url}));
        [slate, playlist_of(&self.backup_playlist), live].into_iter().flatten().reduce(|lower, mut higher| {
            higher["backup"] = lower;
            higher
        })
    }

    fn alarms(&self) -> Checked<Value> {
        let alarm = |text: &String| {
            let read = text
                .split_once('=')
                .and_then(|(kind, seconds)| kind.parse::<AlarmKind>().ok().zip(seconds.parse::<u32>().ok()));
            let (kind, seconds) =
                read.ok_or(Invalid::new("--alarm", "must be black, frozen or silence with seconds, as in black=10"))?;
            Ok((format!("{kind}_seconds"), json!(seconds)))
        };
        self.alarm
            .iter()
            .map(alarm)
            .chain(self.backup_on_alarm.then(|| Ok(("use_backup".to_owned(), json!(true)))))
            .collect()
    }

    fn target(&self, text: &str) -> Value {
        let named = text.split_once('=').filter(|(name, _)| check_id("", name).is_ok());
        let (name, url) = named.map_or((None, text), |(name, url)| (Some(name), url));
        let is_rtmp = Address::new(url).parts().is_ok_and(|parts| parts.scheme.is_rtmp());
        without_nulls(json!({
            "name": name, "url": url, "copy_audio": (is_rtmp && self.copy_audio).then_some(true),
            "extra_codecs": (is_rtmp && !self.extra_codecs.is_empty()).then_some(&self.extra_codecs),
        }))
    }
}
