use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Generous, since it is only ever reached by a test that is failing.
const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for<T>(what: &str, condition: impl FnMut() -> Option<T>) -> T {
    wait_within(PATIENCE, what, condition)
}

#[track_caller]
pub fn wait_within<T>(patience: Duration, what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = condition() {
            return found;
        }
        assert!(began.elapsed() < patience, "waited {patience:?} for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Free for TCP and UDP, and below the ephemeral range so that no outgoing connection takes it meanwhile.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next = || 10_000 + ((std::process::id() * 613 + TAKEN.fetch_add(1, Ordering::Relaxed)) % 10_000) as u16;
    std::iter::repeat_with(next).find(|port| is_free(*port)).unwrap()
}

/// It never holds the port, since a process that another test is starting would keep a copy of the socket for a moment.
fn is_free(port: u16) -> bool {
    let probe = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    probe.set_reuse_address(true).unwrap();
    probe.bind(&SocketAddr::from(([127, 0, 0, 1], port)).into()).is_ok()
        && !std::fs::read_to_string("/proc/net/udp").unwrap().contains(&format!(":{port:04X} "))
}

pub fn is_listening(port: u16) -> bool {
    TcpStream::connect(("127.0.0.1", port)).is_ok()
}

/// False also for one that has ended and not been waited for.
pub fn is_running(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|status| !status.contains("State:\tZ"))
}

/// For the children of a service that the test has started.
pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let program = command.get_program().to_owned();
        Self(
            command
                .stdin(Stdio::null())
                .spawn()
                .unwrap_or_else(|error| panic!("cannot run {program:?}: {error}; use scripts/test")),
        )
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to exit", || self.0.try_wait().unwrap())
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A quiet ffmpeg, with `arguments` split at spaces.
pub fn ffmpeg(arguments: &str) -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-y", "-v", "fatal"]).args(arguments.split_whitespace());
    command
}

/// An RTMP server, and the URL of its `live` application.
pub fn nginx_rtmp(dir: &Path) -> (Process, String) {
    let (server, port) = nginx_rtmp_with(dir, "");
    (server, format!("rtmp://127.0.0.1:{port}/live"))
}

/// An RTMP server whose `live` application has more directives, and its port.
pub fn nginx_rtmp_with(dir: &Path, directives: &str) -> (Process, u16) {
    let port = free_port();
    let file = dir.join(format!("nginx-{port}.conf"));
    let settings = [
        "load_module /usr/lib/nginx/modules/ngx_rtmp_module.so;".to_owned(),
        format!("pid {}.pid; error_log stderr crit; master_process off; daemon off;", file.display()),
        format!("events {{ worker_connections {}; }}", 512 + 2 * directives.lines().count()),
        format!("rtmp {{ server {{ listen 127.0.0.1:{port}; access_log off;"),
        format!("application live {{ live on; {directives} }} }} }}"),
    ];
    std::fs::write(&file, settings.join("\n")).unwrap();
    let server = Process::spawn(Command::new("/usr/sbin/nginx").args(["-e", "stderr", "-c"]).arg(file));
    wait_for("nginx to listen", || is_listening(port).then_some(()));
    (server, port)
}
