//! Where recordings are kept, and for how long.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::sim::{Site, columns, task};
use crate::support::{Postgres, Process, Service, TOKEN, ffmpeg, free_port, is_listening, send, wait_for};

#[tokio::test]
async fn files_go_after_their_retention_and_a_playlist_takes_its_segments() {
    let (site, now) = (Site::sqlite(), chrono::Utc::now());
    let sim = site.boot_with(now.into(), Default::default()).await;
    sim.post("/v1/tasks", task("show", json!({"recording": {"retention_days": 2}}))).await;
    let dir = site.dir.path().join("files/recordings/show");
    std::fs::create_dir_all(&dir).unwrap();
    for (name, days_old) in [("1.mp4", 3), ("2.m3u8", 1), ("2-0.ts", 3), ("3.mp4", 1)] {
        std::fs::write(dir.join(name), "12345").unwrap();
        std::fs::File::open(dir.join(name)).unwrap().set_modified((now - chrono::Days::new(days_old)).into()).unwrap();
    }
    sim.node.stored_files().sweep().await.unwrap();
    assert_eq!(
        columns(&sim.get("/v1/tasks/show/recordings").await["items"], &["name", "bytes"]),
        ["2.m3u8 10", "3.mp4 5"]
    );
    assert_eq!(
        sim.send("GET", "/v1/tasks/show/recordings/..%2F..%2F..%2Frelaymeter.db", Value::Null).await.status,
        404
    );
    sim.call("DELETE", "/v1/tasks/show/recordings/2.m3u8", Value::Null).await;
    assert_eq!(std::fs::read_dir(dir).unwrap().count(), 1);
}

#[tokio::test]
async fn segments_are_joined_in_the_order_of_their_numbers() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({"recording": {}}))).await;
    let dir = site.dir.path().join("files/recordings/show");
    std::fs::create_dir_all(&dir).unwrap();
    for name in ["7.m3u8", "7-10.ts", "7-9.ts", "77-0.ts"] {
        std::fs::write(dir.join(name), name).unwrap();
    }
    let read = async |name: &str| sim.send("GET", &format!("/v1/tasks/show/recordings/{name}"), Value::Null).await;
    assert_eq!([read("7.ts").await.text(), read("7-9.ts").await.text()], ["7-9.ts7-10.ts", "7-9.ts"]);
    assert_eq!(read("8.ts").await.status, 404);
}

#[tokio::test]
async fn one_tasks_trouble_stops_no_others_sweep() {
    let site = Site::sqlite();
    let sim = site.boot_with((chrono::Utc::now() + chrono::Days::new(3)).into(), Default::default()).await;
    let folder = |id: &str| site.dir.path().join("files/recordings").join(id);
    for id in ["blocked", "damaged", "sound"] {
        sim.post("/v1/tasks", task(id, json!({"recording": {"retention_days": 2}}))).await;
        std::fs::create_dir_all(folder(id)).unwrap();
        std::fs::write(folder(id).join("2.mp4"), "").unwrap();
    }
    std::fs::create_dir(folder("blocked").join("1.mp4")).unwrap();
    site.sql("UPDATE tasks SET sealed_spec = 'damaged' WHERE id = 'damaged'").await;
    let error = sim.node.stored_files().sweep().await.unwrap_err().to_string();
    for id in ["blocked", "damaged"] {
        assert!(error.contains(&format!("task {id} of account default, in {}", folder(id).display())), "{error}");
    }
    assert!(folder("damaged").join("2.mp4").exists() && !folder("sound").join("2.mp4").exists());
}

#[test]
fn a_failed_upload_is_logged_with_its_task_and_the_next_task_is_still_tried() {
    let endpoint = format!("http://127.0.0.1:{}", free_port());
    let mut service = Service::start_in(&bucket_at(&endpoint), &[]);
    let file = |service: &Service, id: &str| service.path(&format!("data/files/recordings/{id}/1.m3u8"));
    for id in ["first", "second"] {
        service.create(task(id, json!({"start_at": "2999-01-01T00:00:00Z"})));
    }
    service.process.kill();
    for id in ["first", "second"] {
        std::fs::create_dir_all(file(&service, id).parent().unwrap()).unwrap();
        std::fs::write(file(&service, id), "#EXTM3U").unwrap();
    }
    service.restart();
    let line = wait_for("the log", || service.log().lines().find(|line| line.contains("1.m3u8")).map(str::to_owned));
    for id in ["first", "second"] {
        assert!(line.contains(&format!("task {id} of account default")) && file(&service, id).exists(), "{line}");
    }
}

pub fn bucket_at(endpoint: &str) -> [(&str, &str); 5] {
    [
        ("RELAYMETER_FILES_BUCKET", "s3://media/relay"),
        ("AWS_ENDPOINT", endpoint),
        ("AWS_ALLOW_HTTP", "true"),
        ("AWS_ACCESS_KEY_ID", "key"),
        ("AWS_SECRET_ACCESS_KEY", "secret"),
    ]
}

/// An S3 server with the bucket `media`, and its URL.
fn seaweedfs(dir: &std::path::Path) -> (Process, String) {
    let keys = json!({"identities": [{"name": "test", "credentials": [{"accessKey": "key", "secretKey": "secret"}], "actions": ["Admin", "Read", "Write", "List"]}]});
    std::fs::write(dir.join("keys.json"), keys.to_string()).unwrap();
    let ports = ["master", "volume", "filer", "s3"].map(|part| (part, free_port()));
    let mut command = Command::new("weed");
    command.current_dir(dir).args([
        "server",
        "-dir=.",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-s3",
        "-s3.config=keys.json",
        "-s3.port.iceberg=0",
    ]);
    command.args([
        "-master.telemetry=false",
        "-master.volumeSizeLimitMB=16",
        "-volume.max=32",
        "-volume.minFreeSpace=0",
    ]);
    for (part, port) in ports {
        command.args([format!("-{part}.port={port}"), format!("-{part}.port.grpc={}", free_port())]);
    }
    let server = Process::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
    wait_for("SeaweedFS", || ports.iter().all(|(_, port)| is_listening(*port)).then_some(()));
    let made = send("POST", &format!("http://127.0.0.1:{}/buckets/media/", ports[2].1), &[], b"");
    assert!(made.status < 300, "{}", made.text());
    (server, format!("http://127.0.0.1:{}", ports[3].1))
}

fn has_seaweedfs() -> bool {
    let is_there = Command::new("weed").arg("version").output().is_ok();
    if !is_there {
        assert!(std::env::var_os("REQUIRE_SEAWEEDFS").is_none(), "SeaweedFS (weed) is not on PATH");
        eprintln!("skipped: SeaweedFS (weed) is not on PATH");
    }
    is_there
}

#[test]
fn an_upload_is_listed_converted_and_played_by_any_node_through_s3() {
    if !has_seaweedfs() {
        return;
    }
    let (dir, postgres) = (tempfile::tempdir().unwrap(), Postgres::start());
    let (_server, endpoint) = seaweedfs(dir.path());
    let [taker, player] = ["here", "there"].map(|name| {
        Service::start_in(
            &bucket_at(&endpoint),
            &["--database-url", &postgres.url, "--node-id", name, "--region", name],
        )
    });
    let made = dir.path().join("clip.mp4");
    assert!(ffmpeg("-f lavfi -i testsrc2=s=160x90 -t 2 -c:v libx264").arg(&made).status().unwrap().success());
    let bytes = std::fs::read(made).unwrap();
    assert_eq!(taker.send_as(TOKEN, "PUT", "/v1/media/shows/a%20b.mp4", &bytes).status, 201);
    drop(taker);

    assert_eq!(player.items("/v1/media")[0]["duration_seconds"], 2.0);
    assert_eq!(player.send("GET", "/v1/media/shows/a%20b.mp4?part=content", Value::Null).body, bytes);
    let format = json!({"width": 128, "height": 72, "frame_rate": 10});
    player.call("POST", "/v1/conversions", json!({"id": "c", "path": "shows/a b.mp4", "format": format}));
    player.until("the conversion", "/v1/conversions/c", |conversion| conversion["state"] == "done");
    let source = json!({"kind": "playlist", "items": [{"folder": "shows"}, "converted/shows/a b.mp4"]});
    let task = player.create(json!({"source": source, "recording": {}, "region": "there"}));
    assert!(player.reach(&task, "ended")["billable_seconds"].as_f64() > Some(3.5));
    assert_eq!(player.items("/v1/events?type=playlist.item_skipped"), [] as [Value; 0]);
    player.call("DELETE", "/v1/media/shows/a%20b.mp4", Value::Null);
    assert_eq!(player.items("/v1/media").len(), 1);
    drop(player);

    let copy = Service::start_in(&bucket_at(&endpoint), &["--hold"]);
    assert_eq!(copy.send_as(TOKEN, "PUT", "/v1/media/a.mp4", &bytes).status, 409);
}

#[test]
fn a_recording_is_served_by_any_node_through_s3() {
    if !has_seaweedfs() {
        return;
    }
    let (dir, postgres) = (tempfile::tempdir().unwrap(), Postgres::start());
    let (_server, endpoint) = seaweedfs(dir.path());
    let variables = bucket_at(&endpoint);
    let [recorder, other] = ["here", "there"].map(|name| {
        Service::start_in(&variables, &["--database-url", &postgres.url, "--node-id", name, "--region", name])
    });
    assert!(
        ffmpeg("-f lavfi -i testsrc2=s=160x90 -t 2 -c:v libx264")
            .arg(recorder.path("data/media/clip.mp4"))
            .status()
            .unwrap()
            .success()
    );
    let path =
        other.create(json!({"source": {"kind": "playlist", "items": ["clip.mp4"]}, "recording": {}, "region": "here"}));
    other.reach(&path, "ended");

    let listed = other.until("the upload", &format!("{path}/recordings"), |list| list["items"][0].is_object())["items"]
        [0]
    .clone();
    let url = listed["url"].as_str().unwrap();
    let whole = other.send("GET", url, Value::Null).body;
    assert_eq!((&whole[4..8], json!(whole.len())), (&b"ftyp"[..], listed["bytes"].clone()));
    let part = |range| {
        send(
            "GET",
            &format!("{}{url}", other.url),
            &[("authorization", &format!("Bearer {TOKEN}")), ("range", range)],
            b"",
        )
    };
    assert_eq!(
        (part("bytes=4-7").status, part("bytes=4-7").body, part("bytes=99999999-").status),
        (206, b"ftyp".to_vec(), 416)
    );
    other.call("DELETE", url, Value::Null);
    recorder.until("the recording to be gone", &format!("{path}/recordings"), |list| list["items"] == json!([]));
}
