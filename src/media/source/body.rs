//! Bytes from an HTTP response, a file, or another task.

use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use reqwest::header::{ETAG, LAST_MODIFIED, RANGE};
use reqwest::{Method, StatusCode};
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;
use url::Url;

use crate::media::budget::{Budget, Download};
use crate::media::context::{Access, Context};
use crate::media::fault::{Cause, Fault};
use crate::media::work::within;
use crate::net::Network;
use crate::secret::Secret;
use crate::stream::Address;

pub const READ_DEADLINE: Duration = Duration::from_secs(10);
/// Shorter than a source's usual timeout, so that the cause is known.
const BUDGET_PATIENCE: Duration = Duration::from_secs(2);
const FILE_READ_BYTES: usize = 64 << 10;
/// A seek forward by less than this reads on instead of asking again.
const NEAR_BYTES: u64 = 1 << 20;

/// Makes one source's HTTP requests.
#[derive(Clone)]
pub struct Fetcher {
    network: Network,
    pub budget: Budget,
    /// Sent only to the origin that it was given for.
    login: Option<(url::Origin, String, Secret)>,
}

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

struct Response {
    response: reqwest::Response,
    fetcher: Fetcher,
    /// The part of the file that this response covers, if its length is known.
    span: Option<std::ops::Range<u64>>,
    received: u64,
    /// Why the response broke off, while the rest is being asked for.
    broken: Option<Fault>,
}

impl Response {
    /// A file that is opened ahead or read in real time outlasts a server's patience, so a break is mended by
    /// asking for the rest. Safe to cancel.
    async fn read(&mut self) -> Result<Option<Bytes>, Fault> {
        loop {
            if let Some(fault) = self.broken.clone() {
                *self = self.rest().await.ok_or(fault)?;
            }
            match self.response.chunk().await {
                Ok(chunk) => {
                    self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
                    return Ok(chunk);
                }
                Err(error) => self.broken = Some(error.into()),
            }
        }
    }

    async fn rest(&mut self) -> Option<Self> {
        if self.received == 0 {
            return None;
        }
        let span = self.span.clone()?;
        let wanted = span.start + self.received..span.end;
        let rest = self.fetcher.download(self.response.url(), Some((wanted.start, Some(wanted.end)))).await.ok()?;
        let same = |name| self.response.headers().get(&name) == rest.response.headers().get(&name);
        (rest.span == Some(wanted) && same(ETAG) && same(LAST_MODIFIED)).then_some(rest)
    }
}

impl Fetcher {
    /// `range` is the first byte and, unless the rest is wanted, the one after the last.
    pub async fn get(&self, url: &Url, range: Option<(u64, Option<u64>)>) -> Result<Body, Fault> {
        Ok(Body::new(Supply::Http(Box::new(self.download(url, range).await?))))
    }

    async fn download(&self, url: &Url, range: Option<(u64, Option<u64>)>) -> Result<Response, Fault> {
        let mut request = self.network.request(Method::GET, url)?;
        if let Some((_, name, password)) = self.login.as_ref().filter(|(origin, ..)| *origin == url.origin()) {
            request = request.basic_auth(name, Some(password.expose()));
        }
        if let Some((from, to)) = range {
            let last = to.map(|to| to.saturating_sub(1).to_string()).unwrap_or_default();
            request = request.header(RANGE, format!("bytes={from}-{last}"));
        }
        let host = url.host_str().unwrap_or_default();
        let response = within(READ_DEADLINE, "no answer", async { Ok(request.send().await?) })
            .await
            .map_err(|fault| fault.of(host))?;
        if !response.status().is_success() {
            let fault = Fault::new(format!("{host} answered HTTP {}", response.status()));
            return Err(if response.status().is_server_error() { fault.with_cause(Cause::Outage) } else { fault });
        }
        let start = match (range, response.status()) {
            (Some((from, _)), StatusCode::PARTIAL_CONTENT) => from,
            _ => 0,
        };
        let span = response.content_length().map(|length| start..start.saturating_add(length));
        Ok(Response { response, fetcher: self.clone(), span, received: 0, broken: None })
    }
}

impl Body {
    fn new(supply: Supply) -> Self {
        Self { ahead: Bytes::new(), position: 0, supply }
    }

    /// Opens a URL, or a file under the account's media folder.
    pub async fn open(address: &Address, login: Option<(String, Secret)>, context: &Context) -> Result<Self, Fault> {
        if !address.is_url() {
            return Self::of_file(media_path(&context.access, address.expose()).await?).await;
        }
        let mut url = Url::parse(address.expose()).map_err(|error| Fault::fatal(format!("bad URL: {error}")))?;
        let login =
            login.or_else(|| address.parts().ok()?.login()).map(|(name, password)| (url.origin(), name, password));
        let _ = (url.set_username(""), url.set_password(None));
        Fetcher { network: context.network(), budget: context.shared.downloads.clone(), login }.get(&url, None).await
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
        self.response().map(|download| (download.fetcher.clone(), download.response.url().clone()))
    }

    /// Where an HTTP body ends, if the server has said.
    pub fn web_length(&self) -> Option<u64> {
        Some(self.response()?.span.as_ref()?.end)
    }

    fn response(&self) -> Option<&Response> {
        if let Supply::Http(download) = &self.supply { Some(download) } else { None }
    }

    pub fn is_partial(&self) -> bool {
        self.response().is_some_and(|download| download.response.status() == StatusCode::PARTIAL_CONTENT)
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Fault> {
        let chunk = if self.ahead.is_empty() { self.read().await? } else { Some(std::mem::take(&mut self.ahead)) };
        self.position += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        Ok(chunk)
    }

    /// At least `count` of the coming bytes, unless the body is shorter.
    pub async fn peek(&mut self, count: usize) -> Result<&[u8], Fault> {
        while self.ahead.len() < count
            && let Some(chunk) = self.read().await?
        {
            self.ahead = [&self.ahead[..], &chunk].concat().into();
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
        while self.position < offset && !self.peek(1).await?.is_empty() {
            let skip = (offset - self.position).min(self.ahead.len() as u64);
            self.ahead.advance(skip as usize);
            self.position += skip;
        }
        Ok(())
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
        let mut all = budget.begin();
        while let Some(chunk) = within(READ_DEADLINE, "no data", self.next()).await? {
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

/// Follows links before it judges, so that none leads out of the folder.
async fn media_path(Access { media_dir, media_part, .. }: &Access, relative: &str) -> Result<PathBuf, Fault> {
    let unreadable = |error| Fault::from(error).of(format!("cannot open {media_part}{relative} in the media folder"));
    let path = tokio::fs::canonicalize(media_dir.join(relative)).await.map_err(unreadable)?;
    let inside = path.starts_with(tokio::fs::canonicalize(media_dir).await?);
    if inside && tokio::fs::metadata(&path).await?.is_file() {
        Ok(path)
    } else {
        Err(format!("{relative} is not a file inside the media folder").into())
    }
}
