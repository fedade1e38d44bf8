//! The free space that media leaves alone, so that the store can still commit.

use std::path::Path;

use super::fault::Fault;

const MIN_RESERVE_BYTES: u64 = 8 << 20;
const MAX_RESERVE_BYTES: u64 = 1 << 30;

/// Fails unless `bytes` more in this folder leave the reserve free: a twentieth of the disk, within limits. Blocks.
pub fn check_room(dir: &Path, bytes: usize) -> Result<(), Fault> {
    let disk = rustix::fs::statvfs(dir).map_err(std::io::Error::from)?;
    check(disk.f_blocks.saturating_mul(disk.f_frsize), disk.f_bavail.saturating_mul(disk.f_frsize), bytes as u64)
}

fn check(disk_bytes: u64, free_bytes: u64, wanted_bytes: u64) -> Result<(), Fault> {
    let reserve = (disk_bytes / 20).clamp(MIN_RESERVE_BYTES, MAX_RESERVE_BYTES);
    // Some network file systems state no size at all.
    if disk_bytes == 0 || free_bytes >= reserve + wanted_bytes {
        return Ok(());
    }
    Err(Fault::shortage(format!("the disk is full but for the {} MiB kept for the store", reserve >> 20)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writing_stops_short_of_the_reserve() {
        let fits = |disk_mib: u64, free_mib: u64| check(disk_mib << 20, free_mib << 20, 1 << 20).is_ok();
        assert_eq!([fits(64, 9), fits(64, 8), fits(2000, 101), fits(2000, 100)], [true, false, true, false]);
        assert_eq!([fits(1 << 20, 1025), fits(1 << 20, 1024), fits(0, 0)], [true, false, true]);
    }
}
