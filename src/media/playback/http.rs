//! As much of HTTP/1.1 as viewers need. It is not hyper's, since a bill needs the bytes that the socket really took,
//! and a connection must be able to leave between two requests.

use std::io::IoSlice;
use std::os::fd::OwnedFd;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::media::fault::Fault;
use crate::media::webrtc::Refusal;
use crate::media::work::within;

/// Longer than the minute for which proxies usually keep an idle connection.
const HEAD_DEADLINE: Duration = Duration::from_secs(75);
const STALL_DEADLINE: Duration = Duration::from_secs(20);
const MAX_HEADERS: usize = 100;
const MAX_HEAD_BYTES: usize = 64 << 10;

pub struct Connection {
    /// Behind TLS it is a Unix socket, which reads and writes alike.
    socket: TcpStream,
    input: BytesMut,
}

pub struct Request {
    pub method: String,
    pub path: String,
    query: Vec<(String, String)>,
    headers: Vec<(String, String)>,
    pub keeps_alive: bool,
    head_bytes: usize,
}

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    /// `None` for a stream that lasts until the connection closes.
    pub body: Option<Vec<Bytes>>,
    /// Of a refusal.
    detail: String,
}

impl Connection {
    pub fn new(socket: OwnedFd, read: &[u8]) -> Result<Self, Fault> {
        Ok(Self { socket: crate::net::tuned(TcpStream::from_std(socket.into())?), input: read.into() })
    }

    /// `None` once the client has closed. The request stays in the input until it is [`Connection::accept`]ed.
    pub async fn peek(&mut self) -> Result<Option<Request>, Fault> {
        let read = async {
            loop {
                if let Some(request) = Request::parse(&self.input)? {
                    return Ok(Some(request));
                }
                self.input.reserve(2048);
                if self.input.len() > MAX_HEAD_BYTES || self.socket.read_buf(&mut self.input).await? == 0 {
                    return Ok(None);
                }
            }
        };
        within(HEAD_DEADLINE, "no request", read).await
    }

    pub fn accept(&mut self, request: &Request) {
        self.input.advance(request.head_bytes);
    }

    pub fn leave(self) -> Result<(OwnedFd, Vec<u8>), Fault> {
        Ok((self.socket.into_std()?.into(), self.input.into()))
    }

    /// Returns once the client has hung up.
    pub async fn closed(&mut self) {
        let _ = tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await;
    }

    /// `count` hears of the body's bytes as the socket takes them.
    pub async fn send(&mut self, request: &Request, reply: &Reply, count: impl Fn(usize)) -> Result<(), Fault> {
        let mut head = format!("HTTP/1.1 {} {}\r\n", reply.status, reason(reply.status));
        let length = reply.body.as_ref().map(|body| body.iter().map(Bytes::len).sum::<usize>().to_string());
        let stays = if request.keeps_alive && length.is_some() { "keep-alive" } else { "close" };
        let date = httpdate::fmt_http_date(std::time::SystemTime::now());
        let usual = [
            ("date", date.as_str()),
            ("connection", stays),
            ("access-control-allow-origin", "*"),
            ("timing-allow-origin", "*"),
            ("x-content-type-options", "nosniff"),
        ];
        let own = reply.headers.iter().map(|(name, value)| (*name, value.as_str()));
        for (name, value) in
            usual.into_iter().chain(length.as_deref().map(|length| ("content-length", length))).chain(own)
        {
            head.extend([name, ": ", value, "\r\n"]);
        }
        head.push_str("\r\n");
        let body = reply.body.as_deref().filter(|_| request.method != "HEAD").unwrap_or_default();
        self.write(head.as_bytes(), body, count).await
    }

    /// `head` is not counted.
    pub async fn write(&mut self, head: &[u8], body: &[Bytes], count: impl Fn(usize)) -> Result<(), Fault> {
        let mut slices = Vec::from_iter([head].into_iter().chain(body.iter().map(|part| &part[..])).map(IoSlice::new));
        let (mut rest, mut head_left) = (&mut slices[..], head.len());
        IoSlice::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            let write = async { Ok(self.socket.write_vectored(rest).await?) };
            let written @ 1.. = within(STALL_DEADLINE, "the viewer took nothing", write).await? else {
                return Err("the viewer closed the connection".into());
            };
            count(written.saturating_sub(head_left));
            head_left = head_left.saturating_sub(written);
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }
}

impl Request {
    /// `None` until the whole head is there.
    pub fn parse(input: &[u8]) -> Result<Option<Self>, Fault> {
        let mut room = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut room);
        let httparse::Status::Complete(head_bytes) = head.parse(input).map_err(Fault::new)? else { return Ok(None) };
        let target = head.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let read = |header: &httparse::Header| {
            (header.name.to_ascii_lowercase(), String::from_utf8_lossy(header.value).into_owned())
        };
        let mut request = Self {
            method: head.method.unwrap_or_default().to_owned(),
            path: path.to_owned(),
            query: url::form_urlencoded::parse(query.as_bytes()).into_owned().collect(),
            headers: head.headers.iter().map(read).collect(),
            keeps_alive: false,
            head_bytes,
        };
        let says = |word| request.header("connection").is_some_and(|value| value.to_ascii_lowercase().contains(word));
        // A body is never read, so nothing may follow one.
        let has_body = request.header("transfer-encoding").is_some()
            || request.header("content-length").is_some_and(|length| length != "0");
        request.keeps_alive = !has_body && if head.version == Some(1) { !says("close") } else { says("keep-alive") };
        Ok(Some(request))
    }

    /// `name` is in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        value_in(&self.headers, name)
    }

    pub fn option(&self, name: &str) -> Option<&str> {
        value_in(&self.query, name)
    }
}

fn value_in<'a>(pairs: &'a [(String, String)], name: &str) -> Option<&'a str> {
    pairs.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
}

impl Reply {
    pub fn new(media_type: &str, caching: String, body: Option<Vec<Bytes>>) -> Self {
        let headers = vec![("content-type", media_type.to_owned()), ("cache-control", caching)];
        Self { status: 200, headers, body, detail: String::new() }
    }

    /// A problem document, as the API's.
    pub fn refusal(status: u16, detail: &str) -> Self {
        let problem =
            serde_json::json!({"type": "about:blank", "title": reason(status), "status": status, "detail": detail});
        let mut reply =
            Self::new("application/problem+json", "no-store".to_owned(), Some(vec![problem.to_string().into()]));
        reply.headers.extend([429, 503].contains(&status).then(|| ("retry-after", "2".to_owned())));
        Self { status, detail: detail.to_owned(), ..reply }
    }

    pub fn into_refusal(self) -> Refusal {
        Refusal { status: self.status, detail: self.detail }
    }

    pub fn redirect(location: String) -> Self {
        let headers = vec![("location", location), ("cache-control", "no-store".to_owned())];
        Self { status: 302, headers, body: Some(Vec::new()), detail: String::new() }
    }
}

fn reason(status: u16) -> &'static str {
    hyper::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or_default()
}
