//! HTTP origins: files, and live FLV made of any tags.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use relaymeter::media::flv::{SCRIPT, Tag, file_header};
use serde_json::{Value, json};

use super::{GLANCE, Server};
use crate::clips::tag_bytes;

pub struct Request {
    /// Without the leading slash.
    pub path: String,
    headers: Vec<String>,
    pub socket: TcpStream,
}

impl Request {
    fn read(socket: TcpStream) -> Self {
        let lines = BufReader::new(&socket).lines().map_while(Result::ok);
        let headers: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
        let path = headers.first().and_then(|line| line.split(' ').nth(1)).unwrap_or("/")[1..].to_owned();
        Self { path, headers, socket }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// `status` may be followed by header lines.
    pub fn begin(&mut self, status: &str) -> io::Result<()> {
        self.socket.write_all(format!("HTTP/1.1 {status}\r\nconnection: close\r\n\r\n").as_bytes())
    }

    pub fn reply(&mut self, status: &str, body: &[u8]) -> io::Result<()> {
        self.begin(&format!("{status}\r\ncontent-length: {}", body.len()))?;
        self.socket.write_all(body)
    }

    /// Serves the file that was asked for, or the range of it.
    pub fn reply_from(&mut self, dir: &Path) -> io::Result<()> {
        let Ok(bytes) = std::fs::read(dir.join(self.path.split('?').next().unwrap())) else {
            return self.reply("404 Not Found", b"");
        };
        let Some((from, to)) = self.header("range").and_then(|range| range.strip_prefix("bytes=")?.split_once('-'))
        else {
            return self.reply("200 OK", &bytes);
        };
        let (from, to) = (from.parse().unwrap(), to.parse().unwrap_or(bytes.len() - 1));
        let Some(part) = bytes.get(from..=to).filter(|part| !part.is_empty()) else {
            return self.reply("416 Range Not Satisfiable", b"");
        };
        self.reply(&format!("206 Partial Content\r\ncontent-range: bytes {from}-{to}/{}", bytes.len()), part)
    }
}

pub struct Web {
    server: Server,
    asked: Arc<Mutex<Vec<String>>>,
}

impl Web {
    pub fn start(answer: impl Fn(&mut Request) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let asked = Arc::<Mutex<Vec<String>>>::default();
        let noted = asked.clone();
        let server = Server::start(move |socket, _| {
            let mut request = Request::read(socket);
            noted.lock().push(request.path.clone());
            answer(&mut request)
        });
        Self { server, asked }
    }

    pub fn of_files(dir: &Path) -> Self {
        let dir = dir.to_owned();
        Self::start(move |request| request.reply_from(&dir))
    }

    /// Sends the tags at once, and then holds the connection open.
    pub fn of_tags(tags: Vec<Tag>) -> Self {
        Self::start(move |request| {
            request.begin("200 OK")?;
            request.socket.write_all(&file_header(true, true))?;
            tags.iter().try_for_each(|tag| request.socket.write_all(&tag_bytes(tag)))?;
            io::copy(&mut request.socket, &mut io::sink()).map(drop)
        })
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/{path}", self.server.port)
    }

    pub fn requests_for(&self, path: &str) -> usize {
        self.asked.lock().iter().filter(|asked| *asked == path).count()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mood {
    Up,
    /// Hangs up, and answers 404.
    Down,
    /// Holds its connections and sends nothing.
    Frozen,
}

/// Loops a clip as HTTP-FLV in real time. Each connection starts at time zero.
pub struct Live {
    server: Server,
    mood: Arc<Mutex<Mood>>,
}

impl Live {
    pub fn start(tags: Vec<Tag>, length_ms: u32) -> Self {
        let mood = Arc::new(Mutex::new(Mood::Up));
        let shared = mood.clone();
        let server = Server::start(move |socket, stopped| {
            let (mut request, began, mood) = (Request::read(socket), Instant::now(), || *shared.lock());
            if mood() == Mood::Down {
                return request.reply("404 Not Found", b"");
            }
            request.begin("200 OK")?;
            request.socket.write_all(&file_header(true, true))?;
            for (pass, tag) in (0..).flat_map(|pass| tags.iter().map(move |tag| (pass, tag))) {
                let time_ms = tag.time_ms + pass * length_ms;
                while mood() != Mood::Up || began.elapsed() < Duration::from_millis(time_ms.into()) {
                    if mood() == Mood::Down || stopped.load(Ordering::Relaxed) {
                        return Ok(());
                    }
                    std::thread::sleep(GLANCE);
                }
                if pass == 0 || !(tag.is_header() || tag.kind == SCRIPT) {
                    request.socket.write_all(&tag_bytes(&Tag { time_ms, ..tag.clone() }))?;
                }
            }
            Ok(())
        });
        Self { server, mood }
    }

    pub fn set(&self, mood: Mood) {
        *self.mood.lock() = mood;
    }

    pub fn source(&self) -> Value {
        json!({"kind": "live", "url": format!("http://127.0.0.1:{}/live.flv", self.server.port)})
    }
}
