//! A task's playback, as options and as links.

use std::time::Duration;

use reqwest::Method;
use serde_json::{Value, json};

use crate::cli::client::{Client, items, text, without_nulls};
use crate::cli::failure::Exit;
use crate::cli::table::{print_fields, time};
use crate::cli::values::read_length;
use crate::task::{PlaybackAccess, PlaybackProtocol};
use crate::time::Timestamp;

#[derive(clap::Args)]
pub struct PlaybackOptions {
    /// Let viewers watch, over hls unless flv or whep is named
    #[arg(long, value_name = "PROTOCOL", num_args = 0.., value_delimiter = ',', default_missing_value = "hls")]
    playback: Vec<PlaybackProtocol>,
    /// Who may watch: public, or signed for those with a token [default: signed]
    #[arg(long, value_name = "WHO")]
    playback_access: Option<PlaybackAccess>,
    /// Bring HLS viewers within a few seconds of the source
    #[arg(long)]
    low_latency: bool,
    /// How far back viewers can go, such as 30m
    #[arg(long, value_name = "LENGTH", value_parser = read_length)]
    playback_window: Option<Duration>,
    /// Offer viewers a transcoded quality of this height as well; repeat for more
    #[arg(long, value_name = "HEIGHT")]
    playback_rendition: Vec<u32>,
    /// Play only on this site, such as *.example.com; repeat for more
    #[arg(long, value_name = "HOST")]
    referrer: Vec<String>,
    /// Refuse viewers beyond this many at once
    #[arg(long, value_name = "N")]
    max_viewers: Option<u32>,
}

impl PlaybackOptions {
    pub fn fields(&self) -> Value {
        let renditions = Vec::from_iter(self.playback_rendition.iter().map(|height| json!({"height": height})));
        without_nulls(json!({
            "protocols": (!self.playback.is_empty()).then_some(&self.playback), "access": self.playback_access,
            "low_latency": self.low_latency.then_some(true),
            "window_seconds": self.playback_window.map(|length| length.as_secs()),
            "renditions": (!renditions.is_empty()).then_some(renditions),
            "referrers": (!self.referrer.is_empty()).then_some(&self.referrer), "max_viewers": self.max_viewers,
        }))
    }
}

/// Print where viewers can watch it, with a new token if its access is signed
#[derive(clap::Args)]
pub struct Links {
    id: String,
    /// How long the token lasts
    #[arg(long, value_name = "LENGTH", value_parser = read_length, default_value = "1h")]
    valid_for: Duration,
}

impl Links {
    pub async fn run(self, client: &Client) -> anyhow::Result<()> {
        let playback = client.get(&["tasks", &self.id]).await?["playback"].take();
        if playback.is_null() {
            return Err(Exit::BadInput.because("the task has no playback; add it with `task edit --playback`"));
        }
        let mut issued = json!({});
        if playback["access"] == "signed" {
            let expires_at = Timestamp::from(chrono::Utc::now()) + self.valid_for.as_millis() as i64;
            let path = ["tasks", &self.id, "playback-tokens"];
            issued = client.send(Method::POST, &path, json!({"expires_at": expires_at})).await?;
        }
        let link = |protocol: &str, file| {
            let mut url = client.url(&["play", &self.id, file]);
            url.set_query(issued["token"].as_str().map(|token| format!("token={token}")).as_deref());
            items(&playback["protocols"]).contains(&json!(protocol)).then(|| url.to_string())
        };
        let links = json!({
            "player": link("hls", "").or(link("whep", "")), "hls": link("hls", "index.m3u8"),
            "flv": link("flv", "live.flv"), "whep": link("whep", "whep"), "expires_at": issued["expires_at"],
        });
        client.show(&links, |links| {
            let [player, hls, flv, whep] = ["player", "hls", "flv", "whep"].map(|name| (name, text(&links[name])));
            print_fields([player, hls, flv, whep, ("expires", time(&links["expires_at"]))])
        })
    }
}
