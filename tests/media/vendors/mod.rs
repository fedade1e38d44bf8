//! The vendors' APIs, called with their own SDKs.

mod alibaba;
mod import;
mod signing;
mod tencent;

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{ChildStdout, Command, Stdio};
use std::sync::Arc;

use chrono::{SecondsFormat, TimeDelta, Utc};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::peers::Server;
use crate::rig::{Rig, with};
use crate::support::{Process, wait_for};

const SDKS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/sdks");
const CALLERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/media/vendors/sdks");

#[derive(Clone, Copy)]
enum Language {
    Python,
    Node,
}

struct Sdk {
    /// The vendor, the endpoint and the key, which a test may change between calls.
    settings: Value,
    running: Mutex<(Process, BufReader<ChildStdout>)>,
}

impl Sdk {
    fn python(rig: &Rig, vendor: &str) -> Self {
        Self::start(rig, vendor, Language::Python, &[])
    }

    fn start(rig: &Rig, vendor: &str, language: Language, variables: &[(&str, &str)]) -> Self {
        assert!(std::path::Path::new(SDKS).exists(), "run scripts/install-sdks");
        let (program, caller) = match language {
            Language::Python => (format!("{SDKS}/bin/python"), "call.py"),
            Language::Node => ("node".to_owned(), "call.cjs"),
        };
        // With no proxy settings, so that it speaks only to loopback.
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", std::env::var("PATH").unwrap())
            .env("NODE_PATH", format!("{SDKS}/node_modules"));
        command.envs(variables.iter().copied()).arg(format!("{CALLERS}/{caller}"));
        let mut process = Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let output = BufReader::new(process.0.stdout.take().unwrap());
        let settings = json!({"vendor": vendor, "host": rig.url.trim_start_matches("http://"), "method": "POST"});
        let mut sdk = Self { settings, running: Mutex::new((process, output)) };
        sdk.use_new_key(rig, json!({"role": "operator"}));
        sdk
    }

    fn use_new_key(&mut self, rig: &Rig, wanted: Value) {
        let key = rig.call("POST", "/v1/access-keys", wanted);
        (self.settings["id"], self.settings["secret"]) = (key["id"].clone(), key["secret"].clone());
    }

    fn send(&self, action: &str, params: Value) -> Value {
        let (process, output) = &mut *self.running.lock();
        let call = with(self.settings.clone(), json!({"action": action, "params": params}));
        writeln!(process.0.stdin.as_mut().unwrap(), "{call}").unwrap();
        serde_json::from_str(&output.lines().next().expect("the SDK has crashed").unwrap()).unwrap()
    }

    #[track_caller]
    fn call(&self, action: &str, params: Value) -> Value {
        let reply = self.send(action, params);
        assert!(reply["Code"].is_null() && reply["RequestId"].is_string(), "{action}: {reply}");
        reply
    }

    /// Returns the new task's id.
    #[track_caller]
    fn create(&self, action: &str, params: Value) -> String {
        self.call(action, params)["TaskId"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    fn assert_refused(&self, action: &str, params: Value, code: &str, words: &str) {
        let reply = self.send(action, params);
        assert!(reply["Code"] == code && reply["Message"].as_str().unwrap().contains(words), "{reply}");
    }
}

/// The lines of its head, and its body.
type Request = (Vec<String>, String);

/// An HTTP server that keeps each request.
struct Receiver {
    server: Server,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Receiver {
    /// It answers 500 to the first `failures` requests.
    fn start(failures: usize) -> Self {
        let requests = Arc::<Mutex<Vec<_>>>::default();
        let (kept, left) = (requests.clone(), Mutex::new(0..failures));
        let server = Server::start(move |socket, _| {
            let mut reader = BufReader::new(&socket);
            let head =
                Vec::from_iter(reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
            let length =
                head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
            let body = std::io::read_to_string(reader.take(length.unwrap_or(0)))?;
            if left.lock().next().is_some() {
                return write!(&socket, "HTTP/1.1 500 No\r\nconnection: close\r\n\r\n");
            }
            kept.lock().push((head, body));
            let answer = r#"{"Response": {"RequestId": "1"}, "RequestId": "1"}"#;
            write!(&socket, "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\nconnection: close\r\n\r\n{answer}")
        });
        Self { server, requests }
    }

    fn url(&self) -> String {
        format!("http://127.0.0.1:{}/told?token=hidden-token", self.server.port)
    }

    /// All the bodies, once one of them is the awaited one.
    fn until(&self, what: &str, is_awaited: impl Fn(&Value) -> bool) -> Vec<Value> {
        let bodies =
            || Vec::from_iter(self.requests.lock().iter().map(|(_, body)| serde_json::from_str(body).unwrap()));
        wait_for(what, || Some(bodies()).filter(|bodies| bodies.iter().any(&is_awaited)))
    }
}

/// From this many hours after now, for an hour.
fn hour(from: i64) -> Value {
    let time = |hours| (Utc::now() + TimeDelta::hours(hours)).to_rfc3339_opts(SecondsFormat::Secs, true);
    json!({"StartTime": time(from), "EndTime": time(from + 1)})
}

/// The whole address of a stream at the rig's sink.
fn target(rig: &Rig, key: &str) -> String {
    format!("{}/{key}", rig.sink.target("any")["url"].as_str().unwrap())
}

#[track_caller]
fn assert_has(shown: &Value, wanted: Value) {
    for (name, value) in wanted.as_object().unwrap() {
        assert_eq!(&shown[name], value, "{name} of {shown}");
    }
}
