//! A worker has no credentials for the bucket, so it asks its controller for the address of each file there.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::media::context::Signer;

/// Longer than it takes to replace a controller that has hung.
const PATIENCE: Duration = Duration::from_secs(10);

struct Question {
    key: String,
    answer: oneshot::Sender<Option<String>>,
}

#[derive(Clone, Default)]
pub struct Signatures(Arc<Mutex<Vec<Question>>>);

impl Signatures {
    pub fn signer(&self, ask: impl Fn(String) + Send + Sync + 'static) -> Signer {
        let questions = self.0.clone();
        Arc::new(move |key| {
            let ((answer, answered), mut questions) = (oneshot::channel(), questions.lock());
            questions.retain(|question| !question.answer.is_closed());
            questions.push(Question { key: key.clone(), answer });
            ask(key);
            async { tokio::time::timeout(PATIENCE, answered).await.ok()?.ok()? }.boxed()
        })
    }

    /// For a new controller.
    pub fn unanswered(&self) -> Vec<String> {
        self.0.lock().iter().map(|question| question.key.clone()).collect()
    }

    pub fn answer(&self, key: &str, url: Option<String>) {
        for question in self.0.lock().extract_if(.., |question| question.key == key) {
            let _ = question.answer.send(url.clone());
        }
    }
}
