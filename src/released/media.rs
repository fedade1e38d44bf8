//! Media as released.
