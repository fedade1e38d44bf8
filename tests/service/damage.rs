//! Rows that are damaged, or that a newer release wrote, hurt only themselves.

use relaymeter::config::Config;
use serde_json::{Value, json};

use crate::sim::{Sim, Site, at, columns, on_both_stores, task};

on_both_stores!(
    a_damaged_task_alone_fails_and_can_still_be_stopped_and_deleted,
    an_unreadable_request_takes_its_task_off_air_and_no_other,
    a_task_from_a_newer_release_waits_unbilled_and_keeps_its_fields,
    an_unreadable_account_holds_up_only_its_own_tasks,
    an_accounts_unknown_fields_survive_an_edit,
    unreadable_webhooks_events_and_tokens_leave_their_lists_working,
    a_store_with_later_additions_opens,
    an_unreadable_plan_stops_neither_the_start_nor_other_accounts,
);

async fn reason(sim: &Sim, task: &str) -> String {
    sim.get(&format!("/v1/tasks/{task}")).await["reason"].as_str().unwrap_or_default().to_owned()
}

async fn a_damaged_task_alone_fails_and_can_still_be_stopped_and_deleted(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let damage = [("sealed_spec", "spec"), ("media_status", "media_status"), ("state", "state")];
    for id in ["sealed_spec", "media_status", "state", "sound"] {
        sim.post("/v1/tasks", task(id, json!({"start_at": "2027-01-06T11:00:00Z"}))).await;
    }
    for (column, _) in damage {
        site.sql(&format!("UPDATE tasks SET {column} = 'damaged' WHERE id = '{column}'")).await;
    }
    assert_eq!(sim.get("/v1/tasks").await["items"].as_array().unwrap().len(), 4);
    sim.go_to("2027-01-06 11:00").await;
    sim.go_to("2027-01-06 11:01").await;
    assert_eq!(
        columns(&sim.get("/v1/tasks").await["items"], &["id", "state", "billable_seconds"]),
        ["sound running 60.0", "state failed 0.0", "media_status failed 0.0", "sealed_spec failed 0.0"]
    );
    for (id, named) in damage {
        assert!(reason(&sim, id).await.contains(named), "{}", reason(&sim, id).await);
        sim.get(&format!("/v1/tasks/{id}/timeline")).await;
    }
    // A status is made afresh, so that task can go on. A spec cannot be.
    sim.act("media_status", "resume").await;
    assert_eq!(sim.state("media_status").await, "running");
    assert_eq!(sim.send("POST", "/v1/tasks/sealed_spec/resume", Value::Null).await.status, 409);
    for (id, _) in damage {
        assert_eq!(sim.act(id, "stop").await["state"], "ended");
        sim.call("DELETE", &format!("/v1/tasks/{id}"), Value::Null).await;
    }
    assert_eq!(columns(&sim.get("/v1/tasks").await["items"], &["id"]), ["sound"]);
}

async fn an_unreadable_request_takes_its_task_off_air_and_no_other(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    for id in ["asked", "other"] {
        sim.post("/v1/tasks", task(id, json!({}))).await;
    }
    sim.go_to("2027-01-06 10:01").await;
    site.sql("UPDATE tasks SET commands_issued = 1 WHERE id = 'asked'; INSERT INTO commands VALUES ('asked', 1, '{')")
        .await;
    sim.round().await;
    sim.go_to("2027-01-06 10:05").await;
    assert_eq!(
        columns(&sim.get("/v1/tasks").await["items"], &["id", "state", "billable_seconds"]),
        ["other running 300.0", "asked failed 60.0"]
    );
    assert_eq!(
        columns(&sim.bill("default", "2027-01-06").await["lines"], &["task", "quantity"]),
        ["asked 1", "other 5"]
    );
    assert!(reason(&sim, "asked").await.contains("request") && sim.media.connection("asked").is_none());
    sim.act("asked", "resume").await;
    assert_eq!(sim.state("asked").await, "running");
}

/// Stores the spec with a field that this release does not know, and returns it as it was and as it is.
async fn add_unknown_field(site: &Site, sim: &Sim, id: &str) -> [String; 2] {
    let known = site.select(&format!("SELECT sealed_spec FROM tasks WHERE id = '{id}'")).await;
    let mut spec: Value = sim.node.vault.open(id, &known).unwrap();
    spec["targets"][0]["delay_seconds"] = json!(30);
    let newer = sim.node.vault.seal(id, &spec);
    site.sql(&format!("UPDATE tasks SET sealed_spec = '{newer}' WHERE id = '{id}'")).await;
    [known, newer]
}

async fn a_task_from_a_newer_release_waits_unbilled_and_keeps_its_fields(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("coming", json!({"start_at": "2027-01-06T10:01:00Z"}))).await;
    sim.post("/v1/tasks", task("live", json!({"end_at": "2027-01-06T10:30:00Z"}))).await;
    let [known, newer] = add_unknown_field(site, &sim, "coming").await;
    site.sql(r#"UPDATE tasks SET media_status = '{"viewers": 3, "on_air": "cue"}' WHERE id = 'coming'"#).await;
    sim.go_to("2027-01-06 10:02").await;
    add_unknown_field(site, &sim, "live").await;
    sim.node.tasks().request("live", &relaymeter::store::tasks::Request::Reload).await.unwrap();
    sim.round().await;
    sim.go_to("2027-01-06 10:10").await;
    let shown = ["id", "state", "billable_seconds", "targets/0/name"];
    assert_eq!(
        columns(&sim.get("/v1/tasks").await["items"], &shown),
        ["live interrupted 120.0 out", "coming scheduled 0.0 out"]
    );
    for id in ["live", "coming"] {
        let why = reason(&sim, id).await;
        assert!(why.starts_with("waiting_for_node: ") && why.contains("targets[0].delay_seconds"), "{why}");
        assert_eq!(sim.media.connection(id), None);
    }
    assert_eq!(sim.send("PATCH", "/v1/tasks/coming", json!({"name": "Edited"})).await.status, 409);
    assert_eq!(sim.act("coming", "pause").await["state"], "paused");
    assert_eq!(site.select("SELECT sealed_spec FROM tasks WHERE id = 'coming'").await, newer);

    site.sql(&format!("UPDATE tasks SET sealed_spec = '{known}' WHERE id = 'coming'")).await;
    sim.act("coming", "resume").await;
    sim.go_to("2027-01-06 10:31").await;
    assert_eq!([sim.state("coming").await, sim.state("live").await], ["running", "ended"]);
}

async fn an_unreadable_account_holds_up_only_its_own_tasks(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "acme"})).await;
    for account in ["acme", "default"] {
        sim.post("/v1/tasks", task(account, json!({"account": account, "start_at": "2027-01-06T11:00:00Z"}))).await;
    }
    drop(sim);
    site.sql("UPDATE accounts SET settings = 'damaged' WHERE id = 'acme'").await;
    let sim = site.boot("2027-01-06 11:00").await;
    sim.round().await;
    assert_eq!([sim.state("acme").await, sim.state("default").await], ["scheduled", "running"]);
    assert!(reason(&sim, "acme").await.contains("account \"acme\" cannot be read"));
    let accounts = sim.get("/v1/accounts").await;
    assert_eq!(
        [columns(&accounts["items"], &["id"]), columns(&accounts["unreadable"], &["id"])],
        [["default"], ["acme"]]
    );
    assert!(sim.send("GET", "/v1/accounts/acme", Value::Null).await.text().contains("settings"));
    sim.clock.advance_to(at("2027-01-07 00:01"));
    sim.round().await;
    let _ = sim.node.books().keep().await;
    assert_eq!(sim.bill("default", "2027-01-06").await["status"], "closed");

    site.sql("UPDATE accounts SET settings = '{}' WHERE id = 'acme'").await;
    sim.go_to("2027-01-07 00:02").await;
    assert_eq!(sim.state("acme").await, "running");
}

async fn an_accounts_unknown_fields_survive_an_edit(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    site.sql(r#"UPDATE accounts SET settings = '{"tax": "DE1", "quota": {"tasks": 2, "viewers": 9}}'"#).await;
    let edited = sim.call("PATCH", "/v1/accounts/default", json!({"quota": {"tasks": 3}})).await;
    assert_eq!(edited["quota"]["tasks"], 3);
    let stored: Value = site.select("SELECT settings FROM accounts").await.parse().unwrap();
    assert_eq!(json!([stored["tax"], stored["quota"]["viewers"], stored["quota"]["tasks"]]), json!(["DE1", 9, 3]));
    assert_eq!(sim.send("PATCH", "/v1/accounts/default", json!({"tax": "FR1"})).await.status, 422);
}

async fn unreadable_webhooks_events_and_tokens_leave_their_lists_working(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let hook = sim.post("/v1/webhooks", json!({"url": "https://hooks.example/"})).await;
    let (id, token) = (hook["id"].as_str().unwrap(), sim.token("admin", None).await);
    sim.post("/v1/tasks", task("show", json!({}))).await;
    site.sql(
        "UPDATE webhooks SET sealed_endpoint = 'damaged'; UPDATE events SET data = '{' WHERE id = 1;
         UPDATE audit SET entry = '{' WHERE id = 1; UPDATE tokens SET role = 'auditor'",
    )
    .await;
    let events = sim.get("/v1/events?after=0").await["items"].clone();
    assert!(events[0]["data"]["unreadable"].is_string() && events[1]["data"]["state"] == "running", "{events}");
    assert!(sim.get("/v1/webhooks").await["items"][0]["error"].as_str().unwrap().contains("cannot be decrypted"));
    sim.node.webhooks().send_due_events(id).await.unwrap();
    assert_eq!(columns(&sim.get(&format!("/v1/webhooks/{id}/deliveries")).await["items"], &["attempts"]), ["1", "1"]);
    sim.call("DELETE", &format!("/v1/webhooks/{id}"), Value::Null).await;
    assert_eq!(columns(&sim.get("/v1/audit").await["items"], &["id"]), ["4", "3", "2"]);
    assert_eq!(sim.get("/v1/tokens").await["items"], json!([]));
    assert_eq!(sim.send_as(&token, "GET", "/v1/me", Value::Null).await.status, 401);
}

async fn an_unreadable_plan_stops_neither_the_start_nor_other_accounts(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.call("PUT", "/v1/plans/own", json!("extends = \"standard\"")).await;
    sim.post("/v1/accounts", json!({"id": "acme", "plan": "own"})).await;
    drop(sim);
    site.sql("UPDATE plans SET toml = 'discounts = 1'").await;
    let sim = site.boot("2027-01-06 11:00").await;
    sim.post("/v1/tasks", task("show", json!({}))).await;
    assert_eq!(sim.state("show").await, "running");
    let bill = "/v1/accounts/acme/bills/2027-01-06";
    assert!(sim.send("GET", bill, Value::Null).await.status >= 400);
    sim.call("PUT", "/v1/plans/own", json!("extends = \"standard\"")).await;
    sim.get(bill).await;
}

async fn a_store_with_later_additions_opens(site: &Site) {
    use relaymeter::store::{Store, Use};
    let url = match &site.postgres {
        Some(postgres) => postgres.url.clone(),
        None => Config { data_dir: site.dir.path().to_owned(), ..Config::default() }.database_url().expose().to_owned(),
    };
    let open = async || {
        let store = Store::open(&url, Use::Serve).await.map_err(|error| format!("{error:#}"))?;
        store.close().await;
        Ok::<_, String>(())
    };
    open().await.unwrap();
    site.sql(
        "ALTER TABLE tasks ADD COLUMN priority BIGINT;
         INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time)
         SELECT 900, 'later', success, checksum, 0 FROM _sqlx_migrations WHERE version = 1",
    )
    .await;
    open().await.unwrap();
    site.sql("INSERT INTO settings VALUES ('needs_migration', '900')").await;
    assert!(open().await.unwrap_err().contains("newer release"));
}
