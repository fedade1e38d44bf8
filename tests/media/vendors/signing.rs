//! Requests that were not signed just now, as they are, with a valid key.

use serde_json::{Value, json};

use super::{Language, Receiver, Sdk, alibaba, tencent};
use crate::rig::Rig;
use crate::support::send;

/// A vendor, its list call, and its codes for a wrong secret, an unknown key and an old request.
const CASES: [(&str, &str, [&str; 3]); 2] = [
    (
        "tencent",
        tencent::LIST,
        ["AuthFailure.SignatureFailure", "AuthFailure.SecretIdNotFound", "AuthFailure.SignatureExpire"],
    ),
    ("alibaba", alibaba::LIST, ["SignatureDoesNotMatch", "InvalidAccessKeyId.NotFound", "InvalidTimeStamp.Expired"]),
];

#[test]
fn wrong_revoked_and_old_signatures_are_refused() {
    let rig = Rig::start();
    for (vendor, list, [wrong, unknown, old]) in CASES {
        let mut sdk = Sdk::python(&rig, vendor);
        sdk.call(list, json!({}));
        let secret = std::mem::replace(&mut sdk.settings["secret"], json!("another"));
        sdk.assert_refused(list, json!({}), wrong, "does not match");
        let stored = ["data/relaymeter.db", "data/relaymeter.db-wal"]
            .map(|file| std::fs::read(rig.path(file)).unwrap())
            .concat();
        assert!(!String::from_utf8_lossy(&stored).contains(secret.as_str().unwrap()));
        sdk.settings["secret"] = secret;
        rig.call("DELETE", &format!("/v1/access-keys/{}", sdk.settings["id"].as_str().unwrap()), Value::Null);
        sdk.assert_refused(list, json!({}), unknown, "revoked");
        for shift in ["-20m", "+20m"] {
            let clock = [("LD_PRELOAD", "/usr/$LIB/faketime/libfaketime.so.1"), ("FAKETIME", shift)];
            Sdk::start(&rig, vendor, Language::Python, &clock).assert_refused(list, json!({}), old, "minutes from");
        }
    }
}

#[test]
fn a_request_that_is_altered_on_its_way_or_sent_again_is_refused() {
    let rig = Rig::start();
    for ((vendor, _, [wrong, ..]), create, task) in [
        (CASES[0], tencent::CREATE, tencent::later("first", json!({}))),
        (CASES[1], alibaba::CREATE, alibaba::later("second", json!({}))),
    ] {
        let (mut sdk, listener) = (Sdk::python(&rig, vendor), Receiver::start(0));
        sdk.settings["host"] = json!(format!("127.0.0.1:{}", listener.server.port));
        sdk.send(create, task);
        let (head, body) = listener.requests.lock().remove(0);
        let pass_on = |from: &str, to: &str| {
            let head = Vec::from_iter(head.iter().map(|line| line.replace(from, to)));
            let headers = Vec::from_iter(head[1..].iter().filter_map(|line| line.split_once(": ")));
            let [method, path, _] = Vec::from_iter(head[0].split(' '))[..] else { panic!("{head:?}") };
            send(method, &format!("{}{path}", rig.url), &headers, body.replace(from, to).as_bytes()).text()
        };
        assert!(pass_on("push.example", "evil.example").contains(wrong));
        assert!(pass_on(if vendor == "tencent" { ";host" } else { "host;" }, "").contains("must cover"));
        assert!(pass_on("SignedHeaders=", &format!("SignedHeaders={}", "host;".repeat(99))).contains("may cover 24"));
        assert!(pass_on("\0", "").contains("TaskId"));
        if vendor == "alibaba" {
            assert!(pass_on("\0", "").contains("SignatureNonceUsed"));
        }
    }
    assert_eq!(rig.items("/v1/tasks").len(), 2);
}
