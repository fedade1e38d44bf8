//! The node as released.
