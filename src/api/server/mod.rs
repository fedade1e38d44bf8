//! Taking HTTP connections. axum's own server would wait for a request's head for ever.

mod connections;

use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use futures_util::TryFutureExt;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::limits::Descriptors;
use connections::Connections;

/// It also ends idle connections, so it is longer than the minute for which proxies usually keep theirs.
pub const HEAD_DEADLINE: Duration = Duration::from_secs(75);

/// Once `stopping` is cancelled, it returns when the requests in flight have been answered.
pub async fn serve(listener: TcpListener, router: Router, head_deadline: Duration, stopping: CancellationToken) {
    serve_within(Connections::new(Descriptors::of_process().api), listener, router, head_deadline, stopping).await;
}

async fn serve_within(
    mut connections: Connections,
    mut listener: TcpListener,
    router: Router,
    head_deadline: Duration,
    stopping: CancellationToken,
) {
    let (served, mut http) = (TaskTracker::new(), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(head_deadline);
    while let Some((socket, _)) = stopping.run_until_cancelled(Listener::accept(&mut listener)).await {
        let Some(connection) = stopping.run_until_cancelled(connections.admit()).await else { break };
        let _ = socket.set_nodelay(true);
        let (evicted, stopping) = (connection.evicted.clone(), stopping.clone());
        let routes = TowerToHyperService::new(router.clone());
        let service = service_fn(move |request| {
            let connection = connection.clone();
            connection.begin_request();
            routes.call(request).map_ok(|response| response.map(|body| connection.reply_with(body)))
        });
        let exchange = http.serve_connection(TokioIo::new(socket), service);
        served.spawn(evicted.run_until_cancelled_owned(async move {
            let mut exchange = std::pin::pin!(exchange);
            if stopping.run_until_cancelled(&mut exchange).await.is_none() {
                exchange.as_mut().graceful_shutdown();
                let _ = exchange.await;
            }
        }));
    }
    drop(listener);
    served.close();
    served.wait().await;
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn a_client_that_never_ends_its_head_is_cut_off() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        client.write_all(b"GET / HTTP/1.1\r\nhost: a\r\n\r\nGET / HTTP/1.1\r\nhost:").await.unwrap();
        tokio::spawn(serve(listener, Router::new(), Duration::from_millis(100), CancellationToken::new()));
        let mut replies = String::new();
        tokio::time::timeout(Duration::from_secs(60), client.read_to_string(&mut replies)).await.unwrap().unwrap();
        assert_eq!(replies.matches("HTTP/1.1 404").count(), 1, "{replies}");
    }

    #[tokio::test]
    async fn the_longest_idle_connection_gives_way_and_a_request_in_flight_does_not() {
        let (began, finish) = (CancellationToken::new(), CancellationToken::new());
        let (tell, wait) = (began.clone(), finish.clone());
        let slow = axum::routing::get(async move || {
            tell.cancel();
            wait.cancelled().await;
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let router = Router::new().route("/slow", slow);
        tokio::spawn(serve_within(Connections::new(3), listener, router, HEAD_DEADLINE, CancellationToken::new()));
        let connect = async || TcpStream::connect(address).await.unwrap();
        let ask = async |client: &mut TcpStream, path: &str| {
            client.write_all(format!("GET {path} HTTP/1.1\r\nconnection: close\r\n\r\n").as_bytes()).await.unwrap();
        };
        let reply = async |mut client: TcpStream| {
            let mut text = String::new();
            tokio::time::timeout(Duration::from_secs(60), client.read_to_string(&mut text)).await.unwrap().unwrap();
            text.split(' ').nth(1).map(str::to_owned)
        };

        let mut working = connect().await;
        ask(&mut working, "/slow").await;
        began.cancelled().await;
        let (older, mut newer, mut last) = (connect().await, connect().await, connect().await);
        ask(&mut last, "/").await;
        assert_eq!((reply(last).await.as_deref(), reply(older).await), (Some("404"), None));
        ask(&mut newer, "/").await;
        finish.cancel();
        assert_eq!([reply(newer).await.unwrap(), reply(working).await.unwrap()], ["404", "200"]);
    }
}
