//! Connections to the API that do nothing.

use std::io::{ErrorKind, Read};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::support::{BINARY, Process, free_port, is_listening, send, wait_for};

#[test]
fn idle_connections_neither_use_up_descriptors_nor_lock_requests_out() {
    let (dir, port) = (tempfile::tempdir().unwrap(), free_port());
    let address = format!("127.0.0.1:{port}");
    let mut command = Command::new("sh");
    command.args(["-c", r#"ulimit -n 128 && exec "$0" serve --listen "$1""#, BINARY, &address]);
    let _service = Process::spawn(command.current_dir(&dir).stdout(Stdio::null()).stderr(Stdio::null()));
    wait_for("the service", || is_listening(port).then_some(()));

    let idle: Vec<_> = (0..200).map(|_| TcpStream::connect(&address).unwrap()).collect();
    assert_eq!(send("GET", &format!("http://{address}/healthz"), &[], b"").status, 200);
    let is_open = |mut socket: &TcpStream| {
        socket.set_nonblocking(true).unwrap();
        socket.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    wait_for("all but the API's share to close", || (idle.iter().filter(|s| is_open(s)).count() <= 16).then_some(()));
}
