//! Roles, tenants, quotas and the audit log.

use serde_json::{Value, json};

use crate::sim::{Site, columns, on_both_stores, task};

on_both_stores!(
    access_keys_and_imported_tasks_are_kept,
    tenants_keep_to_their_quota_and_to_public_addresses,
    changes_are_audited_and_tokens_can_be_revoked
);

/// The roles that may use a route, and whether a token that is limited to one account may.
fn rule(method: &str, path: &str) -> (&'static str, bool) {
    const ALL: &str = "admin operator billing viewer";
    match (method, path.split('/').nth(2).unwrap_or("metrics")) {
        (_, "tokens" | "access-keys" | "audit") => ("admin", true),
        ("GET", "nodes" | "metrics" | "issuer" | "repricings") => (ALL, false),
        ("GET", _) | (_, "estimate" | "m3u") => (ALL, true),
        (_, "tasks" | "probe" | "schedules" | "webhooks" | "destinations" | "rehearsal") => ("admin operator", true),
        ("POST", "accounts") if path == "/v1/accounts" => ("admin", false),
        (_, "media" | "conversions" | "task-imports") => ("admin operator", true),
        (_, "usage" | "plans" | "accounts" | "invoices" | "issuer" | "repricings") => ("admin billing", false),
        _ => ("admin", false),
    }
}

#[tokio::test]
async fn every_route_in_the_document_enforces_roles_and_accounts() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    for account in ["tenant", "victim"] {
        sim.post("/v1/accounts", json!({"id": account})).await;
    }
    sim.post("/v1/tasks", task("victim", json!({"account": "victim"}))).await;
    let template = task("template", json!({"id": null}));
    sim.post("/v1/schedules", json!({"id": "victim", "account": "victim", "cron": "0 0 1 6 *", "timezone": "UTC", "duration_minutes": 5, "task": template})).await;
    sim.post("/v1/destinations", json!({"id": "victim", "account": "victim", "url": "rtmp://victim.example/a/b"}))
        .await;
    sim.call("PUT", "/v1/plans/victim", json!("extends = \"standard\"")).await;
    let hook = sim.post("/v1/webhooks", json!({"url": "https://victim.example/", "account": "victim"})).await;
    let token = sim.post("/v1/tokens", json!({"role": "viewer", "account": "victim"})).await;
    let key = sim.post("/v1/access-keys", json!({"role": "viewer", "account": "victim"})).await;
    sim.go_to("2027-01-06 10:05").await;

    let mut callers = Vec::new();
    for role in ["admin", "operator", "billing", "viewer"] {
        for account in [None, Some("tenant")] {
            callers.push((role, account.is_some(), sim.token(role, account).await));
        }
    }
    let mut walked = 0;
    for (template, methods) in sim.get("/openapi.json").await["paths"].as_object().unwrap() {
        for (method, _) in
            methods.as_object().unwrap().iter().filter(|(_, operation)| operation["security"] != json!([]))
        {
            let method = method.to_uppercase();
            let path_with = |id: &str| {
                let value = |part| match part {
                    "{day}" => "2027-01-06",
                    "{month}" => "2027-01",
                    "{event_id}" | "{number}" => "1",
                    _ if part.starts_with('{') => id,
                    _ => part,
                };
                let query = if template.ends_with("/costs") {
                    "?from=2027-01-06&label=a"
                } else if method == "GET" && (template.ends_with("/usage") || template.ends_with("/comparison")) {
                    "?from=2027-01-06"
                } else {
                    ""
                };
                template.split('/').map(value).collect::<Vec<_>>().join("/") + query
            };
            let victims_id = [("/v1/webhooks", &hook), ("/v1/tokens", &token), ("/v1/access-keys", &key)]
                .iter()
                .find(|(start, _)| template.starts_with(start))
                .map_or("victim", |(_, made)| made["id"].as_str().unwrap());
            let (roles, tenants_may) = rule(&method, template);
            assert_eq!(
                sim.send_as("wrong", &method, &path_with("none"), json!({})).await.status,
                401,
                "{method} {template}"
            );
            for (role, is_tenant, token) in &callers {
                let reply = sim
                    .send_as(token, &method, &path_with(if *is_tenant { victims_id } else { "none" }), json!({}))
                    .await;
                let context = format!("{method} {template} as {role} (tenant: {is_tenant}) gave {}", reply.text());
                assert_eq!(reply.status != 403, roles.contains(role) && (tenants_may || !is_tenant), "{context}");
                if *is_tenant && reply.status != 403 {
                    let names_something = ["{id}", "{name}", "{number}"].iter().any(|part| template.contains(part));
                    // The path of a library's file is the tenant's own to choose.
                    if template.starts_with("/v1/media/") {
                        let others = format!("{}?account=victim", path_with("a.mp4"));
                        assert_eq!(sim.send_as(token, &method, &others, json!({})).await.status, 403, "{context}");
                        continue;
                    }
                    assert!(
                        if names_something { reply.status == 404 } else { !reply.text().contains("victim") },
                        "{context}"
                    );
                }
            }
            walked += 1;
        }
    }
    assert!(walked > 50, "{walked}");
    assert_eq!(sim.state("victim").await, "running");
}

async fn tenants_keep_to_their_quota_and_to_public_addresses(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/accounts", json!({"id": "tenant", "quota": {"tasks": 1}})).await;
    let token = sim.token("admin", Some("tenant")).await;
    let status = async |path: &str, body: Value| sim.send_as(&token, "POST", path, body).await.status;
    let local = task("local", json!({"source": {"url": "http://127.1:9/s.flv"}}));
    assert_eq!(status("/v1/tasks", local.clone()).await, 422);
    assert_eq!(status("/v1/webhooks", json!({"url": "http://[::1]:9/"})).await, 422);
    assert_eq!(status("/v1/tasks", task("theirs", json!({"account": "default"}))).await, 403);
    assert_eq!(sim.send_as(&token, "POST", "/v1/tokens", json!({"role": "admin"})).await.json()["account"], "tenant");
    sim.call("PATCH", "/v1/accounts/tenant", json!({"allow_private_networks": true})).await;
    assert_eq!([status("/v1/tasks", local).await, status("/v1/tasks", task("second", json!({}))).await], [201, 403]);
}

async fn changes_are_audited_and_tokens_can_be_revoked(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let issued = sim.post("/v1/tokens", json!({"role": "operator"})).await;
    let (id, token) = (issued["id"].as_str().unwrap(), issued["token"].as_str().unwrap());
    sim.send_as(token, "POST", "/v1/tasks", task("show", json!({}))).await;
    sim.call("DELETE", &format!("/v1/tokens/{id}"), Value::Null).await;
    assert_eq!(sim.send_as(token, "GET", "/v1/tasks", Value::Null).await.status, 401);
    let log = columns(&sim.get("/v1/audit").await["items"], &["token", "method", "created", "fields"]);
    assert_eq!((log.len(), &log[1]), (3, &format!(r#"{id} POST /v1/tasks/show ["id","source","targets"]"#)));
    assert!(!sim.get("/v1/tokens").await.to_string().contains(token));
}

#[test]
fn the_last_admin_token_cannot_be_revoked() {
    let service = crate::support::Service::start_in(&[("RELAYMETER_ADMIN_TOKEN", "")], &[]);
    let first = std::fs::read_to_string(service.path("data/admin-token")).unwrap();
    let send = |method: &str, path: &str, body: &str| service.send_as(first.trim(), method, path, body.as_bytes());
    let own = format!("/v1/tokens/{}", send("GET", "/v1/me", "").json()["id"].as_str().unwrap());
    send("POST", "/v1/tokens", r#"{"role": "admin", "account": "default"}"#);
    assert_eq!(send("DELETE", &own, "").status, 409);
    send("POST", "/v1/tokens", r#"{"role": "admin"}"#);
    assert_eq!(send("DELETE", &own, "").status, 204);
}

#[tokio::test]
async fn a_change_is_stored_with_its_audit_entry_or_not_at_all() {
    let site = Site::sqlite();
    let sim = site.boot("2027-01-06 10:00").await;
    site.sql("CREATE TRIGGER crash BEFORE INSERT ON audit BEGIN SELECT RAISE(ABORT, 'crashed'); END").await;
    let changes = [
        ("/v1/tasks", task("show", json!({})), "/v1/tasks"),
        ("/v1/tokens", json!({"role": "admin"}), "/v1/tokens"),
        ("/v1/webhooks", json!({"url": "https://hooks.example/"}), "/v1/webhooks"),
        ("/v1/accounts/default/topups", json!({"id": "a", "amount": "5"}), "/v1/accounts/default/topups"),
    ];
    for (path, body, list) in &changes {
        assert_eq!(sim.send("POST", path, body.clone()).await.status, 503, "{path}");
        assert_eq!(sim.get(list).await["items"], json!([]), "{path}");
    }
    site.sql("DROP TRIGGER crash").await;
    for (path, body, _) in changes {
        let reply = sim.send("POST", path, body).await;
        let newest = sim.get("/v1/audit").await["items"][0].clone();
        assert_eq!([&newest["path"], &newest["created"]], [path, reply.headers["location"].to_str().unwrap()]);
    }
    assert_eq!(sim.get("/v1/audit").await["items"].as_array().unwrap().len(), 4);
}

async fn access_keys_and_imported_tasks_are_kept(site: &Site) {
    let sim = site.boot("2027-01-06 10:00").await;
    let key = sim.post("/v1/access-keys", json!({"role": "viewer"})).await;
    let (id, secret) = (key["id"].as_str().unwrap(), key["secret"].as_str().unwrap());
    assert!(!site.select("SELECT sealed_secret FROM access_keys").await.contains(secret));
    let info = json!({
        "SourceType": "live", "SourceUrls": ["rtmp://origin.example/live/in"], "DstUrl": "rtmp://out.example/live/key",
        "StartTime": "2027-01-06T09:00:00Z", "EndTime": "2027-01-06T11:00:00Z", "CallbackURL": "http://127.0.0.1:9/",
    });
    sim.post("/v1/task-imports", json!({"TaskList": [{"TaskId": "moved", "TaskStatus": 3, "TaskInfo": info}]})).await;
    sim.round().await;
    assert_eq!(sim.state("moved").await, "paused");

    // Signed by hand, since an SDK would go by the real clock.
    let hash = |text: &str| hex::encode(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()));
    let mut headers = vec![
        ("host", "relay.example"),
        ("x-acs-action", "DescribeLivePullToPushList"),
        ("x-acs-date", "2027-01-06T10:00:00Z"),
        ("x-acs-signature-nonce", "1"),
        ("x-acs-version", "2016-11-01"),
    ];
    let names = Vec::from_iter(headers.iter().map(|(name, _)| *name)).join(";");
    let lines = String::from_iter(headers.iter().map(|(name, value)| format!("{name}:{value}\n")));
    let text = format!("ACS3-HMAC-SHA256\n{}", hash(&format!("GET\n/\n\n{lines}\n{names}\n{}", hash(""))));
    let signature =
        ring::hmac::sign(&ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_bytes()), text.as_bytes());
    let authorization =
        format!("ACS3-HMAC-SHA256 Credential={id},SignedHeaders={names},Signature={}", hex::encode(signature));
    headers.push(("authorization", &authorization));
    assert_eq!(sim.send_with("GET", "/", &headers, Vec::new()).await.json()["Total"], 1);
    sim.call("DELETE", &format!("/v1/access-keys/{id}"), Value::Null).await;
    assert_eq!(sim.send_with("GET", "/", &headers, Vec::new()).await.json()["Code"], "InvalidAccessKeyId.NotFound");
    assert!(sim.get("/v1/access-keys").await["items"][0]["revoked_at"].is_string());

    // Nothing listens at its callback, which is tried four times and then given up.
    sim.go_to("2027-01-06 11:00").await;
    for time in ["11:01", "11:03", "11:10", "11:20"] {
        assert_eq!(site.select("SELECT task FROM callbacks").await, "moved");
        sim.go_to(&format!("2027-01-06 {time}")).await;
        sim.node.send_due_callbacks("moved").await.unwrap();
    }
    assert_eq!(site.select("SELECT CAST(COUNT(*) AS TEXT) FROM callbacks").await, "0");
}
