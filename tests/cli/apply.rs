//! Files of tasks.

use serde_json::{Value, json};

use crate::support::Service;
use crate::{fails, json_of, ok};

const SHEET: &str = "Season plan;;;;;;\r\n\r\nID;Name;Source;Target.Twitch;Key.Twitch;Start;Duration;Label.Team\r\n\
    one;Größe;rtmp://in.example/live/a;rtmp://out.example/app;key-1;14.03.2099 15:00;1,5h;red\r\n\
    two;=1+1;rtmp://in.example/live/a;rtmp://out.example/app;key-1;21.03.2099 15:00;2h;\r\n";

fn actions(service: &Service, options: &str) -> Vec<Value> {
    let reply = json_of(service, &format!("apply {options}"));
    reply["items"].as_array().unwrap().iter().map(|item| item["action"].clone()).collect()
}

#[test]
fn a_sheet_creates_and_then_updates_only_what_changed() {
    let service = Service::start();
    let save = |text: &str| {
        let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(service.path("tasks.csv"), utf16).unwrap();
    };
    let (apply, dry_run) = ("tasks.csv --timezone Europe/Berlin", "tasks.csv --timezone Europe/Berlin --dry-run");
    save(SHEET);
    assert_eq!(actions(&service, dry_run), ["create", "create"]);
    assert!(service.items("/v1/tasks").is_empty());
    assert_eq!(actions(&service, apply), ["create", "create"]);
    let one = service.get("/v1/tasks/one");
    assert_eq!([&one["name"], &one["end_at"], &one["labels"]["team"]], ["Größe", "2099-03-14T15:30:00Z", "red"]);
    assert_eq!([actions(&service, dry_run), actions(&service, apply)], [["keep", "keep"]; 2]);
    let viewer = ok(&service, "token create --role viewer");
    assert_eq!(actions(&service, &format!("{dry_run} --token {viewer}")), ["keep", "keep"]);

    save(&SHEET.replace(";red", ";").replace("key-1;21", "key-2;21"));
    assert_eq!([actions(&service, dry_run), actions(&service, apply)], [["update", "update"]; 2]);
    assert_eq!(service.get("/v1/tasks/one")["labels"], json!({}));

    save("sep=;\nid;source;record;attempts;start\nthree;rtmp://in.example/live/a;yes;5,0;2099-01-01 10:00\n");
    assert_eq!(actions(&service, apply), ["create"]);
    assert_eq!(service.get("/v1/tasks/three")["retry"]["attempts"], 5);

    ok(&service, "task delete three");
    fails(&service, &format!("apply {dry_run}"), 2, "id: was a deleted task's");
    save("id;source;target.a;attempts\nx;rtmp://in.example/a/b;ftp://x;1\ny;rtmp://in.example/a/b;rtmp://x/a/b;many\n");
    assert!(fails(&service, "apply tasks.csv", 2, "row 2, target.a: ").contains("row 3, attempts: "));
}

#[test]
fn a_dry_run_foresees_rivals_freed_keys_and_the_quota() {
    let service = Service::start();
    let outcomes = |rows: &[(&str, &str)], options: &str| {
        let rows = rows.iter().map(|(id, to)| format!("{id},rtmp://in.example/a/b,{to},2099-01-01T00:00Z\n"));
        std::fs::write(service.path("tasks.csv"), format!("id,source,target,start\n{}", rows.collect::<String>()))
            .unwrap();
        let reply: Value =
            serde_json::from_str(&crate::run(&service, &format!("apply tasks.csv --json {options}")).out).unwrap();
        reply["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item["action"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    ok(&service, "destination create site --to rtmp://o.example/a/saved");
    outcomes(&[("a", "rtmp://o.example/a/1"), ("b", "rtmp://o.example/a/2"), ("c", "destination:site")], "");
    outcomes(&[("d", "rtmp://o.example/a/4"), ("outsider", "rtmp://o.example/a/taken")], "");
    ok(&service, "account edit default --most-tasks 6");
    let file = [
        ("a", "rtmp://o.example/a/new"),
        ("b", "rtmp://o.example/a/1"),
        ("c", "destination:site"),
        ("d", "rtmp://o.example/a/taken"),
        ("e", "rtmp://o.example/a/5"),
        ("f", "rtmp://o.example/a/6"),
    ];
    let expected = ["update", "update", "keep", "failed", "create", "failed"];
    assert_eq!([outcomes(&file, "--dry-run"), outcomes(&file, "")], [expected; 2]);
}

#[test]
fn an_entry_is_the_whole_task() {
    let service = Service::start();
    let target = json!({"name": "a", "url": "rtmp://out.example/app", "key": "k"});
    let plain = json!({"id": "t", "start_at": "2099-01-01T00:00:00Z", "source": {"kind": "live", "url": "rtmp://in.example/a/b"}, "targets": [target]});
    let mut rich = plain.clone();
    rich["source"]["backup"] = json!({"kind": "image", "url": "slate.png"});
    rich["targets"][0]["transcode"] = json!({"height": 360});
    (rich["recording"], rich["retry"]) = (json!({}), json!({"attempts": 7}));
    let task = service.create(rich);
    std::fs::write(service.path("tasks.json"), json!([plain]).to_string()).unwrap();
    assert_eq!([actions(&service, "tasks.json"), actions(&service, "tasks.json --dry-run")], [["update"], ["keep"]]);
    let now = service.get(&task);
    assert!(
        [&now["source"]["backup"], &now["targets"][0]["transcode"], &now["recording"]]
            .iter()
            .all(|field| field.is_null()),
        "{now}"
    );
    assert_eq!(now["retry"]["attempts"], 7);
}

#[test]
fn every_problem_is_listed_with_its_row_and_nothing_changes() {
    let service = Service::start();
    let rows = [
        "id,source,target,start,account",
        "good,rtmp://in.example/a/b,rtmp://out.example/app/secret-1,2099-01-01T00:00Z,",
        "good,rtmp://in.example/a/b,rtmp://out.example/app/secret-2,2099-01-01T00:00Z,",
        "rival,rtmp://in.example/a/b,rtmp://out.example/app/secret-1,2099-01-01T00:00Z,",
        "scheme,gopher://in.example/a,rtmp://out.example/app/secret-3,2099-01-01T00:00Z,",
        "date,rtmp://in.example/a/b,rtmp://out.example/app/secret-4,01/02/2099,",
        "owner,rtmp://in.example/a/b,rtmp://out.example/app/secret-5,2099-01-01T00:00Z,nobody",
    ];
    std::fs::write(service.path("tasks.csv"), rows.join("\n")).unwrap();
    let errors = fails(&service, "apply tasks.csv", 2, "was not used");
    for place in ["row 3, id", "row 4, targets", "row 5, source: ", "row 6, start", "row 7, account"] {
        assert!(errors.contains(place) && !errors.contains("secret-"), "{errors}");
    }
    assert!(service.items("/v1/tasks").is_empty());
    std::fs::write(service.path("tasks.csv"), "id,sorce\na,b").unwrap();
    fails(&service, "apply tasks.csv", 2, "\"sorce\" is not known");

    ok(
        &service,
        "task create --id holder --source rtmp://in.example/a/b --target rtmp://out.example/app/secret-1 --start 2099-01-01T00:00Z",
    );
    std::fs::write(service.path("tasks.csv"), [rows[0], rows[3], rows[2]].join("\n")).unwrap();
    fails(&service, "apply tasks.csv", 4, "1 of the tasks");
    assert_eq!(service.items("/v1/tasks").len(), 2);
}

#[test]
fn a_damaged_or_oversized_file_is_refused_while_it_is_read() {
    let service = Service::start();
    let defaults = format!("[defaults]\nname = \"{}\"\n{}", "n".repeat(10_000), "[[tasks]]\n".repeat(5000));
    let files: [(&str, Vec<u8>, &str); 4] = [
        ("stray.json", b"[{\"name\": \"Z\xfcrich\"}]".into(), "0xFC at offset 12 (line 1, column 13) is not UTF-8"),
        ("long.csv", format!("id{}\n{},unnamed", ",".repeat(2000), "a\n".repeat(10_001)).into(), "at most 10000 tasks"),
        ("long.json", format!("[{}0]", "0,".repeat(10_000)).into(), "at most 10000 tasks"),
        ("defaults.toml", defaults.into(), "with the defaults in each task, the file is over 32 MiB"),
    ];
    for (name, content, words) in files {
        std::fs::write(service.path(name), content).unwrap();
        fails(&service, &format!("apply {name}"), 2, words);
    }
}
