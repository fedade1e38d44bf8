//! A task described by options, on top of a file.

use std::path::PathBuf;
use std::time::Duration;

use chrono_tz::Tz;
use serde_json::{Value, json};

use crate::billing::calendar::read_zone;
use crate::cli::client::without_nulls;
use crate::cli::failure::Exit;
use crate::cli::task_file::{self, Entry};
use crate::cli::values::{count_or_word, read_length};
use crate::input::{Checked, Invalid, check_id, require};
use crate::metering::import::DateReader;
use crate::stream::Address;
use crate::task::merge_patch;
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
    /// A live stream to pull
    #[arg(long, value_name = "URL", group = "kind")]
    source: Option<String>,
    /// Files to play, by URL or by path under the media folder
    #[arg(long, value_name = "ITEM", num_args = 1.., group = "kind")]
    playlist: Vec<String>,
    /// A still picture to send
    #[arg(long, value_name = "URL|PATH", group = "kind")]
    image: Option<String>,
    /// Take a stream that an encoder publishes with this key
    #[arg(long, value_name = "KEY", group = "kind")]
    ingest_key: Option<String>,
    /// A header for an HTTP source or a playlist's URLs; repeat for more
    #[arg(long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Which of the source's video tracks to relay, counted from 0
    #[arg(long, value_name = "N")]
    video_track: Option<u8>,
    /// Which of its audio tracks to relay, counted from 0
    #[arg(long, value_name = "N")]
    audio_track: Option<u8>,
    /// Which of a transport stream's programs to relay [default: the first with video]
    #[arg(long, value_name = "NUMBER")]
    program: Option<u16>,
    /// A live stream to show while the source is down
    #[arg(long, value_name = "URL")]
    backup: Option<String>,
    /// Passes through the playlist
    #[arg(long, value_name = "N|forever")]
    plays: Option<String>,
    /// Download each playlist item once
    #[arg(long)]
    local: bool,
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
    /// Record, as mp4 unless hls or flv is named
    #[arg(long, value_name = "FORMAT", num_args = 0.., value_delimiter = ',', default_missing_value = "mp4")]
    record: Vec<String>,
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

    pub fn one_task(&self) -> anyhow::Result<Value> {
        let several = |_| Exit::BadInput.because("the file has several tasks; use `relaymeter apply` for it");
        <[Value; 1]>::try_from(self.tasks(chrono::Utc::now().into())?).map(|[task]| task).map_err(several)
    }

    fn lay_over(&self, mut task: Value, now: Timestamp) -> Checked<Value> {
        require(task.is_object(), "", "a task must be an object")?;
        if let Some(source) = self.source() {
            task["source"] = source;
        }
        let dates = DateReader::for_file([].into_iter(), self.timezone);
        let time = |field, text: &Option<String>| {
            text.as_deref()
                .map(|text| dates.read(text.trim()))
                .transpose()
                .map_err(|problem| Invalid::new(field, problem))
        };
        let start = time("--start", &self.start)?;
        let counted_from = start.or(task["start_at"].as_str().and_then(|text| text.parse().ok())).unwrap_or(now);
        let end = time("--end", &self.end)?.or(self.duration.map(|length| counted_from + length.as_millis() as i64));
        let labels =
            self.label.iter().map(|label| label.split_once('=').ok_or(Invalid::new("--label", "must be NAME=VALUE")));
        let headers = self.header.iter().map(|header| {
            let (name, value) = header.split_once(':').ok_or(Invalid::new("--header", "must be NAME: VALUE"))?;
            Ok((name.trim(), value.trim()))
        });
        let part = |fields: Value| Some(without_nulls(fields)).filter(|fields| *fields != json!({}));
        let saved = self.destination.iter().map(|id| json!({"name": id, "destination": id}));
        let targets: Vec<_> = self.target.iter().map(|text| self.target(text)).chain(saved).collect();
        let changes = json!({
            "id": self.id, "name": self.name, "account": self.account, "region": self.region, "start_at": start, "end_at": end,
            "source": part(json!({
                "backup": self.backup.as_ref().map(|url| json!({"kind": "live", "url": url})),
                "headers": part(headers.collect::<Checked<Value>>()?),
                "tracks": part(json!({"video": self.video_track, "audio": self.audio_track, "program": self.program})),
                "plays": self.plays.as_deref().map(count_or_word),
                "local": self.local.then_some(true),
            })),
            "targets": (!targets.is_empty()).then_some(targets),
            "recording": (!self.record.is_empty()).then(|| json!({"formats": self.record})),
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

    fn source(&self) -> Option<Value> {
        let live = self.source.as_ref().map(|url| json!({"kind": "live", "url": url}));
        let image = self.image.as_ref().map(|url| json!({"kind": "image", "url": url}));
        let ingest = self.ingest_key.as_ref().map(|key| json!({"kind": "ingest", "key": key}));
        live.or(image)
            .or(ingest)
            .or((!self.playlist.is_empty()).then(|| json!({"kind": "playlist", "items": self.playlist})))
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
