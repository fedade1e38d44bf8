//! What a task must pass, beyond the checks of its spec alone, before it is stored.

use super::Tasks;
use super::rehearsal::Rival;
use crate::error::{Error, Result};
use crate::input::{Checked, Invalid, in_range, require};
use crate::net::Reach;
use crate::node::accounts::access_of;
use crate::node::vault::Vault;
use crate::node::webrtc::WEBRTC_OFF;
use crate::secret::Secret;
use crate::store::Connection;
use crate::store::accounts::Account;
use crate::store::placement::ANY_KEY;
use crate::store::tasks::{SealedSpec, StoredTask};
use crate::task::{Address, PlaybackProtocol, TaskSpec, UdpInput};
use crate::time::Span;

pub(crate) const TOO_MANY_TASKS: &str = "tasks that have not ended; stop or delete one";

impl Tasks<'_> {
    /// Whether any node may be listening for encoders.
    pub(crate) fn takes_ingest(&self) -> bool {
        self.config.takes_encoders() || self.store.is_shared()
    }

    /// The checks that depend on the time, the account or this service.
    pub fn check_spec(&self, spec: &TaskSpec, account: &Account) -> Result<()> {
        require(spec.window().end > self.clock.now(), "end_at", "has already passed")?;
        for (field, _) in spec.sources().filter(|(_, source)| source.ingest_key().is_some()) {
            require(
                self.takes_ingest(),
                &format!("{field}.kind"),
                "ingest is off; start the service with --ingest-listen",
            )?;
        }
        let has_webrtc = self.config.webrtc_listen.is_some() || self.store.is_shared();
        require(has_webrtc || spec.source.mix().is_none_or(|mix| mix.guests.is_empty()), "source.guests", WEBRTC_OFF)?;
        let offers_whep = spec.playback.iter().any(|playback| playback.offers(PlaybackProtocol::Whep));
        require(has_webrtc || !offers_whep, "playback.protocols", WEBRTC_OFF)?;
        let reach = access_of(self.config, account).reach;
        for (field, source) in spec.sources() {
            let udp = source.ingest().and_then(|ingest| ingest.udp);
            udp.iter().try_for_each(|udp| self.check_udp(udp, reach)).map_err(|invalid| invalid.within(&field))?;
        }
        check_reach(reach, spec.addresses())?;
        let quota = &account.settings.quota;
        let counts = [
            ("targets", quota.targets_per_task, spec.targets.len()),
            ("renditions", quota.renditions_per_task, spec.renditions().len()),
        ];
        match counts
            .into_iter()
            .find_map(|(what, most, count)| Some((what, most?)).filter(|(_, most)| count > *most as usize))
        {
            Some((what, most)) => Err(Error::Forbidden(format!("the account's quota is {most} {what} for each task"))),
            None => Ok(()),
        }
    }

    /// A datagram has no key, so whoever may name a port may have anybody's stream that is sent there.
    fn check_udp(&self, udp: &UdpInput, reach: Reach) -> Checked {
        require(reach == Reach::Anywhere, "udp", "is only for accounts with allow_private_networks")?;
        match self.config.udp_listen {
            Some(range) => in_range("udp.port", u32::from(udp.port), range.first.into()..=range.last.into()),
            None => require(self.store.is_shared(), "udp", "UDP ingest is off; start the service with --udp-listen"),
        }
    }

    pub(in crate::node) async fn check_rivals(
        &self,
        db: &mut Connection,
        id: &str,
        account: &str,
        spec: &TaskSpec,
    ) -> Result<()> {
        match self.rivals(db, id, account, spec).await?.into_iter().next() {
            Some(rival) => Err(Error::Conflict(rival.problem)),
            None => Ok(()),
        }
    }

    pub(super) async fn rivals(
        &self,
        db: &mut Connection,
        id: &str,
        account: &str,
        spec: &TaskSpec,
    ) -> Result<Vec<Rival>> {
        let window = Span::new(spec.window().start.max(self.clock.now()), spec.window().end);
        let mut rivals = Vec::new();
        for (what, fingerprint) in reservations(self.vault, spec) {
            if let Some((rival, rivals_account)) = db.rival(id, &fingerprint, window).await? {
                let task = (rivals_account == account).then_some(rival);
                let who = task.as_ref().map_or("a task of another account".to_owned(), |id| format!("task {id:?}"));
                let problem =
                    format!("{what} is also used by {who} at the same time; pause or stop that, or change the times");
                rivals.push(Rival { task, problem });
            }
        }
        Ok(rivals)
    }

    pub(in crate::node) fn seal_spec<'a>(&self, id: &str, spec: &'a TaskSpec) -> SealedSpec<'a> {
        let reservations = reservations(self.vault, spec).into_iter().map(|(_, fingerprint)| fingerprint).collect();
        let ingest_fingerprint = spec.source.ingest_key().map(|key| self.vault.ingest_fingerprint(key));
        let ingest_fingerprint = ingest_fingerprint.or_else(|| spec.awaited_keys().map(|_| ANY_KEY.to_owned()));
        SealedSpec { spec, sealed: self.vault.seal(id, spec), ingest_fingerprint, reservations }
    }
}

/// Refuses what the address rule would refuse at every connection anyway.
pub fn check_reach(reach: Reach, addresses: Vec<(String, &Address)>) -> Checked {
    for (field, address) in addresses {
        let Ok(url) = address.parts() else { continue };
        reach.check_host(url.host).map_err(|refusal| Invalid::new(&field, refusal))?;
    }
    Ok(())
}

/// Returns how many more tasks the account may have, if there is a limit.
pub(super) async fn check_quota(db: &mut Connection, account: &Account) -> Result<Option<usize>> {
    let Some(most) = account.settings.quota.tasks else { return Ok(None) };
    match (most as usize).saturating_sub(db.unended_tasks(&account.id).await?.len()) {
        0 => Err(Error::Forbidden(format!("the account's quota is {most} {TOO_MANY_TASKS}"))),
        room => Ok(Some(room)),
    }
}

/// An edit must not take a running task off air because no node can carry it afterwards.
pub(super) async fn check_room(db: &mut Connection, task: &StoredTask, load: u32, old_load: u32) -> Result<()> {
    if load <= old_load || !task.phase.state.is_active() {
        return Ok(());
    }
    let boots = db.boots().await?;
    let room = boots.iter().map(|boot| {
        (boot.capacity + if task.node.as_ref() == Some(&boot.node) { old_load } else { 0 }).saturating_sub(boot.load)
    });
    match room.max().unwrap_or(0) {
        room if room >= load => Ok(()),
        room => Err(Error::Conflict(format!(
            "the task would need a capacity of {load}, and no node has more than {room} free"
        ))),
    }
}

/// What the task must have to itself, each with its field.
pub(in crate::node) fn reservations(vault: &Vault, spec: &TaskSpec) -> Vec<(String, String)> {
    let targets = spec
        .enabled_targets()
        .map(|target| (format!("target {}", target.name), vault.fingerprint("target", &target.destination())));
    let keys = spec.source.ingest_key().into_iter().chain(spec.joiners_keys());
    let keys = keys.map(|key| ("the ingest key".to_owned(), vault.ingest_fingerprint(key)));
    let ports = spec.ingests().filter_map(|ingest| ingest.udp);
    let ports =
        ports.map(|udp| (format!("UDP port {}", udp.port), vault.fingerprint("udp", &Secret::new(udp.place()))));
    targets.chain(keys).chain(ports).collect()
}
