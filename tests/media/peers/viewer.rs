//! An HTTP client with one connection, which must last.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use crate::support::Reply;

trait Socket: Read + Write {}
impl<S: Read + Write> Socket for S {}

pub struct Viewer {
    socket: BufReader<Box<dyn Socket>>,
    /// Of the bodies of its successful requests under `/play/`.
    pub received: u64,
    /// Sent with each request, each line with its end.
    pub headers: String,
}

impl Viewer {
    /// `url` is a service's own.
    pub fn of(url: &str) -> Self {
        Self::over(Box::new(connect(url)))
    }

    pub fn over_tls(url: &str, settings: Arc<rustls::ClientConfig>) -> Self {
        let session = rustls::ClientConnection::new(settings, "127.0.0.1".try_into().unwrap()).unwrap();
        Self::over(Box::new(rustls::StreamOwned::new(session, connect(url))))
    }

    fn over(socket: Box<dyn Socket>) -> Self {
        Self { socket: BufReader::new(socket), received: 0, headers: String::new() }
    }

    /// The body is empty if it has no stated length, and can then be read.
    pub fn ask(&mut self, path: &str) -> std::io::Result<Reply> {
        self.socket
            .get_mut()
            .write_all(format!("GET {path} HTTP/1.1\r\nhost: relay\r\n{}\r\n", self.headers).as_bytes())?;
        let lines = self.socket.by_ref().lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
        let mut head = Vec::new();
        for line in lines {
            head.push(line?);
        }
        let status = head.first().ok_or(std::io::ErrorKind::UnexpectedEof)?[9..12].parse().unwrap();
        let pairs = head[1..].iter().filter_map(|line| line.split_once(": "));
        let headers: ureq::http::HeaderMap =
            pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let mut body = vec![0; headers.get("content-length").map_or(0, |size| size.to_str().unwrap().parse().unwrap())];
        self.socket.read_exact(&mut body)?;
        self.received += if status == 200 && path.starts_with("/play/") { body.len() as u64 } else { 0 };
        Ok(Reply { status, headers, body })
    }

    /// A request that must succeed.
    #[track_caller]
    pub fn get(&mut self, path: &str) -> Reply {
        let reply = self.ask(path).unwrap();
        assert_eq!(reply.status, 200, "{path}: {}", reply.text());
        reply
    }

    /// Up to this much more of a stream.
    pub fn read(&mut self, bytes: u64) -> Vec<u8> {
        let mut body = Vec::new();
        self.socket.by_ref().take(bytes).read_to_end(&mut body).unwrap();
        self.received += body.len() as u64;
        body
    }
}

fn connect(url: &str) -> TcpStream {
    let socket = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

/// The addresses that a playlist lists on lines of their own.
pub fn listed(playlist: &str) -> Vec<&str> {
    playlist.lines().filter(|line| !line.starts_with('#')).collect()
}
