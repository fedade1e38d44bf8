//! A source described by options, for a task or a cue.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use anyhow::Context;
use reqwest::Method;
use serde_json::{Value, json};

use crate::cli::client::{Client, items, text, without_nulls};
use crate::cli::failure::Exit;
use crate::cli::table::visible;
use crate::cli::values::count_or_word;
use crate::input::{Checked, Invalid, require};

#[derive(clap::Args)]
pub struct SourceOptions {
    /// A live stream to pull
    #[arg(long, value_name = "URL", group = "kind")]
    source: Option<String>,
    /// Files to play, by URL or by path in the library; a path that ends in / is a folder
    #[arg(long, value_name = "ITEM", num_args = 1.., group = "kind")]
    playlist: Vec<String>,
    /// The files that an M3U file lists
    #[arg(long, value_name = "FILE", group = "kind")]
    m3u: Option<PathBuf>,
    #[arg(skip)]
    listed: Option<Value>,
    /// A still picture to send
    #[arg(long, value_name = "URL|PATH", group = "kind")]
    image: Option<String>,
    /// Take a stream that an encoder publishes with this key
    #[arg(long, value_name = "KEY", group = "kind")]
    ingest_key: Option<String>,
    /// What an SRT source or encoder encrypts with
    #[arg(long, value_name = "TEXT")]
    passphrase: Option<String>,
    /// Also take the encoder's MPEG-TS on this port of the service's --udp-listen
    #[arg(long, value_name = "PORT")]
    udp_port: Option<u16>,
    /// The multicast group to join on that port
    #[arg(long, value_name = "ADDRESS")]
    udp_group: Option<Ipv4Addr>,
    /// The only address to take it from
    #[arg(long, value_name = "ADDRESS")]
    udp_sender: Option<IpAddr>,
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
    /// Passes through the playlist
    #[arg(long, value_name = "N|forever")]
    plays: Option<String>,
    /// Download each playlist item once
    #[arg(long)]
    local: bool,
    /// Play each pass in another order
    #[arg(long)]
    shuffle: bool,
    /// A picture to show while the source has only sound
    #[arg(long, value_name = "URL|PATH")]
    picture: Option<String>,
}

/// `None` for no items.
pub fn playlist_of(items: &[String]) -> Option<Value> {
    let entry = |item: &String| match item.strip_suffix('/').filter(|_| !item.contains("://")) {
        Some(folder) => json!({"folder": folder}),
        None => json!(item),
    };
    (!items.is_empty()).then(|| json!({"kind": "playlist", "items": Vec::from_iter(items.iter().map(entry))}))
}

impl SourceOptions {
    /// The service matches the list with the library of `account`, or else with that of `task`.
    pub async fn read_m3u(
        &mut self,
        client: &Client,
        task: Option<&str>,
        mut account: Option<String>,
    ) -> anyhow::Result<()> {
        let Some(file) = self.m3u.take() else { return Ok(()) };
        if let (None, Some(task)) = (&account, task) {
            account = Some(text(&client.get(&["tasks", task]).await?["account"]));
        }
        let bytes = std::fs::read(&file)
            .map_err(|error| Exit::BadInput.because(format!("cannot read {}: {error}", file.display())))?;
        let request = client.request(Method::POST, &["m3u"])?.query(&[("account", account)]).body(bytes);
        let list = client.fetch(request).await.with_context(|| file.display().to_string())?;
        items(&list["warnings"]).iter().for_each(|warning| eprintln!("warning: {}", visible(&text(warning))));
        self.listed = Some(json!({"kind": "playlist", "items": list["items"]}));
        Ok(())
    }

    /// Its kind and address, if the options give any.
    pub fn chosen(&self) -> Option<Value> {
        let live = self.source.as_ref().map(|url| json!({"kind": "live", "url": url}));
        let image = self.image.as_ref().map(|url| json!({"kind": "image", "url": url}));
        let ingest = self.ingest_key.as_ref().map(|key| json!({"kind": "ingest", "key": key}));
        live.or(image).or(ingest).or(playlist_of(&self.playlist)).or(self.listed.clone())
    }

    /// Its other fields.
    pub fn details(&self) -> Checked<Value> {
        require(self.m3u.is_none(), "--m3u", "is only for creating and changing a task, a schedule or a cue")?;
        let headers = self.header.iter().map(|header| {
            let (name, value) = header.split_once(':').ok_or(Invalid::new("--header", "must be NAME: VALUE"))?;
            Ok((name.trim(), value.trim()))
        });
        let part = |fields: Value| Some(without_nulls(fields)).filter(|fields| *fields != json!({}));
        Ok(without_nulls(json!({
            "headers": part(headers.collect::<Checked<Value>>()?),
            "tracks": part(json!({"video": self.video_track, "audio": self.audio_track, "program": self.program})),
            "plays": self.plays.as_deref().map(count_or_word),
            "local": self.local.then_some(true),
            "shuffle": self.shuffle.then_some(true),
            "picture": self.picture,
            "passphrase": self.passphrase,
            "udp": part(json!({"port": self.udp_port, "group": self.udp_group, "sender": self.udp_sender})),
        })))
    }
}
