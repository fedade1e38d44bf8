//! The service clock, and confirming a jump that it doubts.

use super::Routes;

pub(super) fn routes() -> Routes {
    Routes::new()
}
