//! HTTP sources: their headers, and radio stations.

use std::io::Write;

use serde_json::json;

use crate::clips::pictures;
use crate::hls::{assert_played_whole, package};
use crate::peers::Web;
use crate::rig::{Rig, live, playlist, with};

#[test]
fn credentials_go_only_to_the_sources_own_origin() {
    let rig = Rig::start();
    let (clip, dir) = (package(&rig, "a", "", ""), rig.media.clone());
    let elsewhere = Web::start(move |request| {
        let has_credentials = ["x-key", "authorization", "cookie"].iter().any(|name| request.header(name).is_some());
        match request.header("user-agent") {
            Some("Player/1.0") if !has_credentials => request.reply_from(&dir),
            _ => request.reply("403 Forbidden", b""),
        }
    });
    let (dir, other) = (rig.media.clone(), elsewhere.url(""));
    let home = Web::start(move |request| match request.path.as_str() {
        _ if request.header("x-key") != Some("the-secret-value") => request.reply("403 Forbidden", b""),
        "a.m3u8" => {
            let text = std::fs::read_to_string(dir.join("a.m3u8"))?.replace("a1.ts", &format!("{other}a1.ts"));
            request.reply("200 OK", text.as_bytes())
        }
        "a2.ts" => request.reply(&format!("307 Temporary Redirect\r\nlocation: {other}a2.ts"), b""),
        _ => request.reply_from(&dir),
    });
    let headers = json!({"headers": {"X-Key": "the-secret-value", "Cookie": "a=1", "User-Agent": "Player/1.0"}});
    let task = rig.relay(with(playlist(json!([home.url("a.m3u8")])), headers.clone()), "out");
    rig.relay(with(playlist(json!([home.url("a.mp4")])), with(headers.clone(), json!({"local": true}))), "copied");
    let source = with(live(home.url("a.m3u8")), with(headers, json!({"username": "ann", "password": "secret"})));
    assert_eq!(rig.call("POST", "/v1/probe", json!({"source": source}))["health"]["video_codec"], "h264");
    ["out", "copied"].iter().for_each(|key| assert_played_whole(&rig, key, &pictures(&clip)));
    assert_eq!(rig.get(&task)["source"]["headers"]["X-Key"], "****");
    let said = [rig.log(), rig.get("/v1/audit").to_string(), rig.get("/v1/events").to_string()];
    assert!(said.iter().all(|text| !text.contains("the-secret-value")));
}

#[test]
fn radio_plays_from_any_byte_any_server_and_any_kind_of_link() {
    let rig = Rig::start();
    rig.clip("a.mp3", 8.0, "-vn -c:a libmp3lame -b:a 64k -write_xing 0 -id3v2_version 0");
    rig.clip("a.aac", 8.0, "-vn");
    let dir = rig.media.clone();
    let web = Web::start(move |request| {
        let (path, host) = (request.path.clone(), request.header("host").unwrap().to_owned());
        let (head, name) = match path.split_once('/').unwrap() {
            ("icy", name) => ("ICY 200 OK\r\nicy-name:Radio\r\n\r\n", name),
            ("http", name) => ("HTTP/1.0 200 OK\r\n\r\n", name),
            (_, "a.m3u") => return request.reply("200 OK", format!("http://{host}/list/a.pls\n").as_bytes()),
            (_, "a.pls") => {
                let text = format!("[playlist]\nFile1=http://{host}/list/gone\nFile2=http://{host}/icy/a.mp3\n");
                return request.reply("200 OK", text.as_bytes());
            }
            _ => return request.reply("404 Not Found", b""),
        };
        request.socket.write_all(&[head.as_bytes(), &std::fs::read(dir.join(name))?[101..]].concat())?;
        std::io::copy(&mut request.socket, &mut std::io::sink()).map(drop)
    });
    let paths = ["http/a.mp3", "http/a.aac", "icy/a.aac", "list/a.pls", "list/a.m3u"];
    for (number, path) in paths.iter().enumerate() {
        rig.relay(live(web.url(path)), &format!("out{number}"));
    }
    for (number, path) in paths.iter().enumerate() {
        let loud = |publish: &crate::peers::Publish| publish.audio().iter().filter(|tag| tag.body.len() > 60).count();
        rig.sink.until(path, &format!("out{number}"), |publish| loud(publish) > 130).assert_steady(100);
    }
}
