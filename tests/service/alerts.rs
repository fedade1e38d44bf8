//! Webhooks that reach a person, against a chat and a mail server on loopback.

use relaymeter::config::Config;
use relaymeter::secret::Secret;
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::sim::{Sim, Site, at};
use crate::support::free_port;

const NOTE: &str = "<!channel> @everyone *unpaid*";

async fn chat() -> (String, UnboundedReceiver<Value>) {
    let (listener, (sender, messages)) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), unbounded_channel());
    let url = format!("http://{}/hooks/the-secret-part", listener.local_addr().unwrap());
    let take = async move |axum::Json(message)| sender.send(message).unwrap();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(take)).into_future());
    (url, messages)
}

/// Gives all that the client said on each connection.
async fn mail_server() -> (String, UnboundedReceiver<String>) {
    let (listener, (sender, mails)) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), unbounded_channel());
    let url = format!("smtp://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let (reader, mut writer) = socket.into_split();
            let (mut lines, mut said, mut is_in_data) = (BufReader::new(reader).lines(), String::new(), false);
            writer.write_all(b"220 ready\r\n").await.unwrap();
            while let Ok(Some(line)) = lines.next_line().await {
                said += &format!("{line}\n");
                is_in_data = line == "DATA" || (is_in_data && line != ".");
                let answer = if line == "DATA" {
                    "354 go on\r\n"
                } else if is_in_data {
                    ""
                } else {
                    "250 ok\r\n"
                };
                let _ = writer.write_all(answer.as_bytes()).await;
            }
            sender.send(said).unwrap();
        }
    });
    (url, mails)
}

async fn hook(sim: &Sim, url: &str, format: &str) -> String {
    let hook = sim.post("/v1/webhooks", json!({"url": url, "format": format, "events": ["account.suspension"]})).await;
    hook["id"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn a_chat_gets_a_sentence_in_which_a_users_text_stays_text() {
    let (site, (url, mut messages)) = (Site::sqlite(), chat().await);
    let sim = site.boot("2027-01-06 10:00").await;
    let hooks = [hook(&sim, &url, "slack").await, hook(&sim, &url, "discord").await];
    sim.post("/v1/accounts/default/suspend", json!({"note": NOTE})).await;
    for id in &hooks {
        sim.node.webhooks().send_due_events(id).await.unwrap();
    }
    let start = "Account default has been suspended:";
    let slack = json!({"text": format!("{start} &lt;!channel&gt; @everyone *unpaid*."), "mrkdwn": false});
    let discord =
        json!({"content": format!(r"{start} \<!channel\> @everyone \*unpaid\*."), "allowed_mentions": {"parse": []}});
    assert_eq!([messages.try_recv().unwrap(), messages.try_recv().unwrap()], [slack, discord]);

    let path = format!("/v1/webhooks/{}", hooks[0]);
    let shown = sim.call("PATCH", &path, sim.get(&path).await).await;
    assert!(shown["url"].as_str().unwrap().ends_with("/hooks/****"), "{shown}");
    assert!(sim.refusal("PATCH", &path, json!({"format": "json"})).await.starts_with("422 url: is needed again"));
    assert_eq!(sim.send("POST", &format!("{path}/test"), Value::Null).await.status, 204);
    assert_eq!(messages.try_recv().unwrap()["text"], "This is a test of an alert from relaymeter.");
}

#[tokio::test]
async fn a_test_names_its_failure_and_what_waits_goes_to_the_mended_address() {
    let (site, (url, mut messages)) = (Site::sqlite(), chat().await);
    let sim = site.boot("2027-01-06 10:00").await;
    let id = hook(&sim, &format!("http://127.0.0.1:{}/", free_port()), "json").await;
    let refusal = sim.refusal("POST", &format!("/v1/webhooks/{id}/test"), Value::Null).await;
    assert!(refusal.starts_with("502 the test failed: ") && refusal.contains("refused"), "{refusal}");
    sim.post("/v1/accounts/default/suspend", json!({"note": NOTE})).await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    sim.call("PATCH", &format!("/v1/webhooks/{id}"), json!({"url": url})).await;
    sim.go_to("2027-01-06 10:01").await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    assert_eq!(messages.try_recv().unwrap()["data"]["note"], NOTE);
}

#[tokio::test]
async fn email_goes_through_the_operators_server_and_only_at_the_operators_wish() {
    let (site, (url, mut mails)) = (Site::sqlite(), mail_server().await);
    let config = Config {
        smtp_url: Some(Secret::new(url)),
        smtp_from: Some("Relay <relay@example.com>".into()),
        ..Config::default()
    };
    let sim = site.boot_with(at("2027-01-06 10:00"), config).await;
    let request = |to: &str| json!({"url": format!("mailto:{to}"), "format": "email"});
    let own = sim.token("admin", Some("default")).await;
    assert_eq!(sim.send_as(&own, "POST", "/v1/webhooks", request("a@example.com")).await.status, 403);
    assert_eq!(sim.send("POST", "/v1/webhooks", request("a@example.com\r\nBcc: b@example.com")).await.status, 422);

    let id = hook(&sim, "mailto:ops@example.com", "email").await;
    sim.post("/v1/accounts/default/suspend", json!({"note": "Unpaid"})).await;
    sim.node.webhooks().send_due_events(&id).await.unwrap();
    let said = mails.recv().await.unwrap();
    for line in [
        "RCPT TO:<ops@example.com>",
        "From: Relay <relay@example.com>",
        "Subject: Account default has been suspended: Unpaid.",
    ] {
        assert!(said.lines().any(|own| own == line), "{said}");
    }
    assert!(sim.get(&format!("/v1/webhooks/{id}/deliveries")).await["items"][0]["delivered_at"].is_string());
}
