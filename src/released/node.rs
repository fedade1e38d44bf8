//! The node as released, when every duty was a method of it.

#![allow(deprecated, reason = "released items name each other")]

use std::sync::Arc;

use crate::billing::package::Package;
use crate::billing::plan::Catalog;
use crate::error::Result;
use crate::input::Checked;
use crate::media::Access;
use crate::node::Node;
use crate::node::accounts::{NewPackage, TermChange, access_of};
use crate::node::plans::Plans;
use crate::node::tasks::NewTask;
use crate::secret::Secret;
use crate::store::Db;
use crate::store::accounts::{Account, AccountSettings, Payment};
use crate::store::tasks::{Request, StoredTask};
use crate::task::TaskSpec;
use crate::task::lifecycle::Command;
use crate::time::Timestamp;

/// Each line is a released method, and the duty and method that it calls.
macro_rules! moved {
    (async: $($old:ident($($name:ident: $type:ty),*) -> $output:ty = $duty:ident.$new:ident;)+) => {$(
        #[deprecated = concat!("use `", stringify!($duty), "().", stringify!($new), "`")]
        pub async fn $old(&self, $($name: $type),*) -> $output {
            self.$duty().$new($($name),*).await
        }
    )+};
    ($($old:ident($($name:ident: $type:ty),*) -> $output:ty = $duty:ident.$new:ident;)+) => {$(
        #[deprecated = concat!("use `", stringify!($duty), "().", stringify!($new), "`")]
        pub fn $old(&self, $($name: $type),*) -> $output {
            self.$duty().$new($($name),*)
        }
    )+};
}

impl Node {
    moved! {
        last_beat() -> Timestamp = lease.last_beat;
        is_ready() -> bool = lease.is_ready;
        load() -> u32 = lease.load;
        owned_tasks() -> usize = lease.owned_tasks;
        abandon() -> () = lease.abandon;
        spec_of(task: &StoredTask) -> Result<TaskSpec> = tasks.spec_of;
        check_spec(spec: &TaskSpec, account: &Account) -> Result<()> = tasks.check_spec;
    }

    moved! { async:
        beat() -> Result<()> = lease.beat;
        beat_unanswered() -> () = lease.beat_unanswered;
        reap() -> Result<()> = lease.reap;
        settle() -> () = lease.settle;
        begin_stopping() -> Result<()> = lease.begin_stopping;
        retire() -> Result<()> = lease.retire;
        admit_publisher(key: &Secret) -> Result<bool> = publishers.admit;
        create_task(new: NewTask) -> Result<(StoredTask, bool)> = tasks.create;
        edit_task(id: &str, version: Option<i64>, edit: impl FnOnce(&TaskSpec) -> Result<TaskSpec>) -> Result<i64> = tasks.edit;
        command_task(id: &str, command: Command) -> Result<i64> = tasks.command;
        delete_task(id: &str) -> Result<i64> = tasks.delete;
        send_request(id: &str, request: &Request) -> Result<i64> = tasks.request;
        task_after(id: &str, request: i64) -> Result<StoredTask> = tasks.after;
        create_account(id: &str, settings: AccountSettings, terms: &TermChange) -> Result<Account> = accounts.create;
        edit_account(id: &str, terms: &TermChange, edit: impl FnOnce(&AccountSettings) -> Checked<AccountSettings>) -> Result<Account> = accounts.edit;
        add_package(account: &str, new: NewPackage) -> Result<(Package, bool)> = accounts.add_package;
        restore_account(id: &str) -> Result<Account> = accounts.restore;
        save_plan(name: &str, toml: Option<&str>) -> Result<Catalog> = plan_files.save;
        send_due_events(id: &str) -> Result<()> = webhooks.send_due_events;
    }

    #[deprecated = "use `placement().place`"]
    pub async fn place(self: &Arc<Self>) -> Result<()> {
        self.placement().place().await
    }

    #[deprecated = "use `accounts().add_payment`"]
    pub async fn add_payment<P: Payment + PartialEq>(&self, account: &str, id: &str, payment: &P) -> Result<bool> {
        self.accounts().add_payment(account, id, payment).await
    }

    #[deprecated = "use `node::accounts::access_of`"]
    pub fn access(&self, account: &Account) -> Access {
        access_of(&self.config, account)
    }

    #[deprecated = "use `changes.notify`"]
    pub fn poke(&self) {
        self.changes.notify();
    }
}

impl Plans {
    #[deprecated = "use `in_force`"]
    pub async fn catalog(&self, db: &mut Db) -> Result<Arc<Catalog>> {
        self.in_force(&mut db.0).await
    }
}
