//! One source's HTTP requests, and their responses.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::{ACCEPT_ENCODING, ACCEPT_RANGES, ETAG, HeaderMap, HeaderValue, LAST_MODIFIED, LOCATION, RANGE};
use url::Url;

use super::Body;
use super::session::Session;
use crate::media::budget::Budget;
use crate::media::context::Context;
use crate::media::fault::{Cause, Fault};
use crate::media::work::within;
use crate::net::{MAX_REDIRECTS, Network, is_not_http};

pub const READ_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Fetcher {
    network: Network,
    session: Arc<Session>,
    pub budget: Budget,
    /// How long a server may be silent.
    pub patience: Duration,
}

/// Which bytes of a file to ask for.
#[derive(Clone, Copy)]
enum Wanted {
    All,
    /// All of it, compressed if the server likes. Its length is then unknown, so media is not asked for in this way.
    Text,
    /// From the first byte, and unless the rest is wanted, up to but without the second.
    Part(u64, Option<u64>),
}

pub(super) struct Response {
    response: reqwest::Response,
    pub fetcher: Fetcher,
    /// After redirects.
    pub url: Url,
    /// The part of the file that this response covers, if its length is known.
    pub span: Option<Range<u64>>,
    received: u64,
    /// Why the response broke off, while the rest is being asked for.
    broken: Option<Fault>,
}

impl Fetcher {
    pub(super) fn new(session: Session, context: &Context) -> Self {
        let (network, budget) = (context.network(), context.shared.downloads.clone());
        Self { network, session: Arc::new(session), budget, patience: READ_DEADLINE }
    }

    /// For a request that has another server to fall back on.
    pub fn with_patience(&self, patience: Duration) -> Self {
        Self { patience, ..self.clone() }
    }

    /// `range` is the first byte and, unless the rest is wanted, the one after the last.
    pub async fn get(&self, url: &Url, range: Option<(u64, Option<u64>)>) -> Result<Body, Fault> {
        self.download(url, range.map_or(Wanted::All, |(from, to)| Wanted::Part(from, to))).await.map(Body::of_response)
    }

    pub async fn get_text(&self, url: &Url) -> Result<Body, Fault> {
        self.download(url, Wanted::Text).await.map(Body::of_response)
    }

    async fn download(&self, url: &Url, wanted: Wanted) -> Result<Response, Fault> {
        let answer = within(self.patience, "no answer", self.follow_redirects(url.clone(), wanted)).await;
        let (url, response) = answer.map_err(|fault| fault.of(url.host_str().unwrap_or_default()))?;
        let is_unchanged = response.status() == StatusCode::NOT_MODIFIED && self.session.asks_if_changed();
        if !response.status().is_success() && !is_unchanged {
            let host = url.host_str().unwrap_or_default();
            let fault = Fault::new(format!("{host} answered HTTP {}", response.status()));
            return Err(if response.status().is_server_error() { fault.with_cause(Cause::Outage) } else { fault });
        }
        let start = match (wanted, response.status()) {
            (Wanted::Part(from, _), StatusCode::PARTIAL_CONTENT) => from,
            _ => 0,
        };
        let span = response.content_length().map(|length| start..start.saturating_add(length));
        Ok(Response { response, fetcher: self.clone(), url, span, received: 0, broken: None })
    }

    /// Not left to the client, which would drop cookies that a redirect sets and pass the user's headers to any host.
    async fn follow_redirects(&self, mut url: Url, wanted: Wanted) -> Result<(Url, reqwest::Response), Fault> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.ask(&url, wanted).await?;
            self.session.keep_cookies(&url, response.headers());
            let Some(location) = response.headers().get(LOCATION).filter(|_| response.status().is_redirection()) else {
                return Ok((url, response));
            };
            url = web_url(&url, &String::from_utf8_lossy(location.as_bytes()))
                .ok_or("it redirects to something that is not an HTTP(S) URL")?;
        }
        Err("too many redirects".into())
    }

    async fn ask(&self, url: &Url, wanted: Wanted) -> Result<reqwest::Response, Fault> {
        let mut headers = self.session.headers_for(url);
        let encoding = if matches!(wanted, Wanted::Text) { "gzip" } else { "identity" };
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static(encoding));
        let mut request = self.network.get(url)?.headers(headers.clone());
        if let Wanted::Part(from, to) = wanted {
            let last = to.map(|to| to.saturating_sub(1).to_string()).unwrap_or_default();
            request = request.header(RANGE, format!("bytes={from}-{last}"));
        }
        match request.send().await {
            Err(error) if is_not_http(&error) => self.network.get_icy(url, &headers).await.map_err(Fault::outage),
            answer => Ok(answer?),
        }
    }
}

/// Where a reference leads, if that is on the web.
pub fn web_url(base: &Url, reference: &str) -> Option<Url> {
    base.join(reference).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

impl Response {
    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    pub fn headers(&self) -> &HeaderMap {
        self.response.headers()
    }

    pub fn offers_ranges(&self) -> bool {
        self.response.headers().get(ACCEPT_RANGES).is_some_and(|unit| unit == "bytes")
    }

    pub fn is_partial(&self) -> bool {
        self.response.status() == StatusCode::PARTIAL_CONTENT
    }

    /// A file that is opened ahead or read in real time outlasts a server's patience, so a break is mended by
    /// asking for the rest. Safe to cancel.
    pub async fn read(&mut self) -> Result<Option<Bytes>, Fault> {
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
        let rest = self.fetcher.download(&self.url, Wanted::Part(wanted.start, Some(wanted.end))).await.ok()?;
        let same = |name| self.response.headers().get(&name) == rest.response.headers().get(&name);
        (rest.span == Some(wanted) && same(ETAG) && same(LAST_MODIFIED)).then_some(rest)
    }
}
