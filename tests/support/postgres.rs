use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Process, free_port, wait_for};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

/// A server of the test's own, from Debian's package.
pub struct Postgres {
    pub url: String,
    port: u16,
    server: Option<Process>,
    dir: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let (dir, port) = (TempDir::new().unwrap(), free_port());
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let mut postgres = Self { url: format!("postgres://test@127.0.0.1:{port}/postgres"), port, server: None, dir };
        let made = postgres
            .program("initdb")
            .args(["--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "--locale=C", "data"])
            .output();
        assert!(made.as_ref().unwrap().status.success(), "{made:?}");
        postgres.resume();
        postgres
    }

    pub async fn connect(&self) -> sqlx::PgConnection {
        <sqlx::PgConnection as sqlx::Connection>::connect(&self.url).await.unwrap()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn halt(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::INT);
            server.wait();
        }
    }

    pub fn resume(&mut self) {
        let port = self.port.to_string();
        let arguments = ["-D", "data", "-F", "-h", "127.0.0.1", "-p", &port, "-k", ""];
        self.server = Some(Process::spawn(self.program("postgres").args(arguments).stderr(Stdio::null())));
        wait_for("PostgreSQL", || {
            self.program("pg_isready")
                .args(["-q", "-U", "test", "-h", "127.0.0.1", "-p", &port])
                .status()
                .unwrap()
                .success()
                .then_some(())
        });
    }

    fn program(&self, name: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is missing; use scripts/test");
        let newest: PathBuf = versions.flatten().map(|version| version.path()).max().unwrap();
        let mut command = Command::new(newest.join("bin").join(name));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.dir.path());
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.halt();
    }
}
