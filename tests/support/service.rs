use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rust_decimal::Decimal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Process, free_port, is_listening, wait_for};

pub const BINARY: &str = env!("CARGO_BIN_EXE_relaymeter");
pub const TOKEN: &str = "admin-token-of-the-tests";
const SECRET_KEY: &str = "secret-key-of-the-tests";

/// `relaymeter serve` in a scratch folder. Its log is shown if the test fails.
pub struct Service {
    pub process: Process,
    pub url: String,
    /// The working folder. The service's data is in `data`, and its media in `data/media`.
    pub dir: TempDir,
    flags: Vec<String>,
    variables: Vec<(String, String)>,
    port: u16,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: ureq::http::HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Null if the body is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

pub fn send(method: &str, url: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
    let settings = ureq::Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_global(Some(Duration::from_secs(60)));
    let request =
        headers.iter().fold(ureq::http::Request::builder().method(method).uri(url), |request, (name, value)| {
            request.header(*name, *value)
        });
    let (parts, body) = settings.build().new_agent().run(request.body(body).unwrap()).unwrap().into_parts();
    Reply {
        status: parts.status.as_u16(),
        headers: parts.headers,
        body: body.into_with_config().read_to_vec().unwrap(),
    }
}

pub fn decimal(value: &Value) -> Decimal {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a decimal string")).parse().unwrap()
}

impl Service {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Self {
        Self::start_in(&[], flags)
    }

    /// With more environment variables.
    pub fn start_in(variables: &[(&str, &str)], flags: &[&str]) -> Self {
        Self::start_binary(Path::new(BINARY), variables, flags)
    }

    /// Another build. A restart goes back to this one.
    pub fn start_binary(binary: &Path, variables: &[(&str, &str)], flags: &[&str]) -> Self {
        let variables: Vec<_> = variables.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        let (dir, port, flags) =
            (TempDir::new().unwrap(), free_port(), flags.iter().map(ToString::to_string).collect::<Vec<_>>());
        let mut service = Self {
            process: serve_with(command_of(binary.to_str().unwrap(), &dir), &dir, port, &flags, &variables),
            url: format!("http://127.0.0.1:{port}"),
            dir,
            flags,
            variables,
            port,
        };
        service.await_ready();
        service
    }

    /// `kill -9`. Its children end a moment later, and until then its port takes connections that nobody answers.
    pub fn kill(&mut self) {
        self.process.kill();
        wait_for("the port to close", || (!is_listening(self.port)).then_some(()));
    }

    /// Starts it again in the same folder, after `kill -9` if it is still running.
    pub fn restart(&mut self) {
        self.kill();
        self.process = serve(&self.dir, self.port, &self.flags, &self.variables);
        self.await_ready();
    }

    /// Starts it again under a shell's `ulimit` with these options.
    pub fn restart_limited(&mut self, limit: &str) {
        self.kill();
        let mut shell = command_of("sh", &self.dir);
        shell.args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\""), BINARY]);
        self.process = serve_with(shell, &self.dir, self.port, &self.flags, &self.variables);
        self.await_ready();
    }

    /// Starts it again by another path.
    pub fn restart_from(&mut self, binary: &Path) {
        self.kill();
        let command = command_of(binary.to_str().unwrap(), &self.dir);
        self.process = serve_with(command, &self.dir, self.port, &self.flags, &self.variables);
        self.await_ready();
    }

    /// Those of every node.
    pub fn processes(&self, role: &str) -> Vec<Value> {
        let nodes = self.items("/v1/nodes");
        let all = nodes.iter().flat_map(|node| node["processes"].as_array().unwrap());
        all.filter(|process| process["role"] == role).cloned().collect()
    }

    /// The first in this role, or the one that has the task at this path.
    pub fn process_of(&self, role: &str, task: Option<&str>) -> Option<Value> {
        let id = task.map(|path| Value::from(path.rsplit('/').next().unwrap()));
        let has_task = |process: &Value| id.as_ref().is_none_or(|id| process["tasks"].as_array().unwrap().contains(id));
        self.processes(role).into_iter().find(has_task)
    }

    #[track_caller]
    pub fn pid_of(&self, role: &str, task: Option<&str>) -> u32 {
        wait_for(&format!("a {role}"), || self.process_of(role, task))["pid"].as_u64().unwrap() as u32
    }

    /// The binary, in the service's working folder and with its secrets.
    pub fn command(&self) -> Command {
        command(&self.dir)
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.dir.path().join(relative)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    pub fn send_as(&self, token: &str, method: &str, path: &str, body: &[u8]) -> Reply {
        send(method, &format!("{}{path}", self.url), &[("authorization", &format!("Bearer {token}"))], body)
    }

    /// A null body is none.
    pub fn send(&self, method: &str, path: &str, body: Value) -> Reply {
        self.send_as(TOKEN, method, path, if body.is_null() { String::new() } else { body.to_string() }.as_bytes())
    }

    /// A request that must succeed.
    #[track_caller]
    pub fn call(&self, method: &str, path: &str, body: Value) -> Value {
        let reply = self.send(method, path, body);
        assert!(reply.status < 300, "{method} {path} gave {}: {}", reply.status, reply.text());
        reply.json()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.call("GET", path, Value::Null)
    }

    #[track_caller]
    pub fn items(&self, path: &str) -> Vec<Value> {
        self.get(path)["items"].as_array().unwrap().clone()
    }

    /// Returns the new task's path.
    #[track_caller]
    pub fn create(&self, task: Value) -> String {
        format!("/v1/tasks/{}", self.call("POST", "/v1/tasks", task)["id"].as_str().unwrap())
    }

    /// Pauses, resumes, restarts or stops the task at a path.
    #[track_caller]
    pub fn act(&self, task: &str, action: &str) -> Value {
        self.call("POST", &format!("{task}/{action}"), Value::Null)
    }

    /// Waits until what a path returns satisfies `holds`.
    #[track_caller]
    pub fn until(&self, what: &str, path: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || Some(self.get(path)).filter(&holds))
    }

    #[track_caller]
    pub fn reach(&self, task: &str, state: &str) -> Value {
        self.until(&format!("state {state}"), task, |task| task["state"] == state)
    }

    /// The default account's lines of yesterday and today, so that a test may run across midnight.
    pub fn bill_lines(&self) -> Vec<Value> {
        let today = chrono::Utc::now().date_naive();
        self.items(&format!("/v1/exports/{}?to={today}&account=default&format=json", today.pred_opt().unwrap()))
    }

    fn await_ready(&mut self) {
        wait_for("the service to be ready", || {
            assert!(self.process.0.try_wait().unwrap().is_none(), "the service exited");
            (is_listening(self.port) && self.send("GET", "/readyz", Value::Null).status == 200).then_some(())
        });
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the log of {}\n{}", self.url, self.log());
        }
    }
}

fn command(dir: &TempDir) -> Command {
    command_of(BINARY, dir)
}

fn command_of(program: &str, dir: &TempDir) -> Command {
    let mut command = Command::new(program);
    std::env::vars_os()
        .filter(|(name, _)| name.as_encoded_bytes().starts_with(b"RELAYMETER_"))
        .for_each(|(name, _)| _ = command.env_remove(name));
    command.current_dir(dir).env("RELAYMETER_ADMIN_TOKEN", TOKEN).env("RELAYMETER_SECRET_KEY", SECRET_KEY);
    command
}

fn serve(dir: &TempDir, port: u16, flags: &[String], variables: &[(String, String)]) -> Process {
    serve_with(command(dir), dir, port, flags, variables)
}

fn serve_with(
    mut command: Command,
    dir: &TempDir,
    port: u16,
    flags: &[String],
    variables: &[(String, String)],
) -> Process {
    let log = std::fs::File::options().create(true).append(true).open(dir.path().join("log")).unwrap();
    Process::spawn(
        command
            .args(["serve", "--listen", &format!("127.0.0.1:{port}")])
            .args(flags)
            .envs(variables.iter().cloned())
            .stdout(log.try_clone().unwrap())
            .stderr(log),
    )
}
