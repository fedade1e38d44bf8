//! Servers for the service to talk to. All listen on loopback, and stop when dropped.

mod encoder;
mod lossy;
mod mediamtx;
mod sink;
mod tls;
mod viewer;
mod web;

use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use encoder::Encoder;
pub use lossy::LossyLink;
pub use mediamtx::MediaMtx;
pub use sink::{Publish, Reading, Sink};
pub use tls::{Authority, behind_tls};
pub use viewer::{Viewer, listed};
pub use web::{Live, Mood, Request, Web};

use crate::support::free_port;

/// How often a peer that is holding still looks at its orders.
const GLANCE: Duration = Duration::from_millis(10);

/// Gives each connection a thread, and a flag that says when to stop.
pub struct Server {
    pub port: u16,
    stopped: Arc<AtomicBool>,
}

impl Server {
    pub fn start(serve: impl Fn(TcpStream, &AtomicBool) -> std::io::Result<()> + Send + Sync + 'static) -> Self {
        let server = Self { port: free_port(), stopped: Arc::default() };
        let listener = TcpListener::bind(("127.0.0.1", server.port)).unwrap();
        // Small, so that a peer that stops reading is soon felt.
        socket2::SockRef::from(&listener).set_recv_buffer_size(64 << 10).unwrap();
        let (serve, stopped) = (Arc::new(serve), server.stopped.clone());
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::Relaxed)) {
                let (serve, stopped) = (serve.clone(), stopped.clone());
                std::thread::spawn(move || socket.set_nodelay(true).and_then(|()| serve(socket, &stopped)));
            }
        });
        server
    }

    /// Accepts connections and says nothing.
    pub fn mute() -> Self {
        Self::start(|mut socket, _| std::io::copy(&mut socket, &mut std::io::sink()).map(drop))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
