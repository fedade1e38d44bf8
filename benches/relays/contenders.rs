//! The relays that are compared. Each pulls every stream over a connection of its own and delivers it to the endpoints.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use serde_json::Value;
use tempfile::TempDir;

use crate::endpoints::Endpoints;
use crate::support::{self, Process, Service, free_port, is_listening, nginx_rtmp_with, wait_for};

static CHOSEN_BINARY: OnceLock<PathBuf> = OnceLock::new();

/// Stops when dropped.
pub enum Running {
    Ours(Service),
    Peers { processes: Vec<Process>, _dir: Option<TempDir> },
}

impl Running {
    pub fn processes(&self) -> Vec<u32> {
        match self {
            Self::Ours(service) => vec![service.process.0.id()],
            Self::Peers { processes, .. } => processes.iter().map(|process| process.0.id()).collect(),
        }
    }
}

pub fn names(count: usize) -> Vec<String> {
    (0..count).map(|number| format!("relay{number}")).collect()
}

/// From now on, in place of the one that Cargo built.
pub fn use_binary(binary: PathBuf) {
    CHOSEN_BINARY.get_or_init(|| binary);
}

pub fn service() -> Service {
    service_with(&[])
}

pub fn service_with(settings: &[(&str, &str)]) -> Service {
    service_of(CHOSEN_BINARY.get().map_or(Path::new(support::BINARY), PathBuf::as_path), settings)
}

pub fn service_of(binary: &Path, settings: &[(&str, &str)]) -> Service {
    Service::start_binary(binary, &[&[("RELAYMETER_CAPACITY", "100000")], settings].concat(), &[])
}

pub fn relaymeter(tasks: impl Iterator<Item = Value>) -> Running {
    let service = service();
    tasks.for_each(|task| _ = service.create(task));
    Running::Ours(service)
}

/// `codecs` are output options, such as `-c copy`.
pub fn ffmpeg(endpoints: &Endpoints, names: &[String], codecs: &str) -> Running {
    let url = &endpoints.url;
    let relay = |name| Process::spawn(&mut support::ffmpeg(&format!("-i {url}/{name} {codecs} -f flv {url}/{name}")));
    Running::Peers { processes: names.iter().map(relay).collect(), _dir: None }
}

pub fn has_mediamtx() -> bool {
    Command::new("mediamtx").arg("--version").output().is_ok()
}

pub fn mediamtx(endpoints: &Endpoints, names: &[String]) -> Running {
    let port = free_port();
    let paths: String =
        names.iter().map(|name| format!("  live/{name}: {{source: '{}/{name}'}}\n", endpoints.url)).collect();
    let settings = format!("hls: no\nrtmpAddress: 127.0.0.1:{port}\npaths:\n{paths}");
    read_from(start_mediamtx(&settings, port), port, endpoints, names)
}

/// `settings` turn on what is to listen, which for one protocol is at `port`.
pub fn start_mediamtx(settings: &str, port: u16) -> (Process, TempDir) {
    let dir = TempDir::new().unwrap();
    let unused = ["rtsp", "webrtc", "srt"].into_iter().filter(|name| !settings.contains(&format!("{name}Address")));
    let unused = String::from_iter(unused.map(|name| format!("{name}: no\n")));
    std::fs::write(dir.path().join("mediamtx.yml"), format!("{unused}{settings}")).unwrap();
    let server = Process::spawn(Command::new("mediamtx").current_dir(&dir).stdout(Stdio::null()));
    wait_for("MediaMTX to listen", || is_listening(port).then_some(()));
    (server, dir)
}

pub fn nginx(endpoints: &Endpoints, names: &[String]) -> Running {
    let dir = TempDir::new().unwrap();
    let pulls: String =
        names.iter().map(|name| format!("pull {}/{name} name={name} static;\n", endpoints.url)).collect();
    let (server, port) = nginx_rtmp_with(dir.path(), &pulls);
    read_from((server, dir), port, endpoints, names)
}

fn read_from((server, dir): (Process, TempDir), port: u16, endpoints: &Endpoints, names: &[String]) -> Running {
    names.iter().for_each(|name| endpoints.read(port, name, name));
    Running::Peers { processes: vec![server], _dir: Some(dir) }
}
