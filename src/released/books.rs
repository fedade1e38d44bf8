//! Books, files and schedules as released.

use std::path::PathBuf;

use crate::error::Result;
use crate::metering::UsageRecord;
use crate::metering::import::Numbered;
use crate::node::Node;
use crate::node::books::Imported;
/// The released name of `FileKind`. Unlike an alias, a second name lets its variants be imported.
pub use crate::node::files::FileKind as Shelf;
use crate::node::files::StoredFile;
use crate::store::schedules::StoredSchedule;
use crate::task::Schedule;

impl Node {
    #[deprecated = "use `books().keep`"]
    pub async fn keep_books(&self) -> Result<()> {
        self.books().keep().await
    }

    #[deprecated = "use `books().import_usage`"]
    pub async fn import_usage(&self, records: &[Numbered]) -> Result<Imported> {
        self.books().import_usage(records).await
    }

    #[deprecated = "use `books().void_usage`"]
    pub async fn void_usage(&self, account: &str, id: &str, reason: &str) -> Result<UsageRecord> {
        self.books().void_usage(account, id, reason).await
    }

    #[deprecated = "use `stored_files().dir`"]
    pub fn shelf_dir(&self, shelf: Shelf, task: &str) -> PathBuf {
        self.stored_files().dir(shelf, task)
    }

    #[deprecated = "use `stored_files().list`"]
    pub async fn files(&self, shelf: Shelf, task: &str) -> Result<Vec<StoredFile>> {
        self.stored_files().list(shelf, task).await
    }

    #[deprecated = "use `stored_files().remove_recording`"]
    pub async fn remove_recording(&self, task: &str, name: &str) -> Result<()> {
        self.stored_files().remove_recording(task, name).await
    }

    #[deprecated = "use `stored_files().upload`"]
    pub async fn upload_files(&self) -> Result<()> {
        self.stored_files().upload().await
    }

    #[deprecated = "use `stored_files().sweep`"]
    pub async fn sweep(&self) -> Result<()> {
        self.stored_files().sweep().await
    }

    #[deprecated = "use `schedules().open`"]
    pub fn schedule_of(&self, stored: &StoredSchedule) -> Result<Schedule> {
        self.schedules().open(stored)
    }

    #[deprecated = "use `schedules().save`"]
    pub async fn save_schedule(
        &self,
        id: &str,
        account: &str,
        edit: impl FnOnce(Option<Schedule>) -> Result<Schedule>,
    ) -> Result<StoredSchedule> {
        self.schedules().save(id, account, edit).await
    }

    #[deprecated = "use `schedules().make_runs`"]
    pub async fn run_schedules(&self) -> Result<()> {
        self.schedules().make_runs().await
    }
}
