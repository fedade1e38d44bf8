//! Taking HTTP connections. axum's own server would wait for a request's head for ever.

mod connections;
mod handover;
mod secure;

use std::io::Cursor;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use futures_util::future::poll_immediate;
use futures_util::{FutureExt, TryFutureExt};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::limits::Descriptors;
use crate::net::Decrypt;
use connections::{Connection, Connections};
pub(super) use handover::{Handover, head_of};

/// It also ends idle connections, so it is longer than the minute for which proxies usually keep theirs.
pub const HEAD_DEADLINE: Duration = Duration::from_secs(75);

/// Connections that are between two requests go from one controller to the next, so that no client finds its own closed.
/// Each is a socket, and what has been read of its next request.
pub(crate) struct Succession {
    pub inherited: mpsc::UnboundedReceiver<(OwnedFd, Vec<u8>)>,
    /// The other end of that.
    pub returns: mpsc::UnboundedSender<(OwnedFd, Vec<u8>)>,
    pub pass_on: PassOn,
}

type PassOn = Arc<dyn Fn(OwnedFd, Vec<u8>) + Send + Sync>;

impl Succession {
    fn none() -> Self {
        let (returns, inherited) = mpsc::unbounded_channel();
        Self { inherited, returns, pass_on: Arc::new(|_, _| {}) }
    }
}

/// Once `stopping` is cancelled, it returns when the requests in flight have been answered.
pub async fn serve(listener: TcpListener, router: Router, head_deadline: Duration, stopping: CancellationToken) {
    let connections = Connections::new(Descriptors::of_process().api);
    serve_within(connections, listener, None, router, head_deadline, Succession::none(), stopping).await;
}

pub(crate) async fn serve_in_succession(
    listener: TcpListener,
    decrypt: Option<Decrypt>,
    router: Router,
    succession: Succession,
    stopping: CancellationToken,
) {
    let connections = Connections::new(Descriptors::of_process().api);
    serve_within(connections, listener, decrypt, router, HEAD_DEADLINE, succession, stopping).await;
}

async fn serve_within(
    mut connections: Connections,
    mut listener: TcpListener,
    decrypt: Option<Decrypt>,
    router: Router,
    head_deadline: Duration,
    Succession { mut inherited, returns, pass_on }: Succession,
    stopping: CancellationToken,
) {
    let (served, mut http) = (TaskTracker::new(), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(head_deadline);
    let server = Server { http, head_deadline, decrypt, router, returns, pass_on, stopping };
    loop {
        let (socket, read) = tokio::select! {
            biased;
            () = server.stopping.cancelled() => break,
            Some((socket, read)) = inherited.recv() => match TcpStream::from_std(socket.into()) {
                Ok(socket) => (socket, read),
                Err(_) => continue,
            },
            (socket, _) = Listener::accept(&mut listener) => (socket, Vec::new()),
        };
        match server.stopping.run_until_cancelled(connections.admit()).await {
            Some(connection) => {
                let evicted = connection.evicted.clone();
                served.spawn(evicted.run_until_cancelled_owned(server.clone().greet(socket, read, connection)));
            }
            None => server.leave(socket, read),
        }
    }
    drop(listener);
    inherited.close();
    while let Some((socket, read)) = inherited.recv().await {
        (server.pass_on)(socket, read);
    }
    served.close();
    served.wait().await;
}

#[derive(Clone)]
struct Server {
    http: http1::Builder,
    head_deadline: Duration,
    decrypt: Option<Decrypt>,
    router: Router,
    returns: mpsc::UnboundedSender<(OwnedFd, Vec<u8>)>,
    pass_on: PassOn,
    stopping: CancellationToken,
}

impl Server {
    async fn greet(self, socket: TcpStream, read: Vec<u8>, connection: Arc<Connection>) {
        let _ = socket.set_nodelay(true);
        let Some(decrypt) = self.decrypt.as_ref().filter(|_| read.is_empty()) else {
            return self.converse(socket, read, connection).await;
        };
        tokio::select! {
            // The next controller has the certificate that is now in force.
            biased;
            () = self.stopping.cancelled() => return self.leave(socket, read),
            _ = socket.readable() => {}
            () = tokio::time::sleep(self.head_deadline) => return,
        }
        if let Ok(socket) = secure::open(socket, decrypt).await {
            self.converse(socket, read, connection).await;
        }
    }

    async fn converse(&self, socket: TcpStream, read: Vec<u8>, connection: Arc<Connection>) {
        let (routes, watched) = (TowerToHyperService::new(self.router.clone()), connection.clone());
        let (departures, mut departing) = mpsc::channel(1);
        let handover = Handover { departures, returns: self.returns.clone() };
        let service = service_fn(move |mut request: hyper::Request<_>| {
            let connection = watched.clone();
            connection.begin_request();
            request.extensions_mut().insert(handover.clone());
            routes.call(request).map_ok(|response| response.map(|body| connection.reply_with(body))).boxed()
        });
        let (input, output) = socket.into_split();
        let mut exchange =
            self.http.serve_connection(TokioIo::new(tokio::io::join(Cursor::new(read).chain(input), output)), service);
        let mut is_closing = false;
        let departure = loop {
            // Polled first, so that a request which has already come is answered here.
            tokio::select! {
                biased;
                _ = &mut exchange => return,
                departure @ Some(_) = departing.recv() => break departure,
                () = self.stopping.cancelled(), if !is_closing => is_closing = true,
            }
            let was_idle = connection.is_idle();
            std::pin::Pin::new(&mut exchange).graceful_shutdown();
            match poll_immediate(std::future::poll_fn(|context| exchange.poll_without_shutdown(context))).await {
                None => {}
                Some(Ok(())) if was_idle => break None,
                Some(_) => return,
            }
        };
        let parts = exchange.into_parts();
        let (input, output) = parts.io.into_inner().into_inner();
        let (unread, input) = input.into_inner();
        let head = departure.as_ref().map_or(&[][..], |departure| &departure.head);
        let read = [head, &parts.read_buf[..], &unread.get_ref()[unread.position() as usize..]].concat();
        let Ok(socket) = input.reunite(output) else { return };
        // A controller that is retiring is about to lose its workers.
        match departure.filter(|_| !self.stopping.is_cancelled()) {
            Some(departure) => _ = socket.into_std().map(|socket| (departure.to)(socket.into(), read)),
            None => self.leave(socket, read),
        }
    }

    fn leave(&self, socket: TcpStream, read: Vec<u8>) {
        if let Ok(socket) = socket.into_std() {
            (self.pass_on)(socket.into(), read);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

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
        tokio::spawn(serve_within(
            Connections::new(3),
            listener,
            None,
            router,
            HEAD_DEADLINE,
            Succession::none(),
            CancellationToken::new(),
        ));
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
