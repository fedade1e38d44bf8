//! Reading files as released.
