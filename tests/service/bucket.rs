//! A bucket that is slow, or that fails in the middle of an upload.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, Query, State};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::files::bucket_at;
use crate::sim::task;
use crate::support::{Service, wait_for};

const OBJECT_BYTES: u8 = 40;

/// Its first upload is refused, its second hangs, and later ones work. Every object comes at ten bytes a second.
#[derive(Default)]
struct FakeS3 {
    /// What has become of each upload.
    uploads: Mutex<Vec<&'static str>>,
    is_hanging: AtomicBool,
    part_bytes: Mutex<HashMap<String, usize>>,
}

async fn answer(
    State(s3): State<Arc<FakeS3>>,
    method: Method,
    Query(query): Query<HashMap<String, String>>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let xml = |name: &str, inner: String| format!("<{name}>{inner}</{name}>").into_response();
    match (method.as_str(), query.get("uploadId").map(|id| id.parse::<usize>().unwrap())) {
        ("POST", None) => {
            let mut uploads = s3.uploads.lock();
            uploads.push("open");
            xml("InitiateMultipartUploadResult", format!("<UploadId>{}</UploadId>", uploads.len() - 1))
        }
        ("PUT", Some(0)) => StatusCode::FORBIDDEN.into_response(),
        ("PUT", Some(1)) => {
            s3.is_hanging.store(true, Ordering::Relaxed);
            std::future::pending().await
        }
        ("PUT", _) => {
            s3.part_bytes.lock().insert(query["partNumber"].clone(), body.len());
            [("etag", "\"part\"")].into_response()
        }
        ("DELETE", Some(id)) => {
            s3.uploads.lock()[id] = "aborted";
            StatusCode::NO_CONTENT.into_response()
        }
        ("POST", Some(id)) => {
            s3.uploads.lock()[id] = "complete";
            xml("CompleteMultipartUploadResult", "<ETag>\"whole\"</ETag>".to_owned())
        }
        _ if query.contains_key("list-type") => xml("ListBucketResult", String::new()),
        _ => slow_object(&headers),
    }
}

fn slow_object(asked: &HeaderMap) -> Response {
    let range = asked.get("range").map(|range| range.to_str().unwrap().split(['=', '-']).nth(1).unwrap());
    let from: u8 = range.map_or(0, |from| from.parse().unwrap());
    let bytes = stream::iter(from..OBJECT_BYTES).then(async |byte| {
        tokio::time::sleep(Duration::from_millis(100)).await;
        Ok::<_, Infallible>(vec![byte])
    });
    let headers = [
        ("etag", "\"whole\"".to_owned()),
        ("last-modified", "Wed, 06 Jan 2027 10:00:00 GMT".to_owned()),
        ("content-length", (OBJECT_BYTES - from).to_string()),
        ("content-range", format!("bytes {from}-{}/{OBJECT_BYTES}", OBJECT_BYTES - 1)),
    ];
    let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    (status, headers, Body::from_stream(bytes)).into_response()
}

/// With the task `show`. `timeout` is the deadline of each request to the bucket.
fn start(runtime: &Runtime, timeout: &str) -> (Service, Arc<FakeS3>) {
    let (listener, s3) = (runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap(), Arc::default());
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    let routes = axum::Router::new().fallback(answer).layer(DefaultBodyLimit::disable()).with_state(Arc::clone(&s3));
    runtime.spawn(async { axum::serve(listener, routes).await });
    let service = Service::start_in(&[&bucket_at(&endpoint)[..], &[("AWS_TIMEOUT", timeout)]].concat(), &[]);
    service.create(task("show", json!({"start_at": "2999-01-01T00:00:00Z"})));
    (service, s3)
}

#[test]
fn a_download_outlasts_the_deadlines_of_many_requests() {
    let runtime = Runtime::new().unwrap();
    let (service, _) = start(&runtime, "700ms");
    let file = service.send("GET", "/v1/tasks/show/recordings/1.mp4", Value::Null);
    assert_eq!(file.body, Vec::from_iter(0..OBJECT_BYTES));
}

#[test]
fn an_upload_that_fails_or_is_cut_short_by_a_crash_is_aborted() {
    let runtime = Runtime::new().unwrap();
    let (mut service, s3) = start(&runtime, "60s");
    let (made, dir) = (service.path("made"), service.path("data/files/recordings/show"));
    std::fs::create_dir_all(&made).unwrap();
    let file = std::fs::File::create(made.join("1.mp4")).unwrap();
    file.set_len(11 << 20).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    std::fs::create_dir_all(dir.parent().unwrap()).unwrap();
    std::fs::rename(made, &dir).unwrap();
    wait_for("the second upload", || s3.is_hanging.load(Ordering::Relaxed).then_some(()));
    assert_eq!(*s3.uploads.lock(), ["aborted", "open"]);
    service.restart();
    wait_for("the folder to be emptied", || (!dir.exists()).then_some(()));
    assert_eq!(*s3.uploads.lock(), ["aborted", "aborted", "complete"]);
    assert_eq!(s3.part_bytes.lock().values().sum::<usize>(), 11 << 20);
}
