//! Fetching media playlists, segments and keys.

use std::time::Duration;

use aes::cipher::block_padding::Pkcs7;
use aes::cipher::{BlockModeDecrypt, KeyIvInit};
use bytes::Bytes;
use tokio::time::Instant;
use url::Url;

use crate::media::budget::Download;
use crate::media::fault::Fault;
use crate::media::formats::m3u::{Encryption, Listing, Playlist, Resource, Segment, Variables};
use crate::media::source::{Fetcher, web_url};
use crate::media::work::blocking;

const MAX_SEGMENT_BYTES: usize = 128 << 20;

pub struct Loaded {
    /// What its references are relative to.
    pub base: Url,
    pub listing: Listing,
    pub asked_at: Instant,
}

impl Loaded {
    pub fn new(base: Url, listing: Listing) -> Self {
        Self { base, listing, asked_at: Instant::now() }
    }
}

pub async fn load(fetcher: &Fetcher, url: &Url, imports: &Variables) -> Result<Loaded, Fault> {
    let asked_at = Instant::now();
    match fetcher.get_text(url).await?.into_playlist(imports).await? {
        (_, base, Playlist::Media(listing)) => Ok(Loaded { base, listing, asked_at }),
        (.., Playlist::Master(_)) => Err("an HLS master playlist leads to another".into()),
        (.., Playlist::Links(_)) => Err("the HLS playlist lists no segments".into()),
    }
}

pub fn resolve(base: &Url, reference: &str) -> Result<Url, Fault> {
    web_url(base, reference).ok_or_else(|| "the HLS playlist refers to something that is not an HTTP(S) URL".into())
}

/// One segment of a playlist.
pub struct Request<'a> {
    pub fetcher: &'a Fetcher,
    pub base: &'a Url,
    pub number: u64,
    pub segment: &'a Segment,
    /// Whether to put its initialisation section before it.
    pub starts_run: bool,
}

#[derive(Default)]
pub struct Downloader {
    key: Option<(Url, Bytes)>,
    /// How long the segment before plays. The room that it takes comes free only after that.
    lead: Duration,
}

impl Downloader {
    pub async fn download(&mut self, request: &Request<'_>) -> Result<Bytes, Fault> {
        let mut segment = self.get(request, &request.segment.media).await?;
        if let Some(init) = request.segment.init.as_ref().filter(|_| request.starts_run) {
            segment.prepend(self.get(request, init).await?);
        }
        self.lead = Duration::from_millis(request.segment.length_ms.min(60_000) as u64);
        Ok(segment.share())
    }

    async fn get(&mut self, request: &Request<'_>, resource: &Resource) -> Result<Download, Fault> {
        let key = match resource.encryption.as_deref() {
            None => None,
            Some(Encryption::Aes128 { key_uri, vector }) => {
                Some((resolve(request.base, key_uri)?, vector.unwrap_or(request.number.into())))
            }
            Some(Encryption::Unsupported(name)) => {
                return Err(Fault::fatal(format!(
                    "unsupported HLS encryption {name}; only AES-128 with a plain key can be relayed"
                )));
            }
        };
        let (fetcher, range) = (request.fetcher, resource.range.clone());
        let url = resolve(request.base, &resource.uri)?;
        let body = fetcher.get(&url, range.as_ref().map(|range| (range.start, Some(range.end)))).await?;
        let is_whole = !body.is_partial();
        let mut download = body.collect_ahead(MAX_SEGMENT_BYTES, &fetcher.budget, self.lead).await?;
        if is_whole && let Some(range) = range {
            download.bytes.truncate(range.end as usize);
            download.bytes.drain(..download.bytes.len().min(range.start as usize));
        }
        if download.bytes.is_empty() {
            return Err("it is empty".into());
        }
        match key {
            // Some packagers list the key before a section that they leave in the clear.
            Some((url, vector)) if download.bytes.get(4..8) != Some(b"ftyp") => {
                self.decrypt(fetcher, download, url, vector).await
            }
            _ => Ok(download),
        }
    }

    /// A key is kept only once it has worked, so that a bad answer is asked for again.
    async fn decrypt(
        &mut self,
        fetcher: &Fetcher,
        mut data: Download,
        url: Url,
        vector: u128,
    ) -> Result<Download, Fault> {
        let key = match self.key.take().filter(|(known, _)| *known == url) {
            Some((_, key)) => key,
            None => {
                let fetch = async { fetcher.get(&url, None).await?.collect(1024, &fetcher.budget).await };
                fetch.await.map_err(|fault| fault.of("its key"))?.share()
            }
        };
        let cipher = cbc::Decryptor::<aes::Aes128>::new_from_slices(&key, &vector.to_be_bytes())
            .map_err(|_| "its key is not 16 bytes")?;
        let data = blocking(move || {
            let clear = cipher.decrypt_padded::<Pkcs7>(&mut data.bytes);
            let length = clear.map_err(|_| "its key does not decrypt it")?.len();
            data.bytes.truncate(length);
            Ok(data)
        })
        .await?;
        self.key = Some((url, key));
        Ok(data)
    }
}
