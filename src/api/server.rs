//! Taking HTTP connections. axum's own server would wait for a request's head for ever.

use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// It also ends idle connections, so it is longer than the minute for which proxies usually keep theirs.
pub const HEAD_DEADLINE: Duration = Duration::from_secs(75);

/// Once `stopping` is cancelled, it returns when the requests in flight have been answered.
pub async fn serve(mut listener: TcpListener, router: Router, head_deadline: Duration, stopping: CancellationToken) {
    let (connections, mut http) = (TaskTracker::new(), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(head_deadline);
    while let Some((socket, _)) = stopping.run_until_cancelled(Listener::accept(&mut listener)).await {
        let _ = socket.set_nodelay(true);
        let connection = http.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router.clone()));
        let stopping = stopping.clone();
        connections.spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if stopping.run_until_cancelled(&mut connection).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
        });
    }
    drop(listener);
    connections.close();
    connections.wait().await;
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
}
