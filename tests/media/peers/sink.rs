//! An RTMP server that keeps what is published to it, and misbehaves on request.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::BytesMut;
use md5::{Digest, Md5};
use parking_lot::Mutex;
use relaymeter::media::flv::{AUDIO, SCRIPT, Tag, VIDEO};
use relaymeter::media::rtmp::amf::Amf;
use relaymeter::media::rtmp::chunk::{ChunkReader, ChunkWriter};
use serde_json::{Value, json};

use super::Server;
use crate::clips::{frames, is_keyframe};
use crate::support::wait_for;

const COMMAND: u8 = 20;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Reading {
    #[default]
    Freely,
    BytesASecond(u32),
    HangingUp,
}

#[derive(Clone, Default)]
pub struct Publish {
    pub app: String,
    pub key: String,
    pub server_name: Option<String>,
    pub tags: Vec<Tag>,
    pub arrivals: Vec<Instant>,
    /// Everything read from the connection.
    pub bytes: u64,
    pub closed: bool,
}

#[derive(Default)]
struct State {
    publishes: Vec<Publish>,
    reading: Reading,
    /// The password of the user `ann`, if publishers must log in.
    password: Option<&'static str>,
    /// What to tell publishers in place of accepting their connection.
    redirect: Option<String>,
    /// Where to ask the next publisher that sends anything to reconnect.
    reconnect: Option<String>,
}

pub struct Sink {
    server: Server,
    state: Arc<Mutex<State>>,
}

impl Sink {
    pub fn start() -> Self {
        Self::with_tls(None)
    }

    pub fn with_tls(tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let server = Server::start(move |mut socket, stopped| {
            let mut session = Session { state: &shared, stopped, number: None, opening: Publish::default() };
            let Some(tls) = &tls else { return session.serve(socket) };
            let mut connection = rustls::ServerConnection::new(tls.clone()).unwrap();
            connection.complete_io(&mut socket)?;
            session.opening.server_name = connection.server_name().map(str::to_owned);
            session.serve(rustls::StreamOwned::new(connection, socket))
        });
        Self { server, state }
    }

    pub fn port(&self) -> u16 {
        self.server.port
    }

    pub fn target(&self, name: &str) -> Value {
        json!({"name": name, "url": format!("rtmp://127.0.0.1:{}/live", self.port()), "key": name})
    }

    pub fn set(&self, reading: Reading) {
        self.state.lock().reading = reading;
    }

    pub fn require_login(&self, password: &'static str) {
        self.state.lock().password = Some(password);
    }

    pub fn redirect(&self, url: &str) {
        self.state.lock().redirect = Some(url.to_owned());
    }

    pub fn ask_to_reconnect(&self, url: &str) {
        self.state.lock().reconnect = Some(url.to_owned());
    }

    pub fn count(&self) -> usize {
        self.state.lock().publishes.len()
    }

    pub fn publishes(&self, key: &str) -> Vec<Publish> {
        self.state.lock().publishes.iter().filter(|publish| publish.key == key).cloned().collect()
    }

    /// Waits until the newest publish with this key satisfies `holds`.
    #[track_caller]
    pub fn until(&self, what: &str, key: &str, holds: impl Fn(&Publish) -> bool) -> Publish {
        wait_for(what, || self.publishes(key).pop().filter(&holds))
    }

    #[track_caller]
    pub fn pictures(&self, key: &str, count: usize) -> Publish {
        self.until(&format!("{count} pictures at {key}"), key, |publish| publish.video().len() >= count)
    }

    #[track_caller]
    pub fn more_pictures(&self, key: &str, count: usize) -> Publish {
        self.pictures(key, self.pictures(key, 1).video().len() + count)
    }

    /// The only publish with this key, once it is over.
    #[track_caller]
    pub fn whole(&self, key: &str) -> Publish {
        let publish = self.until("the publish to end", key, |publish| publish.closed);
        assert_eq!(self.publishes(key).len(), 1, "publishes of {key}");
        publish
    }
}

impl Publish {
    pub fn video(&self) -> Vec<Tag> {
        frames(&self.tags, VIDEO)
    }

    pub fn audio(&self) -> Vec<Tag> {
        frames(&self.tags, AUDIO)
    }

    pub fn headers(&self, kind: u8) -> usize {
        self.tags.iter().filter(|tag| tag.kind == kind && tag.is_header()).count()
    }

    /// The longest time for which nothing arrived.
    pub fn longest_wait(&self) -> Duration {
        self.arrivals.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }

    /// Each track starts with its header, the video with a keyframe, and time rises by at most `step_ms` a frame.
    #[track_caller]
    pub fn assert_steady(&self, step_ms: u32) {
        for kind in [VIDEO, AUDIO] {
            assert!(self.tags.iter().find(|tag| tag.kind == kind).is_none_or(Tag::is_header), "track {kind}");
            for pair in frames(&self.tags, kind).windows(2) {
                let (from, to) = (pair[0].time_ms, pair[1].time_ms);
                assert!((from..=from + step_ms).contains(&to), "track {kind} went from {from} to {to} ms");
            }
        }
        assert!(self.video().first().is_none_or(is_keyframe));
    }
}

struct Session<'a> {
    state: &'a Mutex<State>,
    stopped: &'a AtomicBool,
    number: Option<usize>,
    opening: Publish,
}

impl Session<'_> {
    fn serve(&mut self, mut socket: impl Read + Write) -> io::Result<()> {
        let mut greeting = [0; 1537];
        socket.read_exact(&mut greeting)?;
        socket.write_all(&[&greeting[..], &greeting[1..]].concat())?;
        socket.read_exact(&mut greeting[1..])?;
        self.opening.bytes = 1537 + 1536;
        let (mut reader, mut writer, mut input) = (ChunkReader::new(32 << 20), ChunkWriter::default(), BytesMut::new());
        let mut buffer = [0; 16 << 10];
        while !self.stopped.load(Ordering::Relaxed) {
            let reading = self.state.lock().reading;
            if reading == Reading::HangingUp {
                break;
            }
            let count @ 1.. = socket.read(&mut buffer)? else { break };
            if let Reading::BytesASecond(rate) = reading {
                std::thread::sleep(Duration::from_secs(count as u64) / rate);
            }
            self.change(|publish| publish.bytes += count as u64);
            if let Some(url) = self.state.lock().reconnect.take() {
                let code = ("code", "NetConnection.Connect.ReconnectRequest".into());
                let request =
                    ["onStatus".into(), Amf::Number(0.0), Amf::Null, Amf::object([code, ("tcUrl", Amf::Text(url))])];
                let mut output = BytesMut::new();
                writer.write(&mut output, (COMMAND, 0), 0, [&Amf::encode(&request), &[]]);
                socket.write_all(&output)?;
            }
            input.extend_from_slice(&buffer[..count]);
            while let Some(tag) = reader.read(&mut input).unwrap() {
                if [AUDIO, VIDEO, SCRIPT].contains(&tag.kind) {
                    self.change(|publish| {
                        publish.tags.push(tag);
                        publish.arrivals.push(Instant::now());
                    });
                } else if let Some(answer) = (tag.kind == COMMAND).then(|| self.answer(&tag.body)).flatten() {
                    let mut output = BytesMut::new();
                    writer.write(&mut output, (COMMAND, 0), 0, [&Amf::encode(&answer), &[]]);
                    socket.write_all(&output)?;
                }
            }
        }
        Ok(())
    }

    fn answer(&mut self, command: &[u8]) -> Option<[Amf; 4]> {
        let command = Amf::decode(command);
        let status = |code: &str| Amf::object([("level", "status".into()), ("code", code.into())]);
        let (name, value) = match command[0].text() {
            "connect" if let Some(url) = self.state.lock().redirect.clone() => {
                let place = Amf::object([("code", Amf::Number(302.0)), ("redirect", Amf::Text(url))]);
                ("_error", Amf::object([("level", "error".into()), ("ex", place)]))
            }
            "connect" => {
                self.opening.app = command[2].field("app").text().to_owned();
                let password = self.state.lock().password;
                match password.and_then(|password| login_refusal(&self.opening.app, password)) {
                    Some(why) => ("_error", Amf::object([("level", "error".into()), ("description", Amf::Text(why))])),
                    None => ("_result", status("NetConnection.Connect.Success")),
                }
            }
            "createStream" => ("_result", Amf::Number(1.0)),
            "publish" if command[3].text().starts_with("unknown") => {
                let why = Amf::Text(format!("{} is not a key", command[3].text()));
                ("onStatus", Amf::object([("level", "error".into()), ("description", why)]))
            }
            "publish" => {
                let publishes = &mut self.state.lock().publishes;
                self.number = Some(publishes.len());
                publishes.push(Publish { key: command[3].text().to_owned(), ..self.opening.clone() });
                ("onStatus", status("NetStream.Publish.Start"))
            }
            _ => return None,
        };
        Some([name.into(), command[1].clone(), Amf::Null, value])
    }

    fn change(&mut self, change: impl FnOnce(&mut Publish)) {
        match self.number {
            Some(number) => change(&mut self.state.lock().publishes[number]),
            None => change(&mut self.opening),
        }
    }
}

/// The server's side of Adobe's challenge and response, which travel in the application's query.
fn login_refusal(app: &str, password: &str) -> Option<String> {
    let option = |name: &str| app.split(['?', '&']).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    let hash = |text: String| BASE64_STANDARD.encode(Md5::digest(text));
    let expected = |challenge| hash(format!("{}nonce{challenge}", hash(format!("annpepper{password}"))));
    let why = match (option("user"), option("challenge")) {
        (None, _) => "[ code=403 need auth; authmod=adobe ] : ",
        (_, None) => "[ authmod=adobe ] : ?reason=needauth&user=ann&salt=pepper&challenge=nonce&opaque=nonce",
        (_, Some(challenge)) if option("response") == Some(&expected(challenge)) => return None,
        _ => "[ authmod=adobe ] : ?reason=authfailed",
    };
    Some(format!("[ AccessManager.Reject ] : {why}"))
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.change(|publish| publish.closed = true);
    }
}
