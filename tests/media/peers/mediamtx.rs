use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Process, free_port, is_listening, wait_for};

/// RTSP, RTMP and SRT. Paths that start with `locked` need the user `ann` with [`MediaMtx::PASSWORD`].
///
/// Paths that start with `live/camera` relate their tracks by the publisher's RTCP reports. Others go by when packets
/// arrive, which puts the tracks out of sync on a busy machine.
pub struct MediaMtx {
    pub process: Process,
    pub rtsp: String,
    pub rtmp: String,
    pub srt: String,
    log: PathBuf,
}

impl MediaMtx {
    pub const PASSWORD: &str = "p@ss#&=+!$";

    /// `None` if it is not installed, unless `REQUIRE_MEDIAMTX` is set.
    pub fn start(dir: &Path) -> Option<Self> {
        if Command::new("mediamtx").arg("--version").output().is_err() {
            assert!(std::env::var_os("REQUIRE_MEDIAMTX").is_none(), "mediamtx is not on PATH");
            // Written directly, since the test runner hides what a passing test prints.
            let notice = format!("skipped, as mediamtx is not on PATH: {}\n", std::thread::current().name()?);
            std::io::Write::write_all(&mut std::io::stderr(), notice.as_bytes()).unwrap();
            return None;
        }
        let (rtsp, rtmp, srt) = (free_port(), free_port(), free_port());
        let pairs = std::iter::repeat_with(|| (free_port(), free_port(), free_port()));
        let mut pairs = pairs.flat_map(|(a, b, c)| [(a, b), (b, c)]);
        let (rtp, rtcp) = pairs.find(|(rtp, rtcp)| rtp % 2 == 0 && *rtcp == rtp + 1).unwrap();
        let may = |path: &str| format!("[{{action: publish, path: '{path}'}}, {{action: read, path: '{path}'}}]");
        let settings = [
            format!("rtspAddress: 127.0.0.1:{rtsp}\nrtmpAddress: 127.0.0.1:{rtmp}\nsrtAddress: 127.0.0.1:{srt}"),
            format!("rtspTransports: [tcp, udp]\nrtpAddress: 127.0.0.1:{rtp}\nrtcpAddress: 127.0.0.1:{rtcp}"),
            "hls: false\nwebrtc: false\napi: false\nmetrics: false\npprof: false\nplayback: false".to_owned(),
            format!("authInternalUsers:\n- {{user: any, permissions: {}}}", may("~^live")),
            format!("- {{user: ann, pass: '{}', permissions: {}}}", Self::PASSWORD, may("~^locked")),
            "paths: {'~^(live|locked)/camera': {useAbsoluteTimestamp: true}, all_others: }".to_owned(),
        ];
        let (file, log) = (dir.join("mediamtx.yml"), dir.join("mediamtx.log"));
        std::fs::write(&file, settings.join("\n")).unwrap();
        let output = std::fs::File::create(&log).unwrap();
        let process = Process::spawn(Command::new("mediamtx").arg(file).current_dir(dir).stdout(output));
        let at = |scheme: &str, port: u16| format!("{scheme}://127.0.0.1:{port}");
        let server = Self { process, rtsp: at("rtsp", rtsp), rtmp: at("rtmp", rtmp), srt: at("srt", srt), log };
        wait_for("MediaMTX to listen", || (server.log().contains("[SRT]") && is_listening(rtmp)).then_some(()));
        Some(server)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn await_publisher(&self, path: &str) {
        wait_for("a publisher", || self.log().contains(&format!("is publishing to path '{path}'")).then_some(()));
    }
}

impl Drop for MediaMtx {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the log of MediaMTX\n{}", self.log());
        }
    }
}
