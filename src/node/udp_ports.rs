//! Keeping open the UDP ports that tasks name. Each socket goes to a worker once an encoder sends to it, and is bound
//! again once that worker has closed it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::Node;
use super::publishers::place_in_line;
use super::worker::messages::Order;
use crate::config::PortRange;
use crate::error::Result;
use crate::media::ingest::{Arrival, Datagrams, udp};
use crate::secret::Secret;
use crate::stream::UdpInput;

const BIND_PAUSE: Duration = Duration::from_millis(250);
/// A port is taken for a moment whenever it changes hands.
const BINDS_BEFORE_COMPLAINING: u32 = 8;
/// Every node of a cluster hears a multicast group, and each try asks the task's owner to give it up.
const REFUSAL_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct UdpPorts {
    /// Why a port cannot be opened.
    faults: Mutex<HashMap<UdpInput, String>>,
}

/// The ports that are being watched, each with the key that its encoder gets.
pub(super) type Watches = HashMap<(UdpInput, Secret), AbortOnDropHandle<()>>;

impl UdpPorts {
    pub fn fault(&self, input: &UdpInput) -> Option<String> {
        self.faults.lock().get(input).cloned()
    }
}

impl Node {
    /// One round.
    pub(super) async fn follow_udp_ports(self: &Arc<Self>, range: PortRange, watches: &mut Watches) -> Result<()> {
        let mut wanted = Vec::new();
        for task in self.store.connect().await?.tasks_with_udp().await? {
            let Ok(spec) = self.tasks().known_spec(&task) else { continue };
            let inputs = spec.ingests().filter_map(|ingest| Some((ingest.udp?, ingest.key.clone())));
            wanted.extend(inputs.map(|watch| (place_in_line(&task, &spec), watch)));
        }
        wanted.retain(|(_, (input, _))| range.contains(input.port));
        wanted.sort_by_cached_key(|(place, (input, _))| (input.place(), *place));
        wanted.dedup_by_key(|(_, (input, _))| input.place());
        for ((input, key), _) in watches.extract_if(|watch, _| wanted.iter().all(|(_, kept)| kept != watch)) {
            self.udp_ports.faults.lock().remove(&input);
            self.boot.pool.order_all(|| Order::CloseUdp { key: key.clone() });
        }
        for (_, (input, key)) in wanted {
            let watch = self.clone().watch_udp_port(range.address, input, key.clone());
            watches.entry((input, key)).or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(watch)));
        }
        Ok(())
    }

    async fn watch_udp_port(self: Arc<Self>, address: IpAddr, input: UdpInput, key: Secret) {
        let mut failures = 0;
        loop {
            let pause = match self.pass_on_udp_port(address, input, &key).await {
                Err(cause) if self.boot.pool.publishers().iter().all(|(known, ..)| *known != key) => {
                    failures += 1;
                    if failures == BINDS_BEFORE_COMPLAINING {
                        let fault = format!("cannot listen on UDP port {}: {cause}", input.port);
                        tracing::warn!("{fault}");
                        self.udp_ports.faults.lock().insert(input, fault);
                    }
                    BIND_PAUSE
                }
                outcome => {
                    failures = 0;
                    if matches!(outcome, Ok(false)) { REFUSAL_PAUSE } else { BIND_PAUSE }
                }
            };
            tokio::time::sleep(pause).await;
        }
    }

    /// Waits for an encoder, and returns whether a worker has taken it.
    async fn pass_on_udp_port(&self, address: IpAddr, input: UdpInput, key: &Secret) -> std::io::Result<bool> {
        let socket = udp::listen(address, input)?;
        self.udp_ports.faults.lock().remove(&input);
        let sender = udp::first_sender(&socket, input).await?;
        // The worker would only close it again.
        if self.publishers().is_connected(key) {
            return Ok(false);
        }
        let Ok(send) = self.publishers().destination(key).await else { return Ok(false) };
        send(Arrival::Datagrams(socket.into_std()?.into(), Datagrams::Udp { key: key.clone(), sender }));
        Ok(true)
    }
}
