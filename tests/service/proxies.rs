//! The service behind nginx, and its database behind PgBouncer.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use relaymeter::store::{Store, Use};
use serde_json::json;

use crate::sim::task;
use crate::support::{Postgres, Process, Service, TOKEN, free_port, is_listening, wait_for};

/// PgBouncer refuses to run as root.
const NOBODY: u32 = 65_534;

#[test]
fn events_pass_nginx_at_once() {
    let (service, port) = (Service::start(), free_port());
    let (dir, upstream) = (service.dir.path().display(), &service.url);
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|name| format!("{name}_temp_path {dir}/t;"));
    let settings = format!(
        "pid {dir}/nginx.pid; error_log stderr crit; master_process off; daemon off; events {{}}
         http {{ access_log off; {} server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {upstream}; }} }} }}",
        folders.concat()
    );
    let file = service.path("nginx.conf");
    std::fs::write(&file, settings).unwrap();
    let _nginx = Process::spawn(Command::new("/usr/sbin/nginx").args(["-e", "stderr", "-c"]).arg(file));
    wait_for("nginx to listen", || is_listening(port).then_some(()));

    let request = ureq::get(format!("http://127.0.0.1:{port}/v1/events/stream")).config().proxy(None);
    let request = request.timeout_global(Some(Duration::from_secs(30))).build();
    let stream = request.header("authorization", format!("Bearer {TOKEN}")).call().unwrap();
    service.act(&service.create(task("show", json!({"start_at": "2999-01-01T00:00:00Z"}))), "pause");
    let mut lines = BufReader::new(stream.into_body().into_reader()).lines();
    assert!(lines.any(|line| line.unwrap().contains("paused")));
}

/// With a database for each pool mode, named for it.
fn pgbouncer(postgres: &Postgres, dir: &Path) -> (Process, u16) {
    let (port, server) = (free_port(), postgres.address().replace(':', " port="));
    let databases = ["session", "transaction", "statement"]
        .map(|mode| format!("{mode} = host={server} dbname=postgres user=test pool_mode={mode}\n"));
    let own = format!("listen_addr = 127.0.0.1\nlisten_port = {port}\nauth_type = any\nunix_socket_dir =\n");
    let file = dir.join("pgbouncer.ini");
    std::fs::write(&file, format!("[databases]\n{}[pgbouncer]\n{own}", databases.concat())).unwrap();
    let mut command = Command::new("/usr/sbin/pgbouncer");
    if rustix::process::geteuid().is_root() {
        std::fs::set_permissions(dir, PermissionsExt::from_mode(0o755)).unwrap();
        command.uid(NOBODY).gid(NOBODY);
    }
    let process = Process::spawn(command.arg(file).stderr(Stdio::null()));
    wait_for("PgBouncer to listen", || is_listening(port).then_some(()));
    (process, port)
}

#[test]
fn pgbouncer_works_with_sessions_and_is_told_so_otherwise() {
    let (postgres, dir) = (Postgres::start(), tempfile::tempdir().unwrap());
    let (_pooler, port) = pgbouncer(&postgres, dir.path());
    let url = |mode| format!("postgres://test@127.0.0.1:{port}/{mode}");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for mode in ["transaction", "statement"] {
        let refusal = runtime.block_on(Store::open(&url(mode), Use::Serve)).err().unwrap();
        assert!(format!("{refusal:#}").contains("pool_mode = session"), "{refusal:#}");
    }
    let service = Service::start_with(&["--database-url", &url("session")]);
    let path = service.create(task("show", json!({"start_at": "2999-01-01T00:00:00Z"})));
    assert_eq!(service.act(&path, "pause")["state"], "paused");
}
