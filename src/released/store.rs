//! The store as released.
