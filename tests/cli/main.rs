//! The command line against a running service, and the examples of the manual.

#[path = "../support/mod.rs"]
mod support;

mod apply;
mod books;
mod channels;
mod daily;
mod manual;
mod money;
mod tasks;

use serde_json::Value;
use support::Service;

struct Outcome {
    code: i32,
    out: String,
    errors: String,
}

/// Runs the binary in the service's folder, with `line` split at spaces.
fn run(service: &Service, line: &str) -> Outcome {
    let output = service.command().args(line.split_whitespace()).output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Outcome { code: output.status.code().unwrap(), out, errors }
}

#[track_caller]
fn ok(service: &Service, line: &str) -> String {
    let outcome = run(service, line);
    assert_eq!(outcome.code, 0, "{line}: {}", outcome.errors);
    outcome.out
}

#[track_caller]
fn json_of(service: &Service, line: &str) -> Value {
    serde_json::from_str(&ok(service, &format!("{line} --json"))).unwrap()
}

/// Returns the error.
#[track_caller]
fn fails(service: &Service, line: &str, code: i32, words: &str) -> String {
    let outcome = run(service, line);
    assert!(outcome.code == code && outcome.errors.contains(words), "{line} gave {}: {}", outcome.code, outcome.errors);
    outcome.errors
}
