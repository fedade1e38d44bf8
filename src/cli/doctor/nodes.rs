//! The nodes that the store knows, and their processes.

use serde_json::json;

use super::{Finding, Report};
use crate::cli::table::time;
use crate::node::clock::repair::reference_time;
use crate::node::lease::LEASE_MS;
use crate::store::Store;
use crate::store::nodes::{ListedNode, NodeState, Process};

pub async fn examine(store: &Store, report: &mut Report) -> anyhow::Result<()> {
    let (now, mut db) = (reference_time(store).await?, store.connect().await?);
    if !db.lists_nodes().await? {
        return Ok(());
    }
    for ListedNode { boot, state, processes } in db.nodes().await? {
        let (check, beat) = (format!("node {}", boot.node), time(&json!(boot.heartbeat_at)));
        let findings = if state == NodeState::Lost {
            vec![Finding::Warning(format!("lost since {beat} UTC; start it again, or forget it in the console"))]
        } else if now - boot.heartbeat_at >= LEASE_MS {
            // Its processes are left out, since their ids may be others' by now.
            vec![Finding::Warning(format!("silent since {beat} UTC; it has crashed or hangs, or this is a copy"))]
        } else {
            let load = format!("a load of {} of {}", boot.load, boot.capacity);
            let own = match boot.draining {
                true => Finding::Warning(format!("draining, with {load}")),
                false => Finding::Good(format!("running, with {load}")),
            };
            [own].into_iter().chain(processes.iter().map(describe)).collect()
        };
        findings.into_iter().for_each(|finding| report.add(&check, Ok(finding)));
    }
    Ok(())
}

fn describe(process: &Process) -> Finding {
    let Process { role, pid, version, tasks, .. } = process;
    let name = match tasks.len() {
        0 => format!("{role} {pid}, version {version}"),
        1 => format!("{role} {pid}, version {version}, with 1 task"),
        count => format!("{role} {pid}, version {version}, with {count} tasks"),
    };
    let outdated = process.outdated.then(|| "outdated: it is from before the last reload".to_owned());
    let isolated = process.isolated.then(|| format!("isolated: workers keep dying with {}", super::some_of(tasks)));
    let warnings: Vec<_> = outdated.into_iter().chain(isolated).collect();
    if warnings.is_empty() { Finding::Good(name) } else { Finding::Warning(format!("{name}; {}", warnings.join("; "))) }
}
