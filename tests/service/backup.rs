//! What a backup holds, and what `doctor` finds missing from it.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::sim::task;
use crate::support::{Process, Service, wait_for};

fn write(service: &Service, path: &str) {
    fs::create_dir_all(service.path(path).parent().unwrap()).unwrap();
    fs::write(service.path(path), path).unwrap();
}

/// Whether it succeeded, and all that it printed.
fn back_up(service: &Service, arguments: &str) -> (bool, String) {
    let output = service.command().arg("backup").args(arguments.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn media_problems(service: &Service, data_dir: &str) -> Vec<String> {
    let listen = service.url.trim_start_matches("http://");
    let arguments = ["doctor", "--json", "--data-dir", data_dir];
    let output = service.command().env("RELAYMETER_LISTEN", listen).args(arguments).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let rows = report["items"].as_array().unwrap().iter();
    let rows = rows.filter(|row| row["check"] == "media files" && row["result"] == "problem");
    let problems: Vec<_> = rows.map(|row| row["detail"].as_str().unwrap().to_owned()).collect();
    assert_eq!(output.status.success(), problems.is_empty(), "{report:#}");
    problems
}

fn names_in(dir: &Path) -> Vec<String> {
    fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn doctor_names_the_files_that_a_backup_lacks_unless_it_includes_the_media() {
    let service = Service::start();
    service.call("POST", "/v1/accounts", json!({"id": "acme"}));
    let later = |id: &str, mut more: Value| {
        more["start_at"] = json!("2999-01-01T00:00:00Z");
        service.create(task(id, more))
    };
    let playlist = |items: &[&str]| json!({"kind": "playlist", "url": null, "items": items});
    later("list", json!({"source": playlist(&["a.mp4", "a.mp4", "http://127.0.0.1:9/b.mp4"])}));
    later("tenant", json!({"account": "acme", "source": playlist(&["a.mp4"])}));
    let transcode = json!({"height": 360, "bitrate_kbps": 500, "watermarks": [{"image": "art/logo.png", "x_percent": 5, "y_percent": 5, "width_percent": 20}]});
    let target = json!({"url": "rtmp://out.example/live", "key": "marked", "transcode": transcode});
    later("live", json!({"source": {"backup": {"kind": "image", "url": "art/slate.png"}}, "targets": [target]}));
    service.act(&later("ended", json!({"source": playlist(&["gone.mp4"])})), "stop");
    let template = task("leap", json!({"id": null, "source": playlist(&["a.mp4"])}));
    let leap = json!({"id": "leap", "cron": "0 0 29 2 *", "timezone": "UTC", "duration_minutes": 5, "task": template});
    service.call("POST", "/v1/schedules", leap);
    for file in ["a.mp4", "accounts/acme/a.mp4", "art/logo.png", "art/slate.png"] {
        write(&service, &format!("data/media/{file}"));
    }

    let (made, printed) = back_up(&service, "bare");
    assert!(made && printed.contains("--media adds them"), "{printed}");
    assert_eq!(
        media_problems(&service, "bare"),
        [
            "bare/media/a.mp4 is missing; needed by task list, schedule leap",
            "bare/media/art/logo.png is missing; needed by task live",
            "bare/media/art/slate.png is missing; needed by task live",
            "bare/media/accounts/acme/a.mp4 is missing; needed by task tenant",
        ]
    );
    assert!(back_up(&service, "--media whole").0);
    assert_eq!(media_problems(&service, "whole"), [""; 0]);
}

#[test]
fn a_backup_keeps_files_times_and_links() {
    let service = Service::start();
    for path in ["data/media/clips/a.mp4", "data/files/recordings/show/1.mp4", "data/files/snapshots/show/2.jpg", "far"]
    {
        write(&service, path);
    }
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    fs::File::open(service.path("data/files/recordings/show/1.mp4")).unwrap().set_modified(long_ago).unwrap();
    symlink(service.path("data/media/clips/a.mp4"), service.path("data/media/clips/latest.mp4")).unwrap();
    symlink("../../far", service.path("data/media/far.mp4")).unwrap();

    let (made, printed) = back_up(&service, "--media --recordings backups/monday");
    assert!(made && printed.contains("far.mp4 leads out of its folder"), "{printed}");
    let copy = service.path("backups/monday").canonicalize().unwrap();
    for path in ["media/clips/a.mp4", "files/recordings/show/1.mp4", "files/snapshots/show/2.jpg"] {
        assert_eq!(fs::read_to_string(copy.join(path)).unwrap(), format!("data/{path}"));
    }
    assert_eq!(copy.join("files/recordings/show/1.mp4").metadata().unwrap().modified().unwrap(), long_ago);
    assert_eq!(copy.join("media/clips/latest.mp4").canonicalize().unwrap(), copy.join("media/clips/a.mp4"));
    assert!(copy.join("media/far.mp4").is_symlink());
    assert_eq!(names_in(&service.path("backups")), ["monday"]);
}

#[test]
fn a_backup_that_fails_or_is_interrupted_leaves_nothing() {
    let service = Service::start();
    let (made, printed) = back_up(&service, "--media data/media/backup");
    assert!(!made && printed.contains("cannot be inside"), "{printed}");
    assert_eq!(names_in(&service.path("data/media")), [""; 0]);

    // Sparse, and long enough for the copy to be caught under way.
    fs::File::create(service.path("data/media/long.mp4")).unwrap().set_len(8 << 30).unwrap();
    let mut backup = Process::spawn(service.command().args(["backup", "--media", "backups/monday"]));
    let backups = service.path("backups");
    let is_copying = |name: &String| backups.join(name).join("media/long.mp4").exists();
    let draft = wait_for("the copy to begin", || names_in(&backups).into_iter().find(is_copying));
    backup.signal(Signal::TERM);
    assert!(draft != "monday" && !backup.wait().success());
    assert_eq!(names_in(&backups), [""; 0]);
}
