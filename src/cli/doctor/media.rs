//! Whether the files that tasks and schedules name are in the media folder.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::anyhow;

use super::{Finding, Report, some_of};
use crate::config::Config;
use crate::node::accounts::access_of;
use crate::node::schedules::open_schedule;
use crate::node::vault::Vault;
use crate::store::Store;
use crate::store::tolerant::readable_part;
use crate::task::TaskSpec;

const CHECK: &str = "media files";

/// Who needs each file, by its account's media folder and its path in that.
type Needs = BTreeMap<(PathBuf, String), Vec<String>>;

pub async fn examine(config: &Config, store: &Store, vault: &Vault, report: &mut Report) -> anyhow::Result<()> {
    let (mut db, mut needs) = (store.connect().await?, Needs::new());
    let (accounts, unreadable) = db.readable_accounts().await?;
    let mut unchecked: Vec<_> = unreadable.iter().map(|account| format!("account {}", account.id)).collect();
    for account in accounts {
        let mut users: Vec<(String, Option<TaskSpec>)> = Vec::new();
        for id in db.unended_tasks(&account.id).await? {
            let Some(task) = db.task(&id).await?.filter(|task| !task.deleted) else { continue };
            let spec = vault.open(&id, &task.sealed_spec).ok().and_then(|spec| readable_part(spec).ok());
            users.push((format!("task {id}"), spec));
        }
        for stored in db.schedules(Some(&account.id)).await? {
            let schedule = open_schedule(vault, &stored).ok();
            users.push((format!("schedule {}", stored.id), schedule.map(|schedule| schedule.task)));
        }
        let dir = access_of(config, &account).media_dir;
        for (user, spec) in users {
            let Some(spec) = spec else {
                unchecked.push(user);
                continue;
            };
            for (_, address) in spec.addresses().into_iter().filter(|(_, address)| !address.is_url()) {
                if db.media_file(&account.id, address.expose()).await?.is_some_and(|file| file.in_bucket) {
                    continue;
                }
                let users = needs.entry((dir.clone(), address.expose().to_owned())).or_default();
                if users.last() != Some(&user) {
                    users.push(user.clone());
                }
            }
        }
    }

    let mut is_whole = true;
    for ((dir, file), users) in &needs {
        if let Err(fault) = playable(dir, file) {
            is_whole = false;
            report.add(CHECK, Err(anyhow!("{} {fault}; needed by {}", dir.join(file).display(), some_of(users))));
        }
    }
    if !unchecked.is_empty() {
        report.add(CHECK, Ok(Finding::Warning(format!("cannot read, and so not checked: {}", some_of(&unchecked)))));
    } else if is_whole {
        let detail = format!("none is missing of the {} that tasks and schedules name", needs.len());
        report.add(CHECK, Ok(Finding::Good(detail)));
    }
    Ok(())
}

/// Judges as a task does when it opens the file.
fn playable(dir: &Path, file: &str) -> Result<(), String> {
    let unreadable = |error: std::io::Error| match error.kind() {
        ErrorKind::NotFound => "is missing".to_owned(),
        _ => format!("cannot be read: {error}"),
    };
    let path = dir.join(file).canonicalize().map_err(unreadable)?;
    if !path.starts_with(dir.canonicalize().map_err(unreadable)?) || !path.is_file() {
        return Err("is not a file inside the media folder".to_owned());
    }
    std::fs::File::open(path).map(drop).map_err(unreadable)
}
