//! The store as released, when one type was both a connection and a transaction.

#![allow(deprecated, reason = "released items name each other")]

use std::collections::{BTreeMap, HashMap, HashSet};

use chrono::NaiveDate;
use rust_decimal::Decimal;

use crate::billing::Bill;
use crate::billing::plan::Tariff;
use crate::error::Result;
use crate::metering::{Meter, Usage, UsageRecord};
use crate::store::access::{AuditEntry, Token};
use crate::store::accounts::{Account, Payment};
use crate::store::bills::{BillRow, PackageUse};
use crate::store::boots::Boot;
use crate::store::events::{Event, EventFilter, NewEvent};
use crate::store::ledger::{Batch, Committed};
use crate::store::placement::Candidate;
use crate::store::schedules::StoredSchedule;
use crate::store::tasks::{Request, SealedSpec, StoredTask, TaskFilter, TimelineEntry};
use crate::store::webhooks::{Delivery, Webhook};
use crate::store::{Store, Transaction};
use crate::task::lifecycle::State;
use crate::time::{Span, Timestamp};

/// A connection, inside a transaction if it came from [`Store::write`].
#[deprecated = "use `Connection` or `Transaction`"]
pub struct Db(pub(super) Transaction);

impl Store {
    #[deprecated = "use `connect`"]
    pub async fn read(&self) -> Result<Db> {
        Ok(Db(self.connect().await?.autocommitting()))
    }

    #[deprecated = "use `begin`"]
    pub async fn write(&self) -> Result<Db> {
        self.begin().await.map(Db)
    }

    #[deprecated = "use `begin`"]
    pub async fn write_ledger(&self) -> Result<Db> {
        self.begin_ledger().await.map(Db)
    }
}

/// Each calls the method of the same name on a connection or a transaction.
macro_rules! passed_on {
    ($($method:ident $(<$generic:ident: $bound:ident>)? ($($name:ident: $type:ty),*) -> $output:ty;)+) => {$(
        pub async fn $method $(<$generic: $bound>)? (&mut self, $($name: $type),*) -> $output {
            self.0.$method($($name),*).await
        }
    )+};
}

impl Db {
    pub async fn commit(self) -> Result<()> {
        self.0.commit().await
    }

    passed_on! {
        issue_token(token: &Token) -> Result<String>;
        valid_token(hash: &str) -> Result<Option<Token>>;
        tokens() -> Result<Vec<Token>>;
        revoke_token(id: &str, now: Timestamp) -> Result<()>;
        add_audit_entry(entry: AuditEntry) -> Result<()>;
        audit_entries(account: Option<&str>, before: Option<i64>, limit: u32) -> Result<Vec<AuditEntry>>;
        account(id: &str) -> Result<Account>;
        lock_account(id: &str) -> Result<Account>;
        accounts() -> Result<Vec<Account>>;
        insert_account(account: &Account) -> Result<bool>;
        save_account(account: &Account) -> Result<()>;
        has_history(account: &str) -> Result<bool>;
        payment<P: Payment>(account: &str, id: &str) -> Result<Option<P>>;
        add_payment<P: Payment>(account: &str, id: &str, payment: &P, now: Timestamp) -> Result<()>;
        payments<P: Payment>(account: &str) -> Result<Vec<P>>;
        balance(account: &str) -> Result<Decimal>;
        plan_files() -> Result<Vec<(String, String)>>;
        save_plan_file(name: &str, toml: Option<&str>) -> Result<()>;
        bills(account: &str, first: NaiveDate, last: NaiveDate) -> Result<Vec<Bill>>;
        bills_with_usage_of(account: &str, first: NaiveDate, last: NaiveDate) -> Result<Vec<Bill>>;
        closed_days(account: &str, first: NaiveDate, last: NaiveDate) -> Result<BTreeMap<NaiveDate, (Span, String)>>;
        first_billed_day(account: &str) -> Result<Option<NaiveDate>>;
        tariff(version: &str) -> Result<Option<Tariff>>;
        keep_tariff(tariff: &Tariff) -> Result<()>;
        insert_bill(bill: &Bill, row: BillRow, package_use: &PackageUse) -> Result<()>;
        package_use(account: &str) -> Result<PackageUse>;
        add_late_period(account: &str, period: Span) -> Result<()>;
        late_periods(account: &str) -> Result<Vec<Span>>;
        unexported_days() -> Result<Vec<(String, NaiveDate)>>;
        mark_exported(account: &str, day: NaiveDate) -> Result<()>;
        insert_boot(boot: &Boot) -> Result<()>;
        boots() -> Result<Vec<Boot>>;
        lock_boot(id: &str) -> Result<bool>;
        set_draining(node: &str, draining: bool) -> Result<bool>;
        latest_heartbeat() -> Result<Timestamp>;
        retire_boot(id: &str, silent_since: Timestamp, now: Timestamp) -> Result<bool>;
        add_events(events: &[NewEvent]) -> Result<()>;
        events(filter: &EventFilter, limit: u32) -> Result<Vec<Event>>;
        latest_event_id() -> Result<i64>;
        forget_events(before: Timestamp) -> Result<bool>;
        write_batch(batch: &Batch, known_counters: &mut HashSet<String>) -> Result<Committed>;
        announce() -> Result<()>;
        setting_or(name: &str, proposed: &str) -> Result<String>;
        setting(name: &str) -> Result<Option<String>>;
        due_tasks(until: Timestamp, region: &str, room: u32) -> Result<Vec<Candidate>>;
        due_ingest_tasks(fingerprints: Vec<String>, until: Timestamp) -> Result<Vec<Candidate>>;
        ingest_tasks(fingerprint: &str) -> Result<Vec<(String, Option<String>)>>;
        unattended_tasks(now: Timestamp) -> Result<Vec<Candidate>>;
        claim(id: &str, boot: &str, now: Timestamp) -> Result<Option<StoredTask>>;
        owned_task(id: &str, boot: &str) -> Result<Option<StoredTask>>;
        requests(boot: &str) -> Result<Vec<(String, i64, Request)>>;
        tasks_seeking_successor() -> Result<Vec<Candidate>>;
        become_successor(id: &str, boot: &str) -> Result<Option<StoredTask>>;
        schedule(id: &str) -> Result<Option<StoredSchedule>>;
        schedules(account: Option<&str>) -> Result<Vec<StoredSchedule>>;
        schedules_due(until: Timestamp) -> Result<Vec<String>>;
        save_schedule(schedule: &StoredSchedule) -> Result<()>;
        delete_schedule(id: &str) -> Result<()>;
        lock_admission() -> Result<i64>;
        task(id: &str) -> Result<Option<StoredTask>>;
        tasks(filter: &TaskFilter, limit: u32) -> Result<Vec<StoredTask>>;
        insert_task(task: &StoredTask, spec: &SealedSpec<'_>) -> Result<()>;
        save_spec(id: &str, sealed: &SealedSpec<'_>) -> Result<()>;
        mark_deleted(id: &str) -> Result<()>;
        rival(id: &str, fingerprint: &str, window: Span) -> Result<Option<(String, String)>>;
        unended_tasks(account: &str) -> Result<Vec<String>>;
        task_ids(account: &str) -> Result<Vec<String>>;
        request(id: &str, request: &Request) -> Result<i64>;
        timeline(id: &str, from: Timestamp, limit: u32) -> Result<Vec<TimelineEntry>>;
        task_counts() -> Result<Vec<(State, i64, i64)>>;
        load_usage(account: &str, meter: Meter, period: Span, usage: &mut Usage) -> Result<()>;
        each_record(
            account: &str, meter: Meter, period: Span, take: &mut (dyn FnMut(UsageRecord) + Send)
        ) -> Result<()>;
        add_imports(account: &str, records: &[&UsageRecord]) -> Result<HashMap<String, UsageRecord>>;
        void_import(account: &str, id: &str, reason: &str) -> Result<Option<UsageRecord>>;
        insert_webhook(hook: &Webhook) -> Result<()>;
        webhooks() -> Result<Vec<Webhook>>;
        delete_webhook(id: &str) -> Result<()>;
        webhooks_with_work(now: Timestamp) -> Result<Vec<String>>;
        claim_delivery(webhook: &str, now: Timestamp, until: Timestamp) -> Result<Option<Delivery>>;
        save_delivery(webhook: &str, delivery: &Delivery) -> Result<()>;
        deliveries(webhook: &str, before: Option<i64>, limit: u32) -> Result<Vec<Delivery>>;
        resend(webhook: &str, event: i64, now: Timestamp) -> Result<bool>;
        pending_deliveries() -> Result<i64>;
    }
}
