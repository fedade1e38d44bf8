//! A UDP path that loses datagrams, in both directions.

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::GLANCE;
use crate::support::free_port;

pub struct LossyLink {
    pub port: u16,
    /// The thread ends once it alone has this.
    lost: Arc<AtomicU64>,
}

impl LossyLink {
    pub fn to(server_port: u16, percent: u32) -> Self {
        let (port, lost, mut dice) = (free_port(), Arc::<AtomicU64>::default(), 1_u32);
        let (socket, counter) = (UdpSocket::bind(("127.0.0.1", port)).unwrap(), lost.clone());
        socket.set_read_timeout(Some(GLANCE)).unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
        std::thread::spawn(move || {
            let (mut datagram, mut client_port) = ([0; 2000], 0);
            while Arc::strong_count(&counter) > 1 {
                let Ok((size, from)) = socket.recv_from(&mut datagram) else { continue };
                let is_reply = from.port() == server_port;
                client_port = if is_reply { client_port } else { from.port() };
                dice = dice.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                if (dice >> 16) % 100 < percent {
                    counter.fetch_add(1, Ordering::Relaxed);
                } else {
                    let _ = socket
                        .send_to(&datagram[..size], ("127.0.0.1", if is_reply { client_port } else { server_port }));
                }
            }
        });
        Self { port, lost }
    }

    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }
}
