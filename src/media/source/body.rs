//! Bytes from an HTTP response, a file, or another task.

use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;
use url::Url;

use super::fetcher::{Fetcher, READ_DEADLINE, Response};
use super::session::Session;
use crate::media::budget::{Budget, Download};
use crate::media::context::{Access, Context, Whereabouts};
use crate::media::fault::Fault;
use crate::media::formats::m3u::{self, Playlist, Variables};
use crate::media::work::{blocking, within};
use crate::net::Reach;
use crate::secret::Secret;
use crate::stream::{Address, Headers};

const ONLY_BY_URL: &str = "HLS and lists of links play only from an HTTP(S) URL";
const MAX_PLAYLIST_BYTES: usize = 8 << 20;
/// Shorter than a source's usual timeout, so that the cause is known.
const BUDGET_PATIENCE: Duration = Duration::from_secs(2);
/// A relay gets one read in each step of its thread.
const FILE_READ_BYTES: usize = 256 << 10;
/// A seek forward by less than this reads on instead of asking again.
const NEAR_BYTES: u64 = 1 << 20;

pub struct Body {
    /// Read from the supply, and not yet handed out.
    ahead: Bytes,
    position: u64,
    supply: Supply,
}

enum Supply {
    Http(Box<Response>),
    File(tokio::fs::File),
    Channel { chunks: mpsc::Receiver<Result<Bytes, Fault>>, _producer: Box<dyn Send + Sync> },
}

impl Body {
    fn new(supply: Supply) -> Self {
        Self { ahead: Bytes::new(), position: 0, supply }
    }

    pub(super) fn of_response(response: Response) -> Self {
        Self::new(Supply::Http(Box::new(response)))
    }

    /// Opens a URL, or a file under the account's media folder.
    pub async fn open(address: &Address, login: Option<(String, Secret)>, context: &Context) -> Result<Self, Fault> {
        Self::open_with(address, login, &Headers::new(), context).await
    }

    pub async fn open_with(
        address: &Address,
        login: Option<(String, Secret)>,
        headers: &Headers,
        context: &Context,
    ) -> Result<Self, Fault> {
        if !address.is_url() {
            return Self::open_path(address, context).await;
        }
        let mut url = Url::parse(address.expose()).map_err(|error| Fault::fatal(format!("bad URL: {error}")))?;
        let login = login.or_else(|| address.parts().ok()?.login());
        let _ = (url.set_username(""), url.set_password(None));
        Fetcher::new(Session::new(url.clone(), login, headers), context).get(&url, None).await
    }

    async fn open_path(path: &Address, context: &Context) -> Result<Self, Fault> {
        let Whereabouts { dir, relative, key } = context.whereabouts(path);
        if relative.ends_with('/') {
            return Err("there is no file for it yet".into());
        }
        let unreadable = |error| match key.strip_prefix("media/") {
            Some(name) => Fault::from(error).of(format!("cannot open {name} in the media folder")),
            None => Fault::from(error).of("cannot open the recording"),
        };
        // Links are followed first, so that none leads out of the folder.
        match (tokio::fs::canonicalize(dir.join(relative)).await, &context.shared.signer) {
            (Ok(path), _)
                if path.starts_with(tokio::fs::canonicalize(&dir).await?)
                    && tokio::fs::metadata(&path).await?.is_file() =>
            {
                Self::of_file(path).await
            }
            (Ok(_), _) => Err(format!("{relative} is not a file inside the media folder").into()),
            (Err(error), Some(sign)) if error.kind() == std::io::ErrorKind::NotFound => {
                let url =
                    sign(key.clone()).await.and_then(|url| Url::parse(&url).ok()).ok_or_else(|| unreadable(error))?;
                // The bucket is the operator's own, wherever it is.
                let context =
                    Context { access: Access { reach: Reach::Anywhere, ..context.access.clone() }, ..context.clone() };
                let fetcher = Fetcher::new(Session::new(url.clone(), None, &Headers::new()), &context);
                let mut body = fetcher
                    .get(&url, None)
                    .await
                    .map_err(|fault| fault.of(format!("cannot open {relative} in the bucket")))?;
                // What it links to would be fetched with the bucket's reach.
                if within(READ_DEADLINE, "no data", body.is_playlist()).await? {
                    Err(ONLY_BY_URL.into())
                } else {
                    Ok(body)
                }
            }
            (Err(error), _) => Err(unreadable(error)),
        }
    }

    pub async fn of_file(path: PathBuf) -> Result<Self, Fault> {
        Ok(Self::new(Supply::File(tokio::fs::File::open(path).await?)))
    }

    /// `producer` is kept alive for as long as the body is.
    pub fn of_channel(chunks: mpsc::Receiver<Result<Bytes, Fault>>, producer: impl Send + Sync + 'static) -> Self {
        Self::new(Supply::Channel { chunks, _producer: Box::new(producer) })
    }

    pub fn path(&self) -> Option<PathBuf> {
        // Names the open file itself, which the cache may have removed by now.
        let Supply::File(file) = &self.supply else { return None };
        Some(format!("/proc/self/fd/{}", file.as_raw_fd()).into())
    }

    /// Where an HTTP body came from, after redirects.
    pub fn web_origin(&self) -> Option<(Fetcher, Url)> {
        self.response().map(|download| (download.fetcher.clone(), download.url.clone()))
    }

    /// Where an HTTP body ends, if the server has said.
    pub fn web_length(&self) -> Option<u64> {
        Some(self.response()?.span.as_ref()?.end)
    }

    pub(super) fn response(&self) -> Option<&Response> {
        if let Supply::Http(download) = &self.supply { Some(download) } else { None }
    }

    /// Whether an HTTP body can be moved without reading it again from its start.
    pub async fn takes_ranges(&self) -> bool {
        let Some(response) = self.response() else { return false };
        response.offers_ranges()
            || response.fetcher.get(&response.url, Some((1, Some(2)))).await.is_ok_and(|part| part.is_partial())
    }

    pub fn is_partial(&self) -> bool {
        self.response().is_some_and(Response::is_partial)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        let chunk = if self.ahead.is_empty() { self.read().await? } else { Some(std::mem::take(&mut self.ahead)) };
        self.position += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        Ok(chunk)
    }

    /// As [`Body::next`], but leaves what is beyond `count` bytes for later.
    pub async fn next_up_to(&mut self, count: u64) -> Result<Option<Bytes>, Fault> {
        let count = count.min(self.peek(1).await?.len() as u64);
        self.position += count;
        Ok((count > 0).then(|| self.ahead.split_to(count as usize)))
    }

    /// These then come first. It is for a body that will not seek.
    pub fn put_back(&mut self, bytes: Bytes) {
        self.ahead = [bytes, std::mem::take(&mut self.ahead)].concat().into();
    }

    /// That of the next byte.
    pub fn position(&self) -> u64 {
        self.position
    }

    /// At least `count` of the coming bytes, unless the body is shorter.
    pub async fn peek(&mut self, count: usize) -> Result<&[u8], Fault> {
        while self.ahead.len() < count
            && let Some(chunk) = self.read().await?
        {
            if self.ahead.is_empty() {
                self.ahead = chunk;
                continue;
            }
            let mut joined = BytesMut::from(std::mem::take(&mut self.ahead));
            joined.extend_from_slice(&chunk);
            self.ahead = joined.freeze();
        }
        Ok(&self.ahead)
    }

    /// Moves an HTTP body. A server that ignores ranges is read up to the place.
    pub async fn seek(&mut self, offset: u64) -> Result<(), Fault> {
        if !(self.position..self.position + NEAR_BYTES).contains(&offset) {
            let (fetcher, url) = self.web_origin().ok_or("this stream cannot seek")?;
            *self = fetcher.get(&url, Some((offset, None))).await?;
            self.position = if self.is_partial() { offset } else { 0 };
        }
        self.skip(offset - self.position).await
    }

    pub async fn skip(&mut self, count: u64) -> Result<(), Fault> {
        let offset = self.position + count;
        while self.position < offset && !self.peek(1).await?.is_empty() {
            let skip = (offset - self.position).min(self.ahead.len() as u64);
            self.ahead.advance(skip as usize);
            self.position += skip;
        }
        Ok(())
    }

    pub async fn is_playlist(&mut self) -> Result<bool, Fault> {
        Ok(m3u::is_playlist(self.peek(m3u::SNIFFED_BYTES).await?))
    }

    /// The playlist, with what fetches its references and the URL that they are relative to.
    pub async fn into_playlist(self, imports: &Variables) -> Result<(Fetcher, Url, Playlist), Fault> {
        let (fetcher, url) = self.web_origin().ok_or(ONLY_BY_URL)?;
        let (base, imports) = (url.clone(), imports.clone());
        let read = async {
            let text = self.collect(MAX_PLAYLIST_BYTES, &fetcher.budget).await?;
            blocking(move || Ok(m3u::parse(&text.bytes, &base, &imports)?)).await
        };
        let playlist = read.await.map_err(|fault| fault.of("the HLS playlist"))?;
        Ok((fetcher, url, playlist))
    }

    pub async fn collect(self, max_bytes: usize, budget: &Budget) -> Result<Download, Fault> {
        self.collect_ahead(max_bytes, budget, Duration::ZERO).await
    }

    /// For what is not needed until `lead` from now, and so can wait that much longer for room.
    pub async fn collect_ahead(mut self, max_bytes: usize, budget: &Budget, lead: Duration) -> Result<Download, Fault> {
        let too_large = || format!("it is larger than the limit of {} KiB", max_bytes >> 10).into();
        let stated_bytes = self.response().and_then(|web| web.span.as_ref()).map_or(0, |span| span.end - span.start);
        if stated_bytes > max_bytes as u64 {
            return Err(too_large());
        }
        let patience = self.response().map_or(READ_DEADLINE, |web| web.fetcher.patience);
        let mut all = budget.begin(stated_bytes as usize);
        while let Some(chunk) = within(patience, "no data", self.next()).await? {
            if all.bytes.len() + chunk.len() > max_bytes {
                return Err(too_large());
            }
            all.append(&chunk, BUDGET_PATIENCE + lead).await?;
        }
        Ok(all)
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Fault> {
        match &mut self.supply {
            Supply::Http(download) => download.read().await,
            Supply::Channel { chunks, .. } => chunks.recv().await.transpose(),
            Supply::File(file) => {
                let mut chunk = BytesMut::with_capacity(FILE_READ_BYTES);
                Ok((file.read_buf(&mut chunk).await? > 0).then(|| chunk.freeze()))
            }
        }
    }
}
