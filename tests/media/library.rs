//! Uploading files, and what the library then knows of them.

use std::io::Write;
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::clips::{RED, colours};
use crate::rig::{Rig, looped};
use crate::support::{TOKEN, wait_for};

fn files_on_disk(rig: &Rig) -> usize {
    walkdir::WalkDir::new(&rig.media).into_iter().flatten().filter(|entry| entry.file_type().is_file()).count()
}

#[test]
fn an_upload_is_described_played_and_kept_while_a_task_names_it() {
    let rig = Rig::start();
    let file = rig.upload("shows/a.mp4", 2.0, RED);
    let format = &file["format"];
    assert_eq!(json!([format["width"], format["frame_rate"], format["audio_codec"]]), json!([320, 25.0, "aac"]));
    assert!((file["duration_seconds"].as_f64().unwrap() - 2.0).abs() < 0.1, "{file}");
    assert_eq!(rig.items("/v1/media?folder=shows"), [file]);
    let picture = rig.path("picture.jpg");
    std::fs::write(&picture, rig.send("GET", "/v1/media/shows/a.mp4?part=picture", Value::Null).body).unwrap();
    assert_eq!(colours(&picture, (20, 20)), "R");

    let task = rig.relay(looped("shows/a.mp4"), "out");
    rig.sink.pictures("out", 10);
    assert_eq!(rig.send("DELETE", "/v1/media/shows/a.mp4", Value::Null).status, 409);
    assert_eq!(rig.colours_aired(&task), "R");
    rig.call("DELETE", "/v1/media/shows/a.mp4", Value::Null);
    assert_eq!((rig.items("/v1/media").len(), files_on_disk(&rig)), (0, 0));
}

#[test]
fn an_upload_that_is_cut_off_unreadable_or_too_large_leaves_nothing_and_replaces_nothing() {
    let mut rig = Rig::start();
    let kept = rig.upload("a.mp4", 1.0, "");
    let begin = |rig: &Rig, bytes: u64| {
        let mut socket = TcpStream::connect(rig.url.trim_start_matches("http://")).unwrap();
        let head = format!("Host: here\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: {bytes}");
        write!(socket, "PUT /v1/media/a.mp4 HTTP/1.1\r\n{head}\r\n\r\nthe start").unwrap();
        socket
    };
    let await_files = |rig: &Rig, count| wait_for("the files", || (files_on_disk(rig) == count).then_some(()));
    let socket = begin(&rig, 1000);
    await_files(&rig, 2);
    drop(socket);
    await_files(&rig, 1);

    let _socket = begin(&rig, 1000);
    await_files(&rig, 2);
    rig.service.restart();
    await_files(&rig, 1);

    let mut status = [0; 12];
    std::io::Read::read_exact(&mut begin(&rig, 100_000_000_001), &mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
    for (path, body) in [("a.mp4", "not media"), ("a.mp4", ""), ("b/%2e%2e/%2e%2e/a.mp4", "x"), (".a.mp4", "x")] {
        let reply = rig.send_as(TOKEN, "PUT", &format!("/v1/media/{path}"), body.as_bytes());
        assert!(matches!(reply.status, 404 | 422), "{path}: {}", reply.text());
    }
    assert!(rig.send_as(TOKEN, "PUT", "/v1/media/a.mp4/b.mp4", b"x").text().contains("is a file of the library"));
    assert_eq!((rig.items("/v1/media"), files_on_disk(&rig)), (vec![kept], 1));
}

#[test]
fn each_account_has_its_own_library_within_its_quota() {
    let rig = Rig::start();
    let bytes = std::fs::read(rig.clip("ours.mp4", 1.0, "")).unwrap();
    rig.call("POST", "/v1/accounts", json!({"id": "tenant", "quota": {"storage_bytes": bytes.len() * 3 / 2}}));
    let token = rig.call("POST", "/v1/tokens", json!({"role": "operator", "account": "tenant"}))["token"].clone();
    let send = |method, path: &str, body: &[u8]| rig.send_as(token.as_str().unwrap(), method, path, body);
    let put = |name| send("PUT", &format!("/v1/media/{name}"), &bytes).status;
    assert_eq!([put("a.mp4"), put("a.mp4"), put("b.mp4")], [201, 201, 403]);
    assert_eq!(send("GET", "/v1/media/ours.mp4", b"").status, 404);
    assert_eq!(send("GET", "/v1/media", b"").json()["items"].as_array().unwrap().len(), 1);
    // One that was copied in is described once it is asked about.
    rig.until("its length", "/v1/media", |list| list["items"][0]["duration_seconds"].is_number());
    assert_eq!(rig.items("/v1/media").len(), 1);
}
