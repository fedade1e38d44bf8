//! A playlist's entries, its running order, and lists that players have saved.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::sim::{Sim, Site, columns, on_both_stores, task};

on_both_stores!(a_folder_follows_its_files_and_never_another_accounts);

fn put_files(site: &Site, paths: &[&str]) {
    for path in paths.iter().map(|path| site.dir.path().join("media").join(path)) {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, "").unwrap();
    }
}

fn later(id: &str, mut source: Value) -> Value {
    relaymeter::task::merge_patch(&mut source, &json!({"kind": "playlist"}));
    let mut task = task(id, json!({"start_at": "2027-01-06T12:00:00Z"}));
    task["source"] = source;
    task
}

async fn order(sim: &Sim, id: &str, fields: &[&str]) -> Vec<String> {
    columns(&sim.get(&format!("/v1/tasks/{id}/playlist?limit=20")).await["items"], fields)
}

#[tokio::test]
async fn the_running_order_has_clock_times_until_a_length_is_unknown() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let url = |name| format!("https://files.example/{name}");
    let items = json!([
        {"url": url("a.mp4"), "title": "Opening", "in_seconds": 10, "out_seconds": 100},
        {"url": url("card.png"), "seconds": 30},
        url("b.mp4"),
        url("c.mp4"),
    ]);
    sim.post("/v1/tasks", later("channel", json!({"items": items}))).await;
    let expected = ["Opening 2027-01-06T12:00:00Z", "card 2027-01-06T12:01:30Z", "b 2027-01-06T12:02:00Z", "c null"];
    assert_eq!(order(&sim, "channel", &["title", "start_at"]).await, expected);
    assert!(sim.refusal("POST", "/v1/tasks/channel/skip", Value::Null).await.starts_with("409"));
}

#[tokio::test]
async fn a_shuffle_plays_each_item_once_a_pass_and_none_twice_running() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let items = ["a", "b", "c", "d", "e"].map(|name| format!("https://files.example/{name}.mp4"));
    sim.post("/v1/tasks", later("channel", json!({"items": items, "plays": "forever", "shuffle": true}))).await;
    let order = order(&sim, "channel", &["index"]).await;
    assert!(order.len() == 20 && order.windows(2).all(|pair| pair[0] != pair[1]), "{order:?}");
    assert!(order.chunks(5).all(|pass| BTreeSet::from_iter(pass).len() == 5), "{order:?}");
    assert!(BTreeSet::from_iter(order.chunks(5)).len() > 1, "{order:?}");
}

async fn a_folder_follows_its_files_and_never_another_accounts(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "tenant"})).await;
    put_files(site, &["shows/10.mp4", "shows/2.mp4", "shows/.hidden.mp4", "accounts/tenant/shows/theirs.mp4"]);
    let source = json!({"items": [{"folder": "shows"}]});
    sim.post("/v1/tasks", later("ours", source.clone())).await;
    let mut theirs = later("theirs", source);
    theirs["account"] = json!("tenant");
    sim.post("/v1/tasks", theirs).await;
    assert_eq!(order(&sim, "ours", &["url"]).await, ["shows/2.mp4", "shows/10.mp4"]);
    assert_eq!(order(&sim, "theirs", &["url"]).await, ["shows/theirs.mp4"]);
    assert_eq!(sim.send("DELETE", "/v1/media/shows/2.mp4", Value::Null).await.status, 204);
    assert_eq!(order(&sim, "ours", &["url"]).await, ["shows/10.mp4"]);
    assert_eq!(sim.get("/v1/tasks/ours").await["source"]["items"], json!([{"folder": "shows"}]));
}

#[tokio::test]
async fn a_cue_keeps_its_file_only_until_it_has_ended() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    put_files(&site, &["a.mp4"]);
    let cue = json!({"id": "a", "source": {"kind": "playlist", "items": ["a.mp4"]}, "end_at": "2027-01-06T11:00:00Z"});
    sim.post("/v1/tasks", task("channel", json!({"cues": [cue]}))).await;
    for (time, status) in [("2027-01-06 10:59", 409), ("2027-01-06 11:00", 204)] {
        sim.go_to(time).await;
        assert_eq!(sim.send("DELETE", "/v1/media/a.mp4", Value::Null).await.status, status);
    }
}

#[tokio::test]
async fn bad_entries_are_refused_by_their_place() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "tenant"})).await;
    sim.post("/v1/tasks", task("theirs", json!({"account": "tenant"}))).await;
    for (entry, words) in [
        (json!({"url": "a.mp4", "folder": "b"}), "exactly one of"),
        (json!({"url": "a.mp4", "in_seconds": 5, "out_seconds": 5}), "out_seconds"),
        (json!({"folder": "../files"}), "folder"),
        (json!({"recording": "theirs/1.mp4"}), "has no task"),
        (json!("/recordings/theirs/1.mp4"), ""),
        (json!(7), "a string or an object"),
    ] {
        let refusal = sim.refusal("POST", "/v1/tasks", later("bad", json!({"items": ["ok.mp4", entry]}))).await;
        assert!(refusal.starts_with("422 source.items[1]") && refusal.contains(words), "{refusal}");
    }
}

#[tokio::test]
async fn a_players_list_is_matched_with_the_library() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    put_files(&site, &["shows/Grüße.mp4", "old/Grüße.mp4"]);
    let list = "\u{feff}#EXTM3U\r\n#EXTINF:12,Greetings, all\r\nC:\\Videos\\shows\\Grüße.mp4\r\n\r\ngone.mp4\r\n";
    let read = sim.post("/v1/m3u", json!(list)).await;
    assert_eq!(read["items"], json!([{"url": "shows/Grüße.mp4", "title": "Greetings, all"}, "gone.mp4"]));
    assert!(read["warnings"][0].as_str().unwrap().starts_with("line 5: gone.mp4 is not in the library"), "{read}");
}
