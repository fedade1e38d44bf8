//! Converting files in the background: each node takes one at a time, and one that is finished is billed once.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use super::incoming::Incoming;
use super::{Library, MAX_FILE_BYTES, inspection_of};
use crate::error::{Error, Result};
use crate::input::{Invalid, check_id};
use crate::metering::{Series, UsageRecord};
use crate::store::conversions::{ConversionState, StoredConversion};
use crate::store::events::{EventData, NewEvent};
use crate::task::Conversion;

const MAX_UNENDED: usize = 1000;
const BEAT_INTERVAL: Duration = Duration::from_secs(2);
/// A conversion whose node has been silent for this long is taken by any.
const STALE_MS: i64 = 20_000;
const MAX_TRIES: u32 = 5;

impl Library<'_> {
    pub async fn conversion(&self, id: &str) -> Result<Option<StoredConversion>> {
        self.node.store.connect().await?.conversion(id).await
    }

    pub async fn conversions(&self, account: Option<&str>, limit: u32) -> Result<Vec<StoredConversion>> {
        self.node.store.connect().await?.conversions(account, limit).await
    }

    /// Returns the conversion, and whether it is new.
    pub async fn add_conversion(
        &self,
        id: String,
        account: String,
        request: Conversion,
    ) -> Result<(StoredConversion, bool)> {
        check_id("id", &id)?;
        match self.conversion(&id).await? {
            Some(old) if (&old.account, &old.request) == (&account, &request) => return Ok((old, false)),
            Some(_) => return Err(Error::Conflict(format!("the id {id:?} is taken by another conversion"))),
            None => {}
        }
        self.access_to(&account, "output", &request.output).await?;
        for (field, path) in
            [("path", &request.path)].into_iter().chain(request.picture.iter().map(|path| ("picture", path)))
        {
            self.find(&account, path).await?.ok_or_else(|| Invalid::new(field, "is not in the library"))?;
        }
        let mut db = self.node.store.begin().await?;
        db.lock_admission().await?;
        let (holder, series) = (db.account(&account).await?, Series::of_rendition(&request.format, request.size()));
        let warnings = self.node.tasks().check_conversion_terms(&mut db, &holder, &series).await?;
        let unended = db.unended_conversions(&account).await?;
        if let Some(rival) = unended.iter().find(|other| other.request.output == request.output || other.id == id) {
            return Err(Error::Conflict(format!(
                "conversion {:?} is already making {:?}",
                rival.id, rival.request.output
            )));
        }
        if unended.len() >= MAX_UNENDED {
            return Err(Error::Conflict(format!("{MAX_UNENDED} conversions are waiting already; add it later")));
        }
        let (created_at, state) = (self.node.clock.now(), ConversionState::Waiting);
        let new =
            StoredConversion { id, account, created_at, request, state, tries: 0, percent: 0, error: None, warnings };
        db.add_conversion(&new).await?;
        db.commit().await?;
        self.node.library_work.has_file_to_convert.notify_one();
        Ok((new, true))
    }

    /// One that is under way stops, and is not billed.
    pub async fn delete_conversion(&self, id: &str) -> Result<()> {
        let mut db = self.node.store.begin().await?;
        db.delete_conversion(id).await?;
        db.commit().await
    }

    /// One round. Returns whether there was anything to do.
    pub async fn convert_next(&self) -> Result<bool> {
        let mut db = self.node.store.connect().await?;
        let Some(found) = db.next_conversion(self.node.clock.now() - STALE_MS).await? else { return Ok(false) };
        if self.engine().is_err() || db.is_held().await? {
            return Ok(false);
        }
        drop(db);
        let mut job = StoredConversion { state: ConversionState::Running, tries: found.tries + 1, percent: 0, ..found };
        if !self.save(&job, found.tries).await? {
            return Ok(true);
        }
        let outcome = match job.tries > MAX_TRIES {
            true => Err(Error::Conflict(format!("it was interrupted {MAX_TRIES} times"))),
            false => self.run(&job).await,
        };
        let duration_ms = match outcome {
            Ok(None) => return Ok(true),
            Err(outage @ Error::Store(_)) => return Err(outage),
            Ok(Some((duration_ms, warnings))) => {
                (job.state, job.percent) = (ConversionState::Done, 100);
                job.warnings.extend(warnings);
                duration_ms
            }
            Err(error) => {
                (job.state, job.error) = (ConversionState::Failed, Some(error.to_string()));
                0
            }
        };
        // In this order, a crash can only leave it unbilled.
        if self.save(&job, job.tries).await? && duration_ms > 0 {
            self.bill(&job, duration_ms).await?;
        }
        Ok(true)
    }

    /// False if it is no longer this node's to do.
    async fn save(&self, job: &StoredConversion, tries: u32) -> Result<bool> {
        let (mut db, now) = (self.node.store.begin().await?, self.node.clock.now());
        let is_ours = db.save_conversion(job, tries, now).await?;
        if is_ours && job.state != ConversionState::Running {
            let (conversion, output, error) = (job.id.clone(), job.request.output.clone(), job.error.clone());
            db.add_events(&[NewEvent::of_account(
                now,
                &job.account,
                EventData::ConversionEnded { conversion, output, error },
            )])
            .await?;
        }
        db.commit().await?;
        if job.state != ConversionState::Running {
            self.node.changes.notify();
        }
        Ok(is_ours)
    }

    /// The result's length and warnings, or `None` if the job has been taken away.
    async fn run(&self, job: &StoredConversion) -> Result<Option<(i64, Vec<String>)>> {
        self.check_standing(&job.account).await?;
        let (mut incoming, percent) = (self.receive(&job.account, &job.request.output).await?, AtomicU32::new(0));
        let place = incoming.place();
        let beat = async {
            loop {
                tokio::time::sleep(BEAT_INTERVAL).await;
                // Through an outage of the store, the work goes on.
                let job = StoredConversion { percent: percent.load(Ordering::Relaxed), ..job.clone() };
                if let Ok(false) = self.save(&job, job.tries).await {
                    return;
                }
            }
        };
        let outcome = tokio::select! {
            outcome = self.convert(job, &mut incoming, &percent) => outcome.map(Some),
            () = beat => Ok(None),
        };
        if let (Ok(None), Some(dir)) = (&outcome, place.parent()) {
            self.abandon(dir).await?;
        }
        outcome
    }

    /// It may have waited for long.
    async fn check_standing(&self, id: &str) -> Result<()> {
        let (account, restraints) = (self.node.accounts().get(id).await?, self.node.accounts().restraints(id).await?);
        match restraints.standing_of(&account).suspension() {
            Some(reason) => Err(Error::Forbidden(format!("the account's work is suspended ({reason})"))),
            None => Ok(()),
        }
    }

    async fn convert(
        &self,
        job: &StoredConversion,
        incoming: &mut Incoming,
        percent: &AtomicU32,
    ) -> Result<(i64, Vec<String>)> {
        let (request, source, access) = (&job.request, job.request.source()?, self.access(&job.account).await?);
        let progress = |share: f64| percent.store(((share * 100.0) as u32).min(99), Ordering::Relaxed);
        let settings = (request.format.clone(), request.loudness_lufs);
        let warnings = tokio::select! {
            outcome = self.engine()?.convert((&source, access), settings, incoming.place(), progress) => outcome.map_err(anyhow::Error::from)?,
            refusal = outgrows(incoming) => return Err(refusal),
        };
        let file = self.keep(incoming).await?;
        Ok((inspection_of(&file).and_then(|found| found.duration_ms).unwrap_or(0), warnings))
    }

    /// As if it had been transcoded live, up to now. It never reaches back into a day that may have closed.
    async fn bill(&self, job: &StoredConversion, duration_ms: i64) -> Result<()> {
        let (calendar, now) = (self.node.accounts().get(&job.account).await?.calendar, self.node.clock.now());
        let start = (now - duration_ms).max(calendar.span(calendar.day_at(now)).start);
        let Series { meter, dimensions } = Series::of_rendition(&job.request.format, job.request.size());
        let (task, account, end) = (format!("conversion:{}", job.id), job.account.clone(), Some(start + duration_ms));
        let record = UsageRecord {
            id: format!("{task}:{}", job.created_at.ms()),
            account,
            task,
            meter,
            start,
            end,
            quantity: None,
            dimensions,
        };
        self.node.books().import_usage(&[(1, record.complete()?)]).await.map(drop)
    }
}

/// Returns once the file that is being written is more than the limit, the quota or the disk allows.
async fn outgrows(incoming: &Incoming) -> Error {
    loop {
        tokio::time::sleep(BEAT_INTERVAL).await;
        let bytes = tokio::fs::metadata(incoming.place()).await.map_or(0, |file| file.len());
        if bytes > MAX_FILE_BYTES {
            return Error::Conflict(format!("the result is over the limit of {} GB", MAX_FILE_BYTES / 1_000_000_000));
        }
        if let Err(refusal) = incoming.check_quota(bytes).and(incoming.check_disk(0).await.map_err(Error::Conflict)) {
            return refusal;
        }
    }
}
