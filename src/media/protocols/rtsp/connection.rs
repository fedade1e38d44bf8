//! One RTSP session on one connection: requests with their login and redirects, and packets in both directions.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use super::login::Login;
use super::message::{self, Message, Reply, parameter};
use crate::media::fault::Fault;
use crate::media::output::STALL_DEADLINE;
use crate::media::work::within;
use crate::net::{MAX_REDIRECTS, Network, Socket, USER_AGENT};
use crate::secret::Secret;
use crate::stream::{Address, Scheme, UrlParts};

const REPLY_DEADLINE: Duration = Duration::from_secs(10);
const GOODBYE_DEADLINE: Duration = Duration::from_secs(1);
const USUAL_SESSION_SECONDS: u64 = 60;
/// One of them may be refused for a stale nonce.
const KEEP_ALIVES_PER_TIMEOUT: u32 = 3;
const READ_BYTES: usize = 16 << 10;
/// Of packets that overtake the reply to `PLAY`.
const MAX_EARLY_PACKETS: usize = 1024;

pub struct Connection {
    /// Taken only for the goodbye.
    socket: Option<Box<dyn Socket>>,
    /// Where the connection leads, if datagrams are to go there too.
    pub peer: Option<SocketAddr>,
    /// What requests for the whole stream name. It has no login.
    pub url: String,
    login: Option<Login>,
    session: Option<String>,
    sequence: u32,
    keep_alive_method: &'static str,
    keep_alive_interval: Duration,
    last_request: Instant,
    incoming: BytesMut,
    early: VecDeque<(u8, Bytes)>,
    /// Answers to the server's requests, which go out with the next write.
    answers: String,
}

/// What a session starts with.
pub struct Opening<'a> {
    pub method: &'static str,
    pub headers: &'a [(&'a str, &'a str)],
    pub body: &'a str,
    pub uses_datagrams: bool,
}

impl Connection {
    /// Makes the first request, wherever redirects lead it.
    pub async fn open(
        network: &Network,
        mut address: Address,
        mut login: Option<(String, Secret)>,
        opening: Opening<'_>,
    ) -> Result<(Self, Reply), Fault> {
        for _ in 0..=MAX_REDIRECTS {
            let url = address.parts()?;
            login = url.login().or(login);
            let mut connection = Self::connect(network, url, login.clone(), opening.uses_datagrams).await?;
            let (url, was_secure) = (connection.url.clone(), url.scheme == Scheme::Rtsps);
            let mut reply = connection.exchange("OPTIONS", &url, &[], "").await?;
            if reply.header("Public").is_some_and(|methods| methods.contains("GET_PARAMETER")) {
                connection.keep_alive_method = "GET_PARAMETER";
            }
            // Servers that know no OPTIONS may still play.
            if redirect(&reply).is_none() {
                reply = connection.exchange(opening.method, &url, opening.headers, opening.body).await?;
            }
            let Some(location) = redirect(&reply) else { return Ok((connection, accepted(opening.method, reply)?)) };
            address = Address::new(location);
            let allowed: &[Scheme] = if was_secure { &[Scheme::Rtsps] } else { &[Scheme::Rtsp, Scheme::Rtsps] };
            address.check_url("its redirect", allowed).map_err(Fault::new)?;
        }
        Err("too many redirects".into())
    }

    async fn connect(
        network: &Network,
        url: UrlParts<'_>,
        login: Option<(String, Secret)>,
        uses_datagrams: bool,
    ) -> Result<Self, Fault> {
        let is_secure = url.scheme == Scheme::Rtsps;
        let peer = if uses_datagrams && !is_secure { Some(network.resolve(url.host, url.port).await?) } else { None };
        let host = peer.map_or(url.host.to_owned(), |peer| peer.ip().to_string());
        Ok(Self {
            socket: Some(network.open(&host, url.port, is_secure).await?),
            peer,
            url: format!("{}://{}/{}", url.scheme, url.authority, url.rest.replace(' ', "%20")),
            login: login.map(Login::new),
            session: None,
            sequence: 0,
            keep_alive_method: "OPTIONS",
            keep_alive_interval: Duration::from_secs(USUAL_SESSION_SECONDS) / KEEP_ALIVES_PER_TIMEOUT,
            last_request: Instant::now(),
            incoming: BytesMut::new(),
            early: VecDeque::new(),
            answers: String::new(),
        })
    }

    /// Fails unless the server agrees.
    pub async fn request(&mut self, method: &str, url: &str, headers: &[(&str, &str)]) -> Result<Reply, Fault> {
        let reply = accepted(method, self.exchange(method, url, headers, "").await?)?;
        if let Some(session) = reply.header("Session") {
            self.session = session.split(';').next().map(|id| id.trim().to_owned());
            if let Some(seconds @ 1..) = parameter(session, "timeout").and_then(|seconds| seconds.parse::<u64>().ok()) {
                self.keep_alive_interval =
                    Duration::from_secs(seconds.min(USUAL_SESSION_SECONDS)) / KEEP_ALIVES_PER_TIMEOUT;
            }
        }
        Ok(reply)
    }

    async fn exchange(
        &mut self,
        method: &str,
        url: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Result<Reply, Fault> {
        let mut may_log_in = true;
        loop {
            let request = self.compose(method, url, headers, body);
            self.write(request.as_bytes()).await?;
            let reply = within(REPLY_DEADLINE, "no answer", self.reply()).await?;
            let is_challenge = reply.status == 401 && std::mem::take(&mut may_log_in);
            if !(is_challenge && self.take_challenge(&reply)) {
                return Ok(reply);
            }
        }
    }

    fn take_challenge(&mut self, reply: &Reply) -> bool {
        self.login.as_mut().is_some_and(|login| login.take_up(reply.headers("WWW-Authenticate")))
    }

    fn compose(&mut self, method: &str, url: &str, headers: &[(&str, &str)], body: &str) -> String {
        (self.sequence, self.last_request) = (self.sequence + 1, Instant::now());
        let own = [
            ("CSeq", Some(self.sequence.to_string())),
            ("User-Agent", Some(USER_AGENT.to_owned())),
            ("Authorization", self.login.as_mut().and_then(|login| login.answer(method, url))),
            ("Session", self.session.clone()),
            ("Content-Length", (!body.is_empty()).then(|| body.len().to_string())),
        ];
        let own = own.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)));
        // A user name may have been percent-decoded.
        let line = |(name, value): (&str, &str)| format!("{name}: {}\r\n", value.replace(char::is_control, ""));
        let lines: String = own.chain(headers.iter().copied()).map(line).collect();
        format!("{method} {url} RTSP/1.0\r\n{lines}\r\n{body}")
    }

    async fn reply(&mut self) -> Result<Reply, Fault> {
        loop {
            match self.message().await? {
                Message::Reply(reply) if reply.sequence().is_none_or(|sequence| sequence == self.sequence) => {
                    return Ok(reply);
                }
                Message::Packet { channel, data } if self.early.len() < MAX_EARLY_PACKETS => {
                    self.early.push_back((channel, data));
                }
                Message::Reply(_) | Message::Request(_) | Message::Packet { .. } => {}
            }
        }
    }

    /// The next packet, with its channel. Safe to cancel.
    pub async fn packet(&mut self) -> Result<(u8, Bytes), Fault> {
        if let Some(early) = self.early.pop_front() {
            return Ok(early);
        }
        loop {
            match self.message().await? {
                Message::Packet { channel, data } => return Ok((channel, data)),
                // The nonce has gone stale. The next keep-alive has the new one.
                Message::Reply(reply) if reply.status == 401 => _ = self.take_challenge(&reply),
                Message::Reply(_) | Message::Request(_) => {}
            }
        }
    }

    async fn message(&mut self) -> Result<Message, Fault> {
        loop {
            if let Some(message) = message::take(&mut self.incoming)? {
                if let Message::Request(Some(sequence)) = message {
                    self.answers = format!("RTSP/1.0 200 OK\r\nCSeq: {sequence}\r\n\r\n");
                }
                return Ok(message);
            }
            self.incoming.reserve(READ_BYTES);
            let socket = self.socket.as_mut().ok_or("the connection is closed")?;
            if socket.read_buf(&mut self.incoming).await? == 0 {
                return Err("the server hung up".into());
            }
        }
    }

    /// Sends what keeps the session open, if anything is due. To be called between packets.
    pub async fn keep_alive(&mut self) -> Result<(), Fault> {
        let mut due = std::mem::take(&mut self.answers);
        if self.last_request.elapsed() >= self.keep_alive_interval {
            due += &self.compose(self.keep_alive_method, &self.url.clone(), &[], "");
        }
        if due.is_empty() { Ok(()) } else { self.write(due.as_bytes()).await }
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        // Put back only after a whole write, so that no goodbye follows half a packet.
        let mut socket = self.socket.take().ok_or("the connection is closed")?;
        within(STALL_DEADLINE, "the server took nothing", async {
            socket.write_all(bytes).await?;
            Ok(socket.flush().await?)
        })
        .await?;
        self.socket = Some(socket);
        Ok(())
    }
}

/// Without a goodbye, a camera goes on sending datagrams, and holds one of its few sessions, until that times out.
impl Drop for Connection {
    fn drop(&mut self) {
        let (Some(mut socket), Some(_), Ok(runtime)) =
            (self.socket.take(), &self.session, tokio::runtime::Handle::try_current())
        else {
            return;
        };
        let goodbye = self.compose("TEARDOWN", &self.url.clone(), &[], "");
        runtime.spawn(tokio::time::timeout(GOODBYE_DEADLINE, async move {
            socket.write_all(goodbye.as_bytes()).await?;
            socket.shutdown().await?;
            // Closing with bytes unread would reset the connection, and the server might lose the last that we sent.
            tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
        }));
    }
}

fn redirect(reply: &Reply) -> Option<&str> {
    reply.header("Location").filter(|_| (300..400).contains(&reply.status))
}

fn accepted(method: &str, reply: Reply) -> Result<Reply, Fault> {
    let advice = match reply.status {
        200..300 => return Ok(reply),
        401 => ": the login was refused, or one is needed",
        461 => ": for a source, try the other transport",
        _ => "",
    };
    Err(format!("{method} was answered with {} {}{advice}", reply.status, reply.phrase).into())
}
