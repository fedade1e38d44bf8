//! Books, files and schedules as released.
