//! The task routes' contract.

use serde_json::{Value, json};

use crate::sim::{Site, columns, on_both_stores, task};
use crate::support::TOKEN;

on_both_stores!(
    ids_are_used_once,
    tasks_cannot_share_a_target,
    lists_filter_and_page,
    edits_keep_secrets_and_honour_versions
);

#[tokio::test]
async fn bad_input_is_refused_with_its_cause_and_nothing_is_stored() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    for (body, status, cause) in [
        (json!("{\"source\": "), 400, "malformed JSON: EOF while parsing a value at line 1"),
        (json!("[]"), 422, "must be a JSON object"),
        (json!(" ".repeat(2 << 20)), 413, "limit of 1 MiB"),
        (task("a", json!({"retrie": {}})), 422, "retrie: is not a known field"),
        (
            task("a", json!({"source": {"url": "gopher://origin.example/x"}})),
            422,
            "source.url: has no supported scheme; use one of rtmp://",
        ),
        (
            task("a", json!({"start_at": "2028-01-02T00:00:00Z", "end_at": "2028-01-01T00:00:00Z"})),
            422,
            "end_at: must be after start_at",
        ),
        (task("a", json!({"end_at": "2027-01-06T09:00:00Z"})), 422, "end_at: has already passed"),
        (task("a", json!({"account": "nobody"})), 422, "account: there is no account"),
        (task("../a", json!({})), 422, "id: must be 1 to 64 letters"),
        (task("a", json!({"source": {"kind": "ingest", "url": null, "key": "k".repeat(20)}})), 422, "--ingest-listen"),
    ] {
        let reply = sim.send("POST", "/v1/tasks", body).await;
        assert!(reply.status == status && reply.text().contains(cause), "{}", reply.text());
        assert_eq!(reply.headers["content-type"], "application/problem+json");
    }
    assert_eq!(sim.send("GET", "/v1/tasks?stat=running", Value::Null).await.status, 422);
    assert_eq!(sim.get("/v1/tasks").await, json!({"items": [], "next": null}));
}

async fn ids_are_used_once(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let create = async |more| sim.send("POST", "/v1/tasks", task("show", more)).await.status;
    assert_eq!(
        [create(json!({})).await, create(json!({})).await, create(json!({"name": "other"})).await],
        [201, 200, 409]
    );
    sim.go_to("2027-01-06 10:05").await;
    assert_eq!(sim.send("DELETE", "/v1/tasks/show", Value::Null).await.status, 204);
    assert_eq!((sim.send("GET", "/v1/tasks/show", Value::Null).await.status, create(json!({})).await), (404, 409));
    assert_eq!(
        columns(&sim.get("/v1/tasks/show/timeline").await["items"], &["state", "reason"]),
        ["running null", "ended stopped"]
    );
    assert_eq!(sim.bill("default", "2027-01-06").await["total"], "0.0015");
}

async fn tasks_cannot_share_a_target(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let same = json!([{"url": "rtmp://OUT.example:1935/live/key-of-first"}]);
    sim.post("/v1/tasks", task("first", json!({"end_at": "2027-01-06T11:00:00Z"}))).await;
    sim.post("/v1/tasks", task("later", json!({"targets": same, "start_at": "2027-01-06T11:00:00Z"}))).await;
    let second = task("second", json!({"targets": same, "end_at": "2027-01-06T10:30:00Z"}));
    let refused = sim.send("POST", "/v1/tasks", second.clone()).await;
    assert!(refused.status == 409 && refused.text().contains(r#"task \"first\""#), "{}", refused.text());
    for _ in 0..2 {
        assert_eq!(sim.act("first", "pause").await["state"], "paused");
    }
    sim.post("/v1/tasks", second).await;
    assert_eq!(sim.send("POST", "/v1/tasks/first/resume", Value::Null).await.status, 409);
}

async fn lists_filter_and_page(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    for (id, name, team) in [("a", "100% News", "news"), ("b", "1000 Goals", "sport"), ("c", "Ünïcode'; --", "news")]
    {
        sim.post("/v1/tasks", task(id, json!({"name": name, "labels": {"team": team}}))).await;
    }
    sim.act("c", "pause").await;
    let first_page = sim.get("/v1/tasks?limit=2").await;
    let rest = format!("limit=2&cursor={}", first_page["next"].as_str().unwrap());
    let found = async |query: &str| columns(&sim.get(&format!("/v1/tasks?{query}")).await["items"], &["id"]).concat();
    for (query, ids) in [
        ("limit=2", "cb"),
        (&rest, "a"),
        ("q=100%25", "a"),
        ("q=%C3%BCn", "c"),
        ("q=%00", ""),
        ("q=abc%00", ""),
        ("q=%C3%9CN%C3%8FCODE%27%3B", "c"),
        ("q=%22%20OR%20%22", ""),
        ("q=m%3Dnews&state=running", "a"),
        ("q=100", "ba"),
        ("label=team=news&state=running", "a"),
        ("label=team", "cba"),
        ("degraded=true", ""),
    ] {
        assert_eq!(found(query).await, ids, "{query}");
    }
    assert_eq!(sim.send("PATCH", "/v1/tasks/b", json!({"name": "Late Fouls"})).await.status, 200);
    assert_eq!([found("q=goals").await, found("q=fouls").await], ["", "b"]);
}

async fn edits_keep_secrets_and_honour_versions(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post(
        "/v1/tasks",
        task("show", json!({"source": {"url": "https://ann:hunter22@origin.example/s.flv?token=hunter22"}})),
    )
    .await;
    let read = sim.get("/v1/tasks/show").await;
    assert!(!read.to_string().contains("hunter22") && !read.to_string().contains("key-of"), "{read}");
    assert_eq!(sim.call("PATCH", "/v1/tasks/show", read).await["version"], 1);

    let headers = [("authorization", &*format!("Bearer {TOKEN}")), ("if-match", "\"1\"")];
    let shorten = async || {
        sim.send_with("PATCH", "/v1/tasks/show", &headers, br#"{"end_at": "2027-01-06T10:30:00Z"}"#.into()).await.status
    };
    assert_eq!([shorten().await, shorten().await], [200, 412]);
    sim.post(
        "/v1/tasks/show/targets",
        json!({"name": "spare", "url": "rtmp://spare.example/live/k", "enabled": false}),
    )
    .await;
    assert_eq!(
        sim.send("DELETE", "/v1/tasks/show/targets/out", Value::Null).await.status,
        422,
        "the last output may not go"
    );
    sim.call("PATCH", "/v1/tasks/show/targets/spare", json!({"enabled": true})).await;
    let left = sim.call("DELETE", "/v1/tasks/show/targets/out", Value::Null).await;
    assert_eq!(columns(&left["targets"], &["name", "key", "party"]), ["spare **** third"]);

    let stored = sim.node.tasks().find("show").await.unwrap().unwrap();
    assert!(!format!("{stored:?}").contains("hunter22"));
    assert_eq!(
        relaymeter::secret::reveal(&sim.node.tasks().spec_of(&stored).unwrap()).to_string().matches("hunter22").count(),
        2
    );
    sim.go_to("2027-01-06 11:00").await;
    assert_eq!(sim.get("/v1/tasks/show").await["billable_seconds"], 1800.0);
    assert_eq!(sim.send("POST", "/v1/tasks/show/restart", Value::Null).await.status, 409);
}

#[tokio::test]
async fn every_schema_that_the_document_refers_to_is_in_it() {
    let site = Site::sqlite();
    let document = site.boot("2027-01-06 10:00").await.get("/openapi.json").await;
    let text = document.to_string();
    let references: Vec<_> = text.split("\"$ref\":\"#").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(references.len() > 100);
    assert_eq!(references.into_iter().find(|pointer| document.pointer(pointer).is_none()), None);
}

#[tokio::test]
async fn the_document_describes_a_task_as_it_is_sent_and_returned() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let schemas = sim.get("/openapi.json").await["components"]["schemas"].take();
    let reply = sim.post("/v1/tasks", schemas["TaskRequest"]["example"].clone()).await;
    let live = &schemas["Source"]["oneOf"][0];
    for (schema, value) in
        [(&schemas["Task"], &reply), (&schemas["TargetView"], &reply["targets"][0]), (live, &reply["source"])]
    {
        assert_eq!(value.as_object().unwrap().keys().find(|name| schema["properties"].get(name).is_none()), None);
        assert_eq!(
            schema["required"].as_array().unwrap().iter().find(|name| value.get(name.as_str().unwrap()).is_none()),
            None
        );
    }
    assert!(schemas["State"]["enum"].as_array().unwrap().contains(&reply["state"]), "{}", schemas["State"]);
}

#[tokio::test]
async fn a_retry_policy_that_is_removed_becomes_the_plans() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let plan = "extends = \"standard\"\n[retry]\nattempts = 7\ninterval_seconds = 5";
    sim.call("PUT", "/v1/plans/patient", json!(plan)).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "patient"})).await;
    sim.post("/v1/tasks", task("show", json!({"account": "acme", "retry": {"attempts": 1}}))).await;
    let edited = sim.call("PATCH", "/v1/tasks/show", json!({"retry": null})).await;
    assert_eq!(edited["retry"], json!({"attempts": 7, "interval_seconds": 5}));
}

#[tokio::test]
async fn a_plans_retry_switches_hold_unless_the_task_sets_them() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    let plan = "extends = \"standard\"\n[retry]\neager = true\nkeep_trying = true";
    sim.call("PUT", "/v1/plans/keen", json!(plan)).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "keen"})).await;
    let own = json!({"account": "acme", "retry": {"attempts": 1, "keep_trying": false}});
    let created = sim.post("/v1/tasks", task("show", own)).await;
    assert_eq!(created["retry"], json!({"attempts": 1, "interval_seconds": 60, "eager": true, "keep_trying": false}));
}
