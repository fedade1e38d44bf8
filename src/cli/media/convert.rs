//! `relaymeter media convert`

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};

use super::Library;
use crate::cli::client::{items, text, without_nulls};
use crate::cli::failure::{Exit, refuse_all};
use crate::cli::progress::progress;
use crate::cli::table::visible;
use crate::cli::values::read_size;
use crate::task::{Fit, Preset, TranscodeCodec};

const POLL: Duration = Duration::from_millis(500);

/// Convert files to one format and loudness in the background, billed as transcoding
#[derive(clap::Args)]
pub struct Convert {
    /// Files of the library; one that ends in / stands for all in that folder
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<String>,
    /// The result of a single file [default: converted/PATH.mp4]
    #[arg(long, value_name = "PATH")]
    output: Option<String>,
    #[arg(long, value_name = "WIDTHxHEIGHT", default_value = "1280x720", value_parser = read_size)]
    size: (u32, u32),
    #[arg(long, value_name = "N", default_value_t = 30)]
    frame_rate: u32,
    /// [default: 2]
    #[arg(long, value_name = "SECONDS")]
    keyframe_interval: Option<u32>,
    /// [default: 0.1 bit a pixel]
    #[arg(long, value_name = "KBPS")]
    bitrate: Option<u32>,
    /// h264, h265, or aac for sound alone [default: h264]
    #[arg(long)]
    codec: Option<TranscodeCodec>,
    /// standard or efficient [default: standard]
    #[arg(long)]
    preset: Option<Preset>,
    /// pad or crop a picture of another shape [default: pad]
    #[arg(long)]
    fit: Option<Fit>,
    /// [default: -23]
    #[arg(long, value_name = "LUFS", allow_negative_numbers = true)]
    loudness: Option<f64>,
    /// How long a still picture lasts [default: 10]
    #[arg(long)]
    seconds: Option<f64>,
    /// A picture of the library, for files that have only sound
    #[arg(long, value_name = "PATH")]
    picture: Option<String>,
    /// Return once all have ended
    #[arg(long)]
    wait: bool,
}

impl Convert {
    pub(super) async fn run(self, library: &Library) -> anyhow::Result<()> {
        let mut paths = Vec::new();
        for path in &self.paths {
            match path.ends_with('/') {
                true => paths.extend(library.list(Some(path.clone())).await?.iter().map(|file| text(&file["path"]))),
                false => paths.push(path.clone()),
            }
        }
        match paths.len() {
            0 => return Err(Exit::BadInput.because("the folder has no files")),
            2.. if self.output.is_some() => return Err(Exit::BadInput.because("--output is for a single file")),
            _ => {}
        }
        let (mut conversions, mut refusals) = (Vec::new(), Vec::new());
        for path in paths {
            match library.client.send(Method::POST, &["conversions"], self.body(&path, library)).await {
                Ok(conversion) => conversions.push(conversion),
                Err(error) => refusals.push((Exit::of(&error), format!("{path}: {error}"))),
            }
        }
        let bar = progress("File", conversions.len());
        for conversion in conversions.iter_mut().filter(|_| self.wait) {
            while conversion["state"] == "waiting" || conversion["state"] == "running" {
                tokio::time::sleep(POLL).await;
                *conversion = library.client.get(&["conversions", &text(&conversion["id"])]).await?;
            }
            let failure = conversion["error"].as_str().map(|error| format!("{}: {error}", text(&conversion["path"])));
            refusals.extend(failure.map(|failure| (Exit::BadInput, failure)));
            bar.inc(1);
        }
        drop(bar);
        for conversion in &conversions {
            let warn = |warning| {
                eprintln!("warning: {}", visible(&format!("{}: {}", text(&conversion["path"]), text(warning))))
            };
            items(&conversion["warnings"]).iter().for_each(warn);
        }
        library.show_conversions(&json!({"items": conversions}))?;
        refuse_all(refusals)
    }

    fn body(&self, path: &str, library: &Library) -> Value {
        let video = |number: u32| (self.codec != Some(TranscodeCodec::Aac)).then_some(number);
        let format = without_nulls(json!({
            "width": video(self.size.0), "height": video(self.size.1), "frame_rate": video(self.frame_rate),
            "keyframe_interval_seconds": self.keyframe_interval, "bitrate_kbps": self.bitrate, "codec": self.codec,
            "preset": self.preset, "fit": self.fit,
        }));
        without_nulls(json!({
            "account": library.account, "path": path, "output": self.output, "format": format,
            "loudness_lufs": self.loudness, "seconds": self.seconds, "picture": self.picture,
        }))
    }
}
