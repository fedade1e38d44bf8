//! What outlasts a node's run: its drain, and the word that it was lost.

use relaymeter::config::Config;
use serde_json::{Value, json};

use crate::sim::{Site, at, columns, on_both_stores, task};

on_both_stores!(a_drain_survives_a_restart_and_a_stop_is_no_drain);

async fn a_drain_survives_a_restart_and_a_stop_is_no_drain(site: &Site) {
    let mut sim = site.boot("2027-01-06 10:00").await;
    sim.post("/v1/tasks", task("show", json!({}))).await;
    sim.post("/v1/nodes/node/drain", Value::Null).await;
    for (now, draining, state) in [("2027-01-06 10:01", true, "interrupted"), ("2027-01-06 10:02", false, "running")] {
        sim.node.lease().begin_stopping().await.unwrap();
        sim.node.lease().retire().await.unwrap();
        sim = site.boot(now).await;
        sim.round().await;
        sim.round().await;
        assert_eq!(sim.get("/v1/nodes").await["items"][0]["draining"], draining);
        assert_eq!(sim.get("/v1/tasks/show").await["state"], state);
        if draining {
            assert_eq!(sim.send("DELETE", "/v1/nodes/node/drain", Value::Null).await.status, 202);
        }
    }
}

#[tokio::test]
async fn a_crashed_node_is_listed_as_lost_until_it_returns_or_is_forgotten() {
    let (site, start) = (Site::postgres(), at("2027-01-06 10:00"));
    let boot = async |name: &str, now| {
        site.boot_with(now, Config { node_id: Some(name.to_owned()), ..Config::default() }).await
    };
    let survivor = boot("survivor", start).await;
    drop((boot("forgotten", start).await, boot("returning", start).await));
    boot("stopped", start).await.node.lease().retire().await.unwrap();
    for second in 1..=7 {
        survivor.clock.advance_to(start + second * 1000);
        survivor.node.lease().beat().await.unwrap();
        survivor.node.lease().reap().await.unwrap();
    }
    let listed = async || columns(&survivor.get("/v1/nodes").await["items"], &["id", "state"]);
    assert_eq!(listed().await, ["forgotten lost", "returning lost", "survivor running"]);
    let lost = survivor.get("/v1/nodes").await["items"][0].clone();
    assert_eq!((&lost["heartbeat_at"], &lost["capacity"], &lost["processes"]), (&json!(start), &json!(0), &json!([])));

    let returning = boot("returning", start + 7000).await;
    returning.node.lease().beat().await.unwrap();
    let forget = async |name: &str| survivor.send("DELETE", &format!("/v1/nodes/{name}"), Value::Null).await.status;
    assert_eq!([forget("forgotten").await, forget("forgotten").await, forget("returning").await], [204, 404, 409]);
    assert_eq!(listed().await, ["returning running", "survivor running"]);
    assert_eq!(columns(&survivor.get("/v1/nodes").await["items"][0]["processes"], &["role"]), ["controller", "worker"]);
}
